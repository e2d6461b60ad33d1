"""How long jobs say how far they are."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = Callable[[float, float], None]
"""Called with the work done and the work in all."""

_STEPS: dict[object, str] = {}


def silent(done: float, total: float) -> None:
    """The default: report nothing."""


@contextmanager
def doing(step: str) -> Iterator[Callable[[str], None]]:
    """Name a step that has no total, for the command to show. It yields a function that rewords it."""
    token = object()
    _STEPS[token] = step
    try:
        yield lambda text: _STEPS.update({token: text})
    finally:
        del _STEPS[token]


def in_steps(count: int) -> Iterator[slice]:
    """Parts of range(count) that take about half a second each, for work whose answers do not depend on the parts."""
    start, size = 0, 8
    while start < count:
        began = time.monotonic()
        yield slice(start, min(start + size, count))
        start, size = start + size, max(int(size * min(0.5 / max(time.monotonic() - began, 1e-6), 16)), 1)


def current_step() -> str:
    return ["", *list(_STEPS.values())][-1]
