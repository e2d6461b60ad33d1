"""SIGTERM as an interrupt, so that a run stopped by a scheduler keeps what Ctrl-C would keep."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


class Terminated(KeyboardInterrupt):
    pass


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _interrupt(*_: object) -> None:
    # `timeout` sends it twice, and the second must not cut short the keeping.
    signal.signal(signal.SIGTERM, lambda *_: None)
    raise Terminated
