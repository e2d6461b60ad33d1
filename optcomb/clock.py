"""The time limit of the solve in progress, which building, compiling, solving and checking all share."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
OUT_OF_TIME = "time limit reached"

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)


class OutOfTimeError(Exception):
    """Raised only under `limit`, and caught by whoever set it."""


@contextmanager
def limit(seconds: float) -> Iterator[None]:
    """Within an outer limit, the earlier one holds."""
    token = _DEADLINE.set(min(_DEADLINE.get(), time.monotonic() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def left() -> float:
    return max(_DEADLINE.get() - time.monotonic(), 0.0)


def expired() -> bool:
    return time.monotonic() >= _DEADLINE.get()


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """For a loop whose work is of no use unless it finishes."""
    for count, item in enumerate(items, 1):
        if count % 64 == 0 and expired():
            raise OutOfTimeError
        yield item
