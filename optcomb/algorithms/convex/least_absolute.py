"""Linear losses straight from arrays: on the compiled simplex method, or as the dual LP with a row per forecast."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from optcomb.algorithms.convex.simplex import MOST_CELLS, solve_stack
from optcomb.algorithms.highs import load_linear, new_highs, run
from optcomb.checking.tolerances import CLOSED, ROUNDING
from optcomb.checking.weight_bounds import absolute_bound
from optcomb.core import clock
from optcomb.core.arrays import Floats, column_norms
from optcomb.kernels.compiling import jit_in_use
from optcomb.kernels.least_squares import RANK_TOLERANCE, onto_bounds
from optcomb.problems.standard_form.scaling import power_of_two
from optcomb.problems.weights import WeightProblem

_OPTIONS = {
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
_LARGEST_DUAL = 4096.0
"""Large beside HiGHS' tolerance, so that rows which a discount has faded still count."""
_LONG = 3000
_LARGE = 250_000
"""Cells from which the compiled simplex method saves more time than loading it takes."""


class BoundedFit(NamedTuple):
    weights: Floats
    intercept: float
    loss: float
    bound: float
    """No weights within the same limits have a smaller loss. Checked, and so far below `loss` if the fit failed."""
    dual: Floats


def least_absolute(
    problem: WeightProblem, lower: Floats, upper: Floats, slopes: tuple[Floats, Floats] | None = None
) -> BoundedFit:
    """Within bounds that can sum to one."""
    rates = slopes or problem.loss.slopes(problem.sample.actual, problem.sample.importance)
    cells = problem.sample.forecasts.size
    if (jit_in_use() or cells >= _LARGE) and cells <= MOST_CELLS and (problem.regression or lower.min() >= 0):
        fit = _checked(problem, lower, upper, *rates, _by_kernel)
        if fit.loss - fit.bound <= 10 * CLOSED * fit.loss + ROUNDING * problem.loss_scale / 20 or clock.expired():
            return fit
    return _checked(problem, lower, upper, *rates, _solve_dual)


def tilted(over: Floats, under: Floats) -> list[tuple[Floats, Floats]]:
    """Tilting the slopes a little either way moves the optimum to the ends of a flat stretch."""
    tilt = 1e-5 * np.random.default_rng(0).uniform(-1, 1, over.shape[-1])
    return [(over * (1 + side), under * (1 - side)) for side in (tilt, -tilt)]


def orthonormal_basis(design: Floats, rates: Floats) -> Floats:
    """Of the columns, for one design or a stack; in it nearly equal forecasts cost a solver no digits.

    A direction that the columns do not span is zero.
    """
    counted = design * rates[..., None]
    sizes = np.where((sizes := column_norms(counted)) > 0, sizes, 1.0)[..., None, :]
    _, spreads, directions = np.linalg.svd(counted / sizes, full_matrices=False)
    return np.asarray(directions / sizes / np.where(spreads > RANK_TOLERANCE, spreads, np.inf)[..., None]).mT


def _by_kernel(
    design: Floats, target: Floats, over: Floats, under: Floats, limits: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats]:
    weights, dual = solve_stack(design[None], target[None], np.array([[over, under]]), limits)
    return np.nan_to_num(weights[0]), np.nan_to_num(dual[0])


