"""Least-squares weights for a stack of equally shaped samples at once, with no Pyomo model and a check in bulk."""

import numpy as np

from optcomb.arrays import Floats, Ints, Mask
from optcomb.checking.tolerances import PROVED
from optcomb.checking.weight_bounds import stacked_squares_bound
from optcomb.kernels import least_squares as squares
from optcomb.models.base.fit import NOT_UNIQUE, Weights
from optcomb.tables.sample import Sample


def least_squares_weights(stack: Sample, free: bool) -> Weights:
    """They sum to one and, unless `free`, are not negative. A row of NaN marks those that failed their check."""
    factor = stack.factor
    if free:
        found = [squares.affine_weights(matrix) for matrix in factor]
        weights, unique = np.array([w for w, _ in found]), np.array([flag for _, flag in found])
    else:
        weights, unique = _most_even_on_simplex(stack)
    residual = squares.optimality_residual(factor, weights, -np.inf if free else 0.0, np.inf)
    value, bound = stacked_squares_bound(factor, weights, free)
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
