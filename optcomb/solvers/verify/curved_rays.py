"""Follow a model's objective along its curved constraints, to see whether it improves without end."""

import numpy as np

from optcomb.checking.tolerances import TRUSTED
from optcomb.core import clock
from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.errors import SolverError
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers.verify.conditions import Conditions

_STRIDES = 200
"""Each triples a linear objective. They stop early only where the numbers would overflow."""
_MOST_VARIABLES = 300
_EXACT = 1e-14


def may_have_curved_ray(program: StandardForm) -> bool:
    """Whether a variable of the user's with an endless range is in a curved constraint."""
    endless = np.isinf(program.ranges).any(axis=0) & ~program.in_loss
    curved = [[*squares.first, *squares.second] for row, squares in program.squares.items() if row < program.model_rows]
    curved += [columns for row, columns in program.nonlinear_columns.items() if row < program.model_rows]
    return any(endless[columns].any() for columns in curved)


def curved_ray_from(program: StandardForm, start: Floats) -> Floats | None:
    """The signs of the variables that grow without end along a chain of feasible points whose gains never shrink."""
    movable = np.flatnonzero(~program.in_loss & ~program.integer)
    if not 0 < len(movable) <= _MOST_VARIABLES:
        return None
    conditions, gain = Conditions(program), 0.0
    try:
        point = _restored(conditions, start, movable, np.inf)
        if point is None or conditions.infeasibility(point) > TRUSTED:
            return None
        for stride in range(_STRIDES):
            slopes = np.abs(conditions.derivatives.jacobian(point)[[-1]].toarray()[0, movable])
            gain = max(gain, 2 * float(slopes @ np.maximum(np.abs(point[movable]), 0.0 if stride else 1.0)))
            point = _restored(conditions, point, movable, conditions.objective(point) - gain) if gain > 0 else None
            if point is None:
                return None
            if np.abs(point).max() > 1e100:
                break
    except SolverError:  # It cannot be differentiated.
        return None
    return np.sign(point) * (np.abs(point) > 1e12) if np.abs(point).max() > 1e25 else None


def _restored(conditions: Conditions, start: Floats, movable: Ints, target: float) -> Floats | None:
    """By Gauss-Newton steps, a point near `start` that meets the rows to rounding and has this objective or less."""
    program, point = conditions.program, start.copy()
    low, high = np.append(program.row_lower, -np.inf), np.append(program.row_upper, target)
    active, (lower, upper) = low == high, (limit[movable] for limit in program.ranges)
    for _ in range(25):
        with np.errstate(all="ignore"):
            values, jacobian = conditions.derivatives.values(point), conditions.derivatives.jacobian(point)
        if clock.expired() or not (np.isfinite(values).all() and np.isfinite(jacobian.data).all()):
            return None
        excess, slopes = values - np.clip(values, low, high), jacobian[:, movable]
        reachable = np.append(abs(slopes[:-1]).sum(axis=1) > 0, True)
        broken = reachable & (np.abs(excess) > _EXACT * (abs(jacobian) @ np.abs(point)))
        if not broken.any():
            # A row that is flat at this point cannot be mended, but must not have been broken on the way.
            return point if conditions.infeasibility(point) <= TRUSTED else None
        active |= broken
        sizes = np.maximum(np.abs(point), np.abs(start))[movable]
        sizes[sizes == 0] = 1.0
        system = slopes[np.flatnonzero(active & reachable)].toarray() * sizes
        step = _least_step(system, -excess[active & reachable], np.ones(len(sizes), dtype=bool))
        blocked = np.where(step > 0, point[movable] >= upper, point[movable] <= lower)
        if blocked.any():
            step = _least_step(system, -excess[active & reachable], ~blocked)
        point[movable] = np.clip(point[movable] + step * sizes, lower, upper)
    return None


def _least_step(system: Floats, change: Floats, free: Mask) -> Floats:
    lengths = np.abs(system).max(axis=1) + 1e-300
    return np.asarray(np.linalg.lstsq(system * free / lengths[:, None], change / lengths)[0])
