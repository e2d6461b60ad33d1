"""The local search for the constants, from the best points of the grid."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
from scipy.optimize import minimize

from optcomb.arrays import Floats, Mask
from optcomb.records import SolverUsed
from optcomb.solvers.problem import Outcome
from optcomb.solvers.protocol import SolverSettings

_STARTS = 4


def searched(
    loss: Callable[[Floats], float],
    from_start: Callable[[Floats, SolverSettings], Outcome],
    grid: Floats,
    losses: Floats,
    settings: SolverSettings,
) -> Outcome:
    """The best of several descents, each made by `from_start` in the time that is left."""
    deadline, outcomes = time.monotonic() + settings.time_limit, []
    for start in spread_starts(grid, losses):
        outcomes.append(from_start(start, settings.replace(time_limit=max(deadline - time.monotonic(), 1e-3))))
        if time.monotonic() > deadline or outcomes[-1].status == "optimal":
            break
    found = [(loss(outcome.weights), outcome) for outcome in outcomes if outcome.weights is not None]
    least, best = min(found, key=lambda pair: pair[0], default=(np.inf, outcomes[0]))
    if least > losses[0] * (1 + 1e-12):
        message = f"The best grid point; the search found no better. {best.message}"
        return Outcome("feasible", message, grid[0], solver=best.solver)
    if time.monotonic() > deadline and best.status != "optimal":
        return replace(best, message="The time limit ended the search; this is the best point it had reached.")
    return best


def spread_starts(grid: Floats, losses: Floats) -> list[Floats]:
    """The best grid points that are not neighbours, since neighbours lead to the same optimum."""
    starts: list[Floats] = []
    for point in grid[np.isfinite(losses)][: max(len(grid) // 4, 1)]:
        if all(np.abs(point - start).max() > 0.25 for start in starts):
            starts.append(point)
        if len(starts) == _STARTS:
            break
    return starts


def descend(loss: Callable[[Floats], float], start: Floats, free: Mask, smooth: bool, seconds: float) -> Outcome:
    deadline, reference = time.monotonic() + seconds, loss(start) or 1.0
    least, best = 1.0, start

    def relative_loss(values: Floats) -> float:
        nonlocal least, best
        if time.monotonic() > deadline:
            raise TimeoutError
        point = start.copy()
        point[free] = values
        value = min(loss(point) / reference, 1e6)
        if value < least:
            least, best = value, point
        return value

    bounds = [(0.0, 1.0)] * int(free.sum())
    try:
        tolerances = {"ftol": 1e-14, "gtol": 1e-9, "maxfun": 1500}
        minimize(relative_loss, start[free], method="L-BFGS-B", jac="3-point", bounds=bounds, options=tolerances)
        if not smooth:  # Absolute errors have kinks, at which a gradient method stops early.
            tolerances = {"xatol": 1e-7, "fatol": 1e-11, "maxfev": 600}
            minimize(relative_loss, best[free], method="Nelder-Mead", bounds=bounds, options=tolerances)
    except TimeoutError:
        pass
    message = "A local optimum, reached from the best grid points; not proved global."
    return Outcome("feasible", message, best, solver=SolverUsed(name="scipy", version=scipy.__version__))
