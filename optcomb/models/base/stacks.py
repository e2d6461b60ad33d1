"""Weights for a stack of equally shaped samples at once, with no Pyomo model and a check in bulk."""

import numpy as np

from optcomb.arrays import Floats, Ints, Mask
from optcomb.checking.tolerances import PROVED
from optcomb.checking.weight_bounds import stacked_squares_bound
from optcomb.kernels import least_squares as squares
from optcomb.models.base.spec import Combination, Formula, Weights
from optcomb.models.formulas import NOT_UNIQUE
from optcomb.models.min_loss import MinLoss
from optcomb.models.restricted import ERLS, NERLS
from optcomb.tables.sample import Sample


def is_plain_least_squares(spec: Combination) -> bool:
    squared = isinstance(spec, ERLS | NERLS) or (isinstance(spec, MinLoss) and spec.measure.squared)
    return squared and not getattr(spec, "bounds", None)


def is_stackable(spec: Combination) -> bool:
    return isinstance(spec, Formula) or is_plain_least_squares(spec)


def weigh_stack(spec: Combination, stack: Sample) -> Weights:
    """Before shrinkage. A row of NaN marks weights that failed their check."""
    if isinstance(spec, Formula):
        return spec.weigh(stack)
    factor = stack.factor
    if isinstance(spec, ERLS):
        found = [squares.affine_weights(matrix) for matrix in factor]
        weights, unique, lower = (
            np.array([w for w, _ in found]),
            np.array([flag for _, flag in found]),
            -np.inf,
        )
    else:
        (weights, unique), lower = _most_even_on_simplex(stack), 0.0
    residual = squares.optimality_residual(factor, weights, lower, np.inf)
    value, bound = stacked_squares_bound(factor, weights, free=lower < 0)
    weights[~(value - bound <= PROVED * (value + 1e-5 * squares.least_size(stack.squared_errors)))] = np.nan
    several = np.broadcast_to(~unique[:, None], weights.shape)
    return Weights(weights, details={"optimality": residual, "bound": bound}, concerns={NOT_UNIQUE: several})


def first_twins(forecasts: Floats) -> Ints:
    """For each forecast of each series, the first forecast that is identical to it (often itself)."""
    count, rows, columns = forecasts.shape
    # Equal columns have equal sums of their bit patterns, so only those few are compared in full.
    sums = ((forecasts + 0.0).view(np.int64) * np.arange(1, 2 * rows, 2)[:, None]).sum(axis=1)
    order = np.argsort(sums, axis=1, kind="stable")
    ranked = np.take_along_axis(sums, order, axis=1)
    starts = np.where(np.diff(ranked, axis=1, prepend=ranked[:, :1]) != 0, np.arange(columns), 0)
    twins = np.empty((count, columns), dtype=np.int64)
    np.put_along_axis(twins, order, np.take_along_axis(order, np.maximum.accumulate(starts, axis=1), axis=1), axis=1)
    series, column = np.nonzero(twins != np.arange(columns))
    differs = (forecasts[series, :, column] != forecasts[series, :, twins[series, column]]).any(axis=1)
    twins[series[differs], column[differs]] = column[differs]
    return twins


def _most_even_on_simplex(stack: Sample) -> tuple[Floats, Mask]:
    factor = stack.factor
    weights = squares.simplex_weights(factor)
    count, columns = weights.shape
    tied = squares.tied_columns(factor, weights, 0.0, np.inf)
    unique = np.ones(count, dtype=bool)
    # NNLS gives weight to independent columns only, so a tie needs a tied column without weight,
    # or one whose weight is only rounding.
    doubtful = np.flatnonzero((tied & (weights < 1e-9)).any(axis=1) | _has_twins_with_weight(stack, weights))
    if not len(doubtful):
        return weights, unique
    groups = first_twins(stack.forecasts[doubtful]) + columns * np.arange(len(doubtful))[:, None]
    totals, sizes = (np.bincount(groups.ravel(), w, groups.size) for w in (weights[doubtful].ravel(), None))
    weights[doubtful] = totals[groups] / sizes[groups]
    unique[doubtful] = ~((sizes[groups] > 1) & (totals[groups] > 0)).any(axis=1)
    lower, upper = np.zeros(columns), np.full(columns, np.inf)
    for index in doubtful[(tied[doubtful] & (weights[doubtful] < 1e-9)).any(axis=1)]:
        weights[index], unique[index] = squares.most_even_optimum(factor[index], weights[index], lower, upper)
    return weights, unique


def _has_twins_with_weight(stack: Sample, weights: Floats) -> Mask:
    """Rounding can let NNLS take both of two identical columns. Equal error norms are the cheap sign."""
    sizes = np.sort(np.where(weights > 0, stack.squared_errors, np.nan), axis=1)
    return np.asarray((np.diff(sizes, axis=1) <= 1e-12 * sizes[:, 1:]).any(axis=1))


def shrunk(weights: Floats, intercept: Floats | float, shrink: float) -> tuple[Floats, Floats]:
    """The share `shrink` of the way to the plain mean."""
    return (1 - shrink) * weights + shrink / weights.shape[-1], (1 - shrink) * np.asarray(intercept)
