"""The local search for the constants, from the best points of the grid."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats, Mask
from optcomb.models.holt_winters.scoring import Scorer
from optcomb.records import SolverUsed
from optcomb.solvers.problem import Outcome

_STARTS = 4


def searched(
    scorer: Scorer, from_start: Callable[[Floats], Outcome], grid: Floats, losses: Floats, seconds: float
) -> Outcome:
    """The best of several descents, each made by `from_start` in the time that is left."""
    outcomes = []
    with clock.limit(seconds):
        for start in spread_starts(grid, losses):
            outcomes.append(from_start(start))
            if (late := clock.expired()) or outcomes[-1].status == "optimal":
                break
    found = [(scorer.loss(outcome.weights), outcome) for outcome in outcomes if outcome.weights is not None]
    least, best = min(found, key=lambda pair: pair[0], default=(np.inf, outcomes[0]))
    if least > losses[0] * (1 + 1e-12):
        message = f"The best grid point; the search found no better. {best.message}"
        return Outcome("feasible", message, grid[0], solver=best.solver)
    if late and best.status != "optimal":
        return replace(best, message="The time limit ended the search; this is the best point it had reached.")
    return best


def spread_starts(grid: Floats, losses: Floats) -> list[Floats]:
    """The best grid points that are not neighbours, since neighbours lead to the same optimum."""
    starts: list[Floats] = []
    left = grid[np.isfinite(losses)][: max(len(grid) // 4, 1)]
    while len(left) and len(starts) < _STARTS:
        starts.append(left[0])
        left = left[np.abs(left - left[0]).max(axis=1) > 0.25]
    return starts


def descend(scorer: Scorer, start: Floats, free: Mask) -> Outcome:
    message = "A local optimum, reached from the best grid points; not proved global."
    return Outcome("feasible", message, scorer.descend(start, free), solver=SolverUsed.built_in("optcomb"))
