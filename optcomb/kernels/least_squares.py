"""Exact least squares over weights that sum to one, and the conditions that prove an answer.

Throughout, A is a matrix with ‖Aw‖² proportional to the sum of squared errors of the combination w.
"""

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask, column_norms
from optcomb.kernels import nearest
from optcomb.kernels.compiling import compiled, jit_in_use

RANK_TOLERANCE = 1e-11
"""Columns are dependent when they are so to this relative precision."""
OPTIMALITY_TOLERANCE = 1e-9
_AT_BOUND = 1e-13
_WORK = 200_000_000


def nnls(system: Floats, target: Floats, maxiter: int | None = None) -> tuple[Floats, float]:
    """SciPy's, imported late: that takes longer than a small job does."""
    from scipy import optimize  # It is slow to import, and many jobs never need it.

    solution: tuple[Floats, float] = optimize.nnls(system, target, maxiter=maxiter)
    return solution


def least_size(sizes: Floats) -> Floats:
    """The least that is not zero, along the last axis; 1 if all are."""
    least = np.where(sizes > 0, sizes, np.inf).min(axis=-1)
    return np.asarray(np.where(np.isinf(least), 1.0, least))


def typical_size(sizes: Floats) -> Floats:
    """The best forecast's error, but not so small beside the runner-up's that a solver could not hold both."""
    least = least_size(sizes)
    return np.asarray(
        np.maximum(
            least, 1e-4 * least_size(np.where(sizes > least[..., None], sizes, 0.0)) * (sizes.max(axis=-1) > least)
        )
    )


def simplex_weights(matrix: Floats, any_optimum: bool = False) -> Floats:
    """Minimise ‖Aw‖ over w ≥ 0, Σw = 1, for each A along the leading axes.

    That is one NNLS: minimise ‖Av‖² + (Σv − 1)² over v ≥ 0, then w = v/Σv. NaN marks a failure.
    """
    *leading, rows, columns = matrix.shape
    if jit_in_use():
        every = np.ones((int(np.prod(leading)), columns), dtype=bool)
        weights = nearest_points(matrix.reshape(-1, rows, columns), np.arange(len(every)), every, any_optimum)
        return weights.reshape(*leading, columns)
    stacked = np.ones((*leading, rows + 1, columns))
    stacked[..., :rows, :] = matrix / least_size(column_norms(matrix))[..., None, None]
    target = np.zeros(rows + 1)
    target[-1] = 1.0
    weights = np.full((int(np.prod(leading)), columns), np.nan)
    for index, system in enumerate(stacked.reshape(-1, rows + 1, columns)):
        try:
            weights[index] = nnls(system, target, maxiter=30 * columns)[0]
        except RuntimeError:
            continue
    # Beside a perfect forecast, rounding leaves weights that change nothing.
    weights[weights * column_norms(stacked).reshape(weights.shape) < 1e-14 * weights.sum(axis=1, keepdims=True)] = 0.0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True)).reshape(*leading, columns)


def nearest_points(matrices: Floats, which: Ints, allowed: Mask, any_optimum: bool = True) -> Floats:
    """The same on the kernel, for these of a stack, each on its `allowed` columns."""
    (_, rows, columns), matrices = matrices.shape, np.require(matrices, float, ["C", "W"])
    weights, workspace, size = (
        np.empty(allowed.shape),
        nearest.new_workspace(rows, columns),
        _WORK // (rows * columns**2) + 1,
    )
    for some in (slice(start, start + size) for start in range(0, len(which), size)):
        compiled(nearest.nearest_each)(matrices, which[some], allowed[some], workspace, any_optimum, weights[some])
    return weights


