"""The local search for the constants, from the best points of the grid."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats, Mask
from optcomb.models.holt_winters.scoring import Scorer
from optcomb.records import SolverUsed
from optcomb.solvers.problem import Outcome

_STARTS = 4


def searched(scorer: Scorer, from_start: Callable[[Floats], Outcome], starts: list[Floats], seconds: float) -> Outcome:
    """The best of several descents, in the time that is left. The first start is the grid's best point."""
    outcomes = []
    with clock.limit(seconds):
        for start in starts:
            outcomes.append(from_start(start))
            if (late := clock.expired()) or outcomes[-1].status == "optimal":
                break
    found = [outcome for outcome in outcomes if outcome.weights is not None]
    on_grid, *losses = scorer.losses(np.array([starts[0], *(outcome.weights for outcome in found)]))
    best = found[int(np.argmin(losses))] if found else outcomes[0]
    if min(losses, default=np.inf) > on_grid * (1 + 1e-12):
        message = f"The best grid point; the search found no better. {best.message}"
        return Outcome("feasible", message, starts[0], solver=best.solver)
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


def corner_starts(scorer: Scorer, best: Floats, free: Mask) -> list[Floats]:
    """Many optima lie on the bounds, which the grid does not reach. So the best of its best point pushed onto them."""
    sides = [(0.0, value, 1.0) if own else (value,) for value, own in zip(best.tolist(), free, strict=True)]
    points = np.array(list(product(*sides)))
    order = np.argsort(losses := scorer.losses(points), kind="stable")
    return spread_starts(points[order], losses[order])[:2]


def descend(scorer: Scorer, start: Floats, free: Mask) -> Outcome:
    message = "A local optimum, reached from the best grid points; not proved global."
    return Outcome("feasible", message, scorer.descend(start, free), solver=SolverUsed.built_in("optcomb"))
