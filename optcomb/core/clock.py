"""The time limit of the solve in progress, which building, compiling, solving and checking all share."""

import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from optcomb.core.codes import Code
from optcomb.core.messages import Message

Item = TypeVar("Item")
OUT_OF_TIME = Message(Code.TIME_LIMIT, "time limit reached")

_DEADLINE: ContextVar[float] = ContextVar("deadline", default=math.inf)
_PAUSED: ContextVar[float] = ContextVar("seconds paused", default=0.0)


class OutOfTimeError(Exception):
    """Raised only under `limit`, and caught by whoever set it."""


def now() -> float:
    return time.monotonic() - _PAUSED.get()


@contextmanager
def paused() -> Iterator[None]:
    """For loading the kernels, so that a first run gets as far as a later one."""
    start = now()
    try:
        yield
    finally:
        _PAUSED.set(time.monotonic() - start)


@contextmanager
def limit(seconds: float) -> Iterator[None]:
    """Within an outer limit, the earlier one holds."""
    token = _DEADLINE.set(min(_DEADLINE.get(), now() + seconds))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


@contextmanager
def lifted() -> Iterator[None]:
    """For a little work without which there would be no answer at all."""
    token = _DEADLINE.set(math.inf)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def left() -> float:
    return max(_DEADLINE.get() - now(), 0.0)


def expired() -> bool:
    return now() >= _DEADLINE.get()


def in_time(items: Iterable[Item]) -> Iterator[Item]:
    """For a loop whose work is of no use unless it finishes."""
    for count, item in enumerate(items, 1):
        if count % 64 == 0 and expired():
            raise OutOfTimeError
        yield item
