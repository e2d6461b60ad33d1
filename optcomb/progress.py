"""How long jobs say how far they are."""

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
    own = object()
    _STEPS[own] = step
    try:
        yield lambda text: _STEPS.update({own: text})
    finally:
        del _STEPS[own]


def current_step() -> str:
    return ["", *list(_STEPS.values())][-1]
