"""Newton's method on the active constraints: the last digits of a point that is nearly optimal, and its multipliers."""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from optcomb.core import clock
from optcomb.core.arrays import Floats

_STEPS = 40
_DENSE, _LARGEST = 300, 6000
_DAMPING = 1e-12
"""Keeps the system solvable where the optimum or its multipliers are not unique."""


class Functions(Protocol):
    """Rows, with the objective last."""

    def values(self, point: Floats) -> Floats: ...
    def jacobian(self, point: Floats) -> Any: ...
    def hessian(self, point: Floats, factors: Floats) -> Any: ...


def polish(
    functions: Functions, lower: Floats, upper: Floats, point: Floats, duals: Floats | None, near: float
) -> tuple[Floats, Floats] | None:
    """`lower` and `upper` limit the rows, then the variables. It starts with those within `near` held as equations.

    Given `duals`, a row without one starts free. The result is a proposal: it may be infeasible, or no optimum.
    """
    count = len(lower) - len(point)
    point = np.clip(point, lower[count:], upper[count:])
    values, scales = _levels(functions, point, functions.jacobian(point))
    at_lower, at_upper = values - lower <= near * scales, upper - values <= near * scales
    if duals is not None:
        at_lower[:count], at_upper[:count] = duals > 0, duals < 0
    equal = lower == upper
    side = np.where(at_lower | equal, 1, np.where(at_upper, -1, 0))
    duals = np.zeros(count) if duals is None else duals.copy()
    before = np.inf
    for step in range(_STEPS):
        targets = np.where(side > 0, lower, upper)
        point = np.where(side[count:] != 0, targets[count:], point)
        duals = np.where(side[:count] != 0, duals, 0.0)
        rows, free, jacobian = (
            np.flatnonzero(side[:count]),
            np.flatnonzero(side[count:] == 0),
            functions.jacobian(point),
        )
        (values, scales), factors = _levels(functions, point, jacobian), np.append(-duals, 1.0)
        slopes, sizes = factors @ jacobian, np.abs(factors) @ abs(jacobian)
        misses = np.concatenate([-slopes[free], (targets - values)[rows]])
        if not np.isfinite(misses).all() or len(misses) > _LARGEST or clock.expired():
            return None
        miss = float(np.abs(misses / np.concatenate([sizes[free] + 1e-6, scales[rows]])).max(initial=0.0))
        if miss < 1e-15 or (miss < 1e-9 and miss > before / 4):
            breached = (side == 0) & (np.maximum(lower - values, values - upper) > 1e-11 * scales)
            # A limit is let go when its multiplier pulls away from it.
            pull = -side * ~equal * np.concatenate([duals, slopes / (sizes + 1e-6)])
            if breached.any():
                side[breached] = np.where(values < lower, 1, -1)[breached]
            elif pull.max(initial=0.0) > 1e-11:
                side[pull.argmax()] = 0
            else:
                break
            before = np.inf
            continue
        # The first step only fits multipliers, without which the constraints' curvature is unknown.
        hessian = functions.hessian(point, factors)[free][:, free] if step else sparse.eye_array(len(free))
        solution = _solved(
            hessian, jacobian[rows][:, free], misses if step else misses * (np.arange(len(misses)) < len(free))
        )
        if solution is None:
            return None
        move = np.zeros(len(point))
        move[free] = solution[: len(free)] * bool(step)
        change = np.concatenate([(jacobian @ move)[:-1], move])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            shares = (np.where(change > 0, upper, lower) - values) / change
        inside = (values >= lower) & (values <= upper)
        shares = np.where((side == 0) & inside & (np.abs(change) > 1e-14 * scales), shares, np.inf)
        share, before = min(float(shares.min(initial=1.0)), 1.0), miss if step else np.inf
        if share < 1:
            side[shares.argmin()], before = (-1 if change[shares.argmin()] > 0 else 1), np.inf
        point = np.clip(point + share * move, lower[count:], upper[count:])
        duals[rows] -= share * solution[len(free) :]
    return point, duals


def _levels(functions: Functions, point: Floats, jacobian: Any) -> tuple[Floats, Floats]:
    """The values of the rows and the variables, and the size against which each is measured."""
    sizes = np.concatenate([(abs(jacobian) @ np.abs(point))[:-1], np.abs(point)])
    return np.concatenate([functions.values(point)[:-1], point]), np.maximum(sizes, 1.0)


def _solved(hessian: Any, normals: Any, target: Floats) -> Floats | None:
    rows, columns = normals.shape
    damping = _DAMPING * np.concatenate([np.ones(columns), -np.ones(rows)])
    try:
        if rows + columns <= _DENSE:
            system = np.diag(damping)
            system[:columns, :columns] += hessian.toarray()
            system[columns:, :columns] = normals.toarray()
            system[:columns, columns:] = system[columns:, :columns].T
            solution = np.linalg.solve(system, target)
        else:
            system = sparse.block_array([[hessian, normals.T], [normals, None]]) + sparse.diags_array(damping)
            solution = sparse.linalg.splu(sparse.csc_array(system)).solve(target)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    return np.asarray(solution) if np.isfinite(solution).all() else None
