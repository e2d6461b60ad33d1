"""Work done on a second core, beside the main job."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context

from optcomb.kernels.compiling import jit_in_use, threads

Work = Callable[[], None]

_TAKEN = threading.Lock()
"""The limit on BLAS is the whole process's, so two jobs could not each restore it."""


@contextmanager
def second_core() -> Iterator[Callable[[Work], Work]]:
    """It yields a function that starts some work and returns what waits for it. Wait in the order of starting.

    In a small job, or without a second core, the waiting does the work.
    """
    if not (jit_in_use() and threads() > 1 and _TAKEN.acquire(blocking=False)):
        yield lambda work: work
        return
    with ExitStack() as stack:
        stack.callback(_TAKEN.release)
        from threadpoolctl import threadpool_limits

        # BLAS's own threads would fight the two for the cores, which is slower than one thread alone.
        stack.enter_context(threadpool_limits(1, "blas"))
        pool = ThreadPoolExecutor(1)
        stack.callback(pool.shutdown, cancel_futures=True)
        yield lambda work: pool.submit(copy_context().run, work).result
