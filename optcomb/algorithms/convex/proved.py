"""The answers for a stack of problems, with the evidence that they are optimal."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask, by_name
from optcomb.results.fits import Fit, StackFit
from optcomb.results.records import BY_CONDITIONS, Check, Lagrange
from optcomb.results.result import Status


class Multipliers(NamedTuple):
    """By cell. They are those of `Lagrange`."""

    of_errors_sum: Floats
    of_sum_to_one: Floats
    of_bounds: Floats
    degrees_of_freedom: Ints | None = None

    def lagrange(self, position: int, names: tuple[str, ...]) -> Lagrange:
        return Lagrange(
            multiplier=float(self.of_errors_sum[position]),
            dof=None if self.degrees_of_freedom is None else int(self.degrees_of_freedom[position]),
            bounds=by_name(names, self.of_bounds[position]),
            constraints={"sum_to_one": float(self.of_sum_to_one[position])},
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class ProvedStack(StackFit):
    status: Status = "optimal"
    objective: Floats
    bound: Floats
    breach: Floats
    """Of the constraints."""
    residual: Floats | None = None
    """Of the optimality conditions."""
    proof: str = BY_CONDITIONS
    proved_unique: Mask | None = None
    """If some cells are neither this nor `not_unique`."""
    multipliers: Multipliers | None = None

    def fit(self, position: int, names: tuple[str, ...]) -> Fit:
        fit, objective = super().fit(position, names), float(self.objective[position])
        residual = None if self.residual is None else float(self.residual[position])
        outcome = replace(
            fit.outcome,
            objective=objective,
            bound=min(float(self.bound[position]), objective),
            check=Check(feasibility=float(self.breach[position]), optimality=residual, proof=self.proof),
        )
        if outcome.unique and self.proved_unique is not None and not self.proved_unique[position]:
            outcome = replace(outcome, unique=None)
        if self.multipliers is None:
            return replace(fit, outcome=outcome)
        return replace(fit, outcome=outcome, lagrange=self.multipliers.lagrange(position, names), binding=())


def split_equally(weights: Floats, first_duplicates: Ints) -> tuple[Floats, Mask]:
    """Among identical forecasts; and whether any of those has weight."""
    groups = first_duplicates + weights.shape[1] * np.arange(len(weights))[:, None]
    totals = np.bincount(groups.ravel(), weights.ravel(), groups.size)[groups]
    sizes = np.bincount(groups.ravel(), minlength=groups.size)[groups]
    return totals / sizes, ((sizes > 1) & (totals != 0)).any(axis=1)