def shortest_solution(matrix: Floats, target: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """A minimiser of ‖Ax − b‖ and a basis of A's null space, with rank judged on columns divided by `sizes`."""
    sizes = np.where(sizes > 0, sizes, 1.0)
    left, singular, right = np.linalg.svd(matrix / sizes, full_matrices=matrix.shape[0] < matrix.shape[1])
    rank = int((singular > RANK_TOLERANCE).sum())
    solution = right[:rank].T @ (left[:, :rank].T @ target / singular[:rank])
    return solution / sizes, right[rank:].T / sizes[:, None]


def balanced_step(matrix: Floats, residual: Floats, shortest: bool = True) -> tuple[Floats, Floats]:
    """A (shortest) d with Σd = 0 that minimises ‖residual + Ad‖, and an orthonormal basis of the free ones."""
    norms = column_norms(matrix)
    pivot = int(norms.argmin())
    others = np.arange(len(norms)) != pivot
    step, null = shortest_solution(matrix[:, others] - matrix[:, [pivot]], -residual, norms[others])
    both = np.zeros((len(norms), 1 + null.shape[1]))
    both[others] = np.column_stack([step, null])
    both[pivot] = -both.sum(axis=0)
    basis = np.linalg.qr(both[:, 1:])[0] if null.size else both[:, 1:]
    return both[:, 0] - basis @ (basis.T @ both[:, 0]) if shortest else both[:, 0], basis


def affine_weights(matrix: Floats) -> tuple[Floats, bool]:
    """Minimise ‖Aw‖ over Σw = 1: the optimum of least norm, and whether it is the only one."""
    weights = np.zeros(matrix.shape[1])
    weights[column_norms(matrix).argmin()] = 1.0
    step, basis = balanced_step(matrix, matrix @ weights)
    weights += step
    if basis.size:
        weights -= basis @ (basis.T @ weights)
        # Where columns differ greatly in size, the move to least norm disturbs the fit by more than rounding.
        weights += balanced_step(matrix, matrix @ weights, shortest=False)[0]
    return weights, not basis.size


def regression_weights(matrix: Floats, target: Floats) -> tuple[Floats, bool]:
    """Minimise ‖Aw − b‖: the optimum of least norm, and whether it is the only one."""
    weights, null = shortest_solution(matrix, target, column_norms(matrix))
    basis = np.linalg.qr(null)[0] if null.size else null
    return weights - basis @ (basis.T @ weights), not basis.size


def onto_bounds(weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """The nearest weights within the bounds that sum to one."""
    low, high = -1.0 - np.abs(weights).sum(), 1.0 + np.abs(weights).sum()
    finite = np.concatenate([lower[np.isfinite(lower)], upper[np.isfinite(upper)]])
    shifts = np.concatenate(
        [[low - np.abs(finite).sum(), high + np.abs(finite).sum()], lower - weights, upper - weights]
    )
    shifts = np.sort(shifts[np.isfinite(shifts)])
    sums = np.clip(weights + shifts[:, None], lower, upper).sum(axis=1)
    return np.asarray(np.clip(weights + np.interp(1.0, sums, shifts), lower, upper))


def bounded_weights(matrix: Floats, lower: Floats, upper: Floats) -> Floats:
    """Minimise ‖Aw‖ over Σw = 1 and lower ≤ w ≤ upper, which must be feasible."""
    if np.isinf(lower).all() and np.isinf(upper).all():
        return affine_weights(matrix)[0]
    start = np.zeros(len(lower))
    if np.isfinite(lower).all():
        # With w = lower + slack·v, v lies on the simplex.
        slack = max(1.0 - lower.sum(), 0.0)
        movable = upper > lower
        if not movable.any():
            return lower.copy()
        start = lower.copy()
        start[movable] += slack * simplex_weights((matrix @ lower)[:, None] + slack * matrix[:, movable])
        if (start <= upper + _AT_BOUND).all() and optimality_residual(matrix, start, lower, upper) <= 1e-11:
            return np.minimum(start, upper)
    return _active_set(matrix, onto_bounds(np.nan_to_num(start), lower, upper), lower, upper)


def _active_set(matrix: Floats, weights: Floats, lower: Floats, upper: Floats) -> Floats:
    """From feasible weights: step to the optimum of the free ones, then free the most promising pair."""
    free = (weights > lower) & (weights < upper)
    refined = np.inf
    for _ in range(30 * len(weights)):
        if free.sum() > 1:
            step = np.zeros(len(weights))
            step[free] = balanced_step(matrix[:, free], matrix @ weights)[0]
            with np.errstate(divide="ignore", invalid="ignore"):
                reach = np.where(step == 0, np.inf, (np.where(step > 0, upper, lower) - weights) / step)
            blocking = int(reach.argmin())
            weights = np.clip(weights + min(reach[blocking], 1.0) * step, lower, upper)
            if reach[blocking] < 1:
                weights[blocking] = upper[blocking] if step[blocking] > 0 else lower[blocking]
                free[blocking] = False
                continue
        residual, falling, rising = _worst_pair(*_gradient(matrix, weights), weights, lower, upper, 1e-13)
        if residual <= 1e-13 or (free[falling] and free[rising] and residual > refined / 2):
            break
        if free[falling] and free[rising]:  # Only rounding is left, and the same step again removes most of it.
            refined = float(residual)
            continue
        # An exact line search along the pair guarantees progress, so the method cannot cycle.
        direction = matrix[:, rising] - matrix[:, falling]
        move = -(direction @ (matrix @ weights)) / (direction @ direction)
        move = min(move, weights[falling] - lower[falling], upper[rising] - weights[rising])
        weights[falling] -= move
        weights[rising] += move
        free = (weights > lower + _AT_BOUND) & (weights < upper - _AT_BOUND)
    return weights


def _gradient(matrix: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Half the gradient of ‖Aw‖², and the size against which each entry's error is measured."""
    gradient = np.einsum("...km,...k->...m", matrix, np.einsum("...km,...m->...k", matrix, weights))
    norms = column_norms(matrix)
    spread = (np.abs(weights) * norms).sum(axis=-1, keepdims=True)
    spread = np.maximum(spread, 1e-4 * least_size(norms)[..., None])
    return gradient, spread * np.maximum(norms, spread)


def _worst_pair(
    gradient: Floats, size: Floats, weights: Floats, lower: Floats | float, upper: Floats | float, tolerance: float
) -> tuple[Floats, np.intp, np.intp]:
    gain = np.where(weights > lower + _AT_BOUND, gradient - tolerance * size, -np.inf)
    price = np.where(weights < upper - _AT_BOUND, gradient + tolerance * size, np.inf)
    falling, rising = gain.argmax(axis=-1), price.argmin(axis=-1)
    pair = np.stack([falling, rising], axis=-1)
    excess = (gain.max(axis=-1) - price.min(axis=-1)) / np.take_along_axis(size, pair, axis=-1).sum(axis=-1)
    return (
        np.where(np.isnan(weights).any(axis=-1), np.inf, np.maximum(excess + tolerance, 0.0)),
        falling,
        rising,
    )


def optimality_residual(matrix: Floats, weights: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """The relative gain from moving weight between two forecasts. Zero proves feasible weights optimal."""
    return _worst_pair(*_gradient(matrix, weights), weights, lower, upper, OPTIMALITY_TOLERANCE)[0]


def multipliers(matrix: Floats, weights: Floats, lower: Floats | float, upper: Floats | float) -> tuple[Floats, Floats]:
    """At an optimum: the change of ‖Aw‖² per unit of the weights' sum, and per unit of each binding bound."""
    return _multipliers(*_gradient(matrix, weights), weights, lower, upper)


def conditions(matrix: Floats, weights: Floats, lower: float, upper: float) -> tuple[Floats, Floats, Floats]:
    """`optimality_residual` and `multipliers` in one pass."""
    at = *_gradient(matrix, weights), weights, lower, upper
    return _worst_pair(*at, OPTIMALITY_TOLERANCE)[0], *_multipliers(*at)


def _multipliers(
    gradient: Floats, size: Floats, weights: Floats, lower: Floats | float, upper: Floats | float
) -> tuple[Floats, Floats]:
    above = weights > lower + _AT_BOUND
    free = above & (weights < upper - _AT_BOUND)
    precise = np.take_along_axis(gradient, np.where(free, size, np.inf).argmin(axis=-1)[..., None], axis=-1)[..., 0]
    at_vertex = np.where(above.any(axis=-1), np.where(above, gradient, -np.inf).max(axis=-1), gradient.min(axis=-1))
    level = np.where(free.any(axis=-1), precise, at_vertex)
    reduced = gradient - level[..., None]
    return 2 * level, np.where(np.abs(reduced) <= OPTIMALITY_TOLERANCE * size, 0.0, 2 * reduced)


def tied_columns(matrix: Floats, weights: Floats, lower: Floats | float, upper: Floats | float) -> Mask:
    """The forecasts whose weight may differ in another optimum."""
    return np.asarray((multipliers(matrix, weights, lower, upper)[1] == 0) & (upper > lower))


def most_even_optimum(matrix: Floats, weights: Floats, lower: Floats, upper: Floats) -> tuple[Floats, bool]:
    """Among all optima, the one of least norm, and whether there is just one."""
    tied = tied_columns(matrix, weights, lower, upper)
    if tied.sum() < 2:
        return weights, True
    basis = balanced_step(matrix[:, tied], np.zeros(len(matrix)))[1]
    if not basis.size:
        return weights, True
    present = weights[tied]
    normals = np.vstack([basis, -basis])
    limits = np.concatenate([lower[tied] - present, present - upper[tied]])
    normals, limits = normals[np.isfinite(limits)], limits[np.isfinite(limits)]

    def move_toward(goal: Floats) -> Floats:
        return np.asarray(basis @ (goal + _least_distance(normals, limits - normals @ goal - 1e-14)))

    move = move_toward(-basis.T @ present)
    if np.abs(move).max() > 1e-7:
        even = weights.copy()
        even[tied] += move
        even = np.where(even < lower + 1e-11, lower, np.where(even > upper - 1e-11, upper, even))
        sound = abs(even.sum() - 1) < 1e-10 and optimality_residual(matrix, even, lower, upper) <= OPTIMALITY_TOLERANCE
        return (even if sound else weights), False
    axes = np.eye(basis.shape[1])
    return weights, not any(np.abs(move_toward(goal)).max() > 1e-7 for goal in (*axes, *-axes))


def _least_distance(normals: Floats, limits: Floats) -> Floats:
    """The shortest x with normals·x ≥ limits (Lawson and Hanson's reduction to NNLS)."""
    if not len(limits):
        return np.zeros(normals.shape[1])
    system = np.vstack([normals.T, limits])
    target = np.zeros(len(system))
    target[-1] = 1.0
    try:
        residual = system @ nnls(system, target, maxiter=50 * len(limits))[0] - target
    except RuntimeError:
        return np.full(normals.shape[1], np.nan)
    return np.asarray(-residual[:-1] / min(residual[-1], -1e-300))
