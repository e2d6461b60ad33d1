"""What a method makes of one sample."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Mask
from optcomb.core.errors import listed
from optcomb.problems.weights import WeightProblem
from optcomb.results.outcome import Outcome
from optcomb.tables.dating import Dating

NOT_UNIQUE = "The optimum is not unique: other weights fit these rows equally well."
_UNPROVED: ContextVar[list[str]] = ContextVar("unproved fits")


class ErrorHistory(NamedTuple):
    """A method's errors in all the rows that it has learnt from, each made before that row's actual was known."""

    errors: Floats
    actual: Floats
    when: Dating


@dataclass(frozen=True, eq=False)
class Fit:
    outcome: Outcome
    weighting: WeightProblem | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    block: Any = None
    """The solved Pyomo block, where it says more than `weighting` does."""
    bought: Mask | None = None
    """Where that is more than the forecasts with weight."""
    record: ErrorHistory | None = None

    def shrunk(self, shrink: float) -> "Fit":
        """Shrunk weights are no longer the optimum, so they keep neither its status nor its multipliers."""
        outcome = self.outcome
        if not shrink or outcome.weights is None:
            return self
        weights, intercept = shrunk(outcome.weights, outcome.intercept, shrink)
        return self.moved_to(weights, float(intercept))

    def moved_to(self, weights: Floats, intercept: float) -> "Fit":
        outcome = self.outcome
        status = "formula" if outcome.status == "optimal" else outcome.status
        moved = Outcome(status, outcome.message, weights, intercept, unique=outcome.unique, solver=outcome.solver)
        return replace(self, outcome=moved, block=None)


@dataclass(frozen=True, eq=False)
class Weights:
    """Found with no solver, for one sample or for each of a stack."""

    values: Floats
    intercept: Floats = field(default_factory=lambda: np.zeros(()))
    details: dict[str, Floats] = field(default_factory=dict)
    """Figures by forecast, or single figures."""
    concerns: dict[str, Any] = field(default_factory=dict)
    """Warning, with {} for the names, to the mask of forecasts it is about."""
    figures: dict[str, Any] = field(default_factory=dict)
    """Like `details`, but for the method's own `stacked_fields`. Where `only` is False, uniqueness is not proved."""

    def shrunk(self, shrink: float) -> tuple[Floats, Floats]:
        weights, intercepts = shrunk(self.values, self.intercept, shrink)
        return weights, np.broadcast_to(intercepts, weights.shape[:-1])

    def as_fit(self, names: tuple[str, ...]) -> Fit:
        """For one sample."""
        details = {
            name: dict(zip(names, values.tolist(), strict=True)) if values.ndim else float(values)
            for name, values in self.details.items()
        }
        warnings = [
            text.format(listed(repr(name) for name, flag in zip(names, mask, strict=True) if flag))
            for text, mask in self.concerns.items()
            if mask.any() and text != NOT_UNIQUE
        ]
        unique = not self.concerns[NOT_UNIQUE].any() if NOT_UNIQUE in self.concerns else None
        outcome = Outcome("formula", weights=self.values, intercept=float(self.intercept), unique=unique)
        return Fit(outcome, details=details, warnings=tuple(warnings))


def shrunk(weights: Floats, intercept: Floats | float, shrink: float) -> tuple[Floats, Floats]:
    """The share `shrink` of the way to the plain mean."""
    return (1 - shrink) * weights + shrink / weights.shape[-1], (1 - shrink) * np.asarray(intercept)


@contextmanager
def unproved_fits() -> Iterator[list[str]]:
    """Collects the reasons of fits that have no result of their own to say that they are only feasible."""
    outer, token = _UNPROVED.get([]), _UNPROVED.set([])
    try:
        yield _UNPROVED.get()
        outer += _UNPROVED.get()
    finally:
        _UNPROVED.reset(token)


def note_if_unproved(outcome: Outcome) -> None:
    if outcome.status == "feasible":
        _UNPROVED.get([]).append(outcome.message or "")