def _checked(
    problem: WeightProblem, lower: Floats, upper: Floats, over: Floats, under: Floats, solve: Callable[..., Any]
) -> BoundedFit:
    usable = (lower != 0) | (upper != 0)
    if problem.regression:
        design, target = np.column_stack([problem.centred[0][:, :-1], np.ones(len(over))]), problem.centred[0][:, -1]
        basis = orthonormal_basis(design, np.maximum(over, under))
        basis = basis[:, basis.any(axis=0)]
        limits, (solution, dual) = None, solve(design @ basis, target, over, under, None)
        solution = basis @ solution
    else:
        design, target = problem.sample.errors[:, usable], np.zeros(len(over))
        limits = lower[usable], upper[usable]
        solution, dual = solve(design, target, over, under, limits)
    if limits is not None and not (
        np.abs(solution.sum() - 1) < 1e-15 and (solution == np.clip(solution, *limits)).all()
    ):
        solution = _onto_simplex(solution, *limits)
    errors = design @ solution - target
    loss = float(np.where(errors > 0, over * errors, -under * errors).sum())
    bound = min(absolute_bound(design, errors, dual, (over, under), solution, limits), loss)
    if problem.regression:
        return BoundedFit(solution[:-1], problem.mean_intercept(solution[:-1]) + float(solution[-1]), loss, bound, dual)
    weights = np.zeros(len(lower))
    weights[usable] = solution
    return BoundedFit(weights, 0.0, loss, bound, dual)


def _onto_simplex(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """Rounding goes to the largest weight that has slack, since a small one may be on a wild forecast."""
    weights = np.clip(weights, lower, upper)
    moved = weights + 1 - weights.sum()
    fits = (moved >= lower) & (moved <= upper) & (weights > lower) & (abs(weights.sum() - 1) < 1e-6)
    if not fits.any():
        return onto_bounds(weights, lower, upper)
    largest = np.where(fits, weights, -np.inf).argmax()
    weights[largest] = moved[largest]
    return weights


def _solve_dual(
    design: Floats, target: Floats, over: Floats, under: Floats, limits: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats]:
    """The weights and θ of: maximise λ + lower'α − upper'β − target'θ with design'θ = λ + α − β,
    −under ≤ θ ≤ over and α, β ≥ 0. Without limits there is no λ, α or β. Zeros if HiGHS fails."""
    rates, dual, count = np.maximum(over, under), np.zeros(len(over)), design.shape[1]
    sizes = rates @ np.abs(design) / (rates.sum() or 1.0)
    least = sizes[sizes > 0].min(initial=np.inf) if sizes.any() else 1.0
    sizes = power_of_two(np.where(sizes > 0, sizes, least))
    level = sizes.min() if limits is not None else float(power_of_two(rates @ np.abs(target) / rates.sum() or 1.0))
    heights = power_of_two(np.maximum(np.abs(design / sizes).max(axis=1), np.abs(target) / level))
    unit = float(power_of_two((rates * heights).max() or 1.0)) / _LARGEST_DUAL
    rows = np.flatnonzero(rates * heights > 1e-13 * unit)
    matrix, cost = (design[rows] / sizes / heights[rows, None]).T, target[rows] / heights[rows] / level
    low, high = -(under * heights)[rows] / unit, (over * heights)[rows] / unit
    if limits is not None:
        shares = level / sizes
        matrix = np.hstack([matrix, -shares[:, None], -np.eye(count), np.eye(count)])
        cost = np.concatenate([cost, [-1.0], -limits[0] / shares, np.minimum(limits[1], 1.0) / shares])
        low = np.concatenate([low, [-np.inf], np.zeros(2 * count)])
        high = np.concatenate([high, np.full(count + 1, np.inf), np.where(limits[1] < 1, np.inf, 0.0)])
    engine = new_highs({**_OPTIONS, "solver": "ipm" if len(rows) > _LONG else "simplex"})
    if load_linear(engine, cost, (low, high), sparse.csr_array(matrix), (np.zeros(count),) * 2):
        run(engine, clock.left())
    solution = engine.getSolution()
    if not (solution.value_valid and solution.dual_valid):
        return np.zeros(count), dual
    dual[rows] = np.array(solution.col_value[: len(rows)]) * unit / heights[rows]
    weights = np.nan_to_num(np.array(solution.row_dual))
    if limits is None:
        return weights * level / sizes, dual
    for limit in limits:  # Rounding must not buy a forecast.
        weights = np.where(np.abs(weights - limit / shares) < 1e-12, limit / shares, weights)
    return weights * shares, dual
