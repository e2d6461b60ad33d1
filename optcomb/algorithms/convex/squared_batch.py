"""Least-squares weights for a stack of equally shaped samples at once, with no Pyomo model and one check for all."""

import numpy as np

from optcomb.algorithms.convex.proved import Multipliers, ProvedStack, split_equally
from optcomb.checking.tolerances import HUGE_WEIGHTS, PROVED
from optcomb.checking.weight_bounds import stacked_squares_bound
from optcomb.core.arrays import Floats, Mask
from optcomb.kernels import least_squares as squares
from optcomb.tables.sample import Sample, first_duplicates


def least_squares_weights(stack: Sample, free: bool) -> ProvedStack:
    """They sum to one and, unless `free`, are not negative. A row of NaN marks those that failed their check."""
    factor = stack.factor
    if free:
        answers = [squares.affine_weights(matrix) for matrix in factor]
        weights, unique = np.array([weights for weights, _ in answers]), np.array([flag for _, flag in answers])
        residual, level, reduced = squares.conditions(factor, weights, -np.inf, np.inf)
    else:
        weights, unique, (residual, level, reduced) = _on_simplex(stack)
    value, bound = stacked_squares_bound(factor, weights, free)
    weights[~(value - bound <= PROVED * (value + 1e-5 * squares.least_size(stack.squared_errors)))] = np.nan
    # These act on errors, not on a level, so rounding harms them far later than it does a regression.
    weights[np.abs(weights).sum(axis=1) > HUGE_WEIGHTS**2] = np.nan
    errors = (stack.errors @ weights[..., None])[..., 0]
    counted = errors if stack.importance is None else errors * stack.importance
    fitted = np.full(len(weights), weights.shape[1]) if free else np.count_nonzero(weights, axis=1)
    of_sum = level + 2 * np.vecdot(counted, stack.actual)
    return ProvedStack(
        weights=weights,
        not_unique=~unique,
        objective=np.vecdot(counted, errors),
        bound=bound,
        breach=np.abs(weights.sum(axis=1) - 1),
        residual=residual,
        multipliers=Multipliers(level, of_sum, reduced, np.maximum(stack.rows - fitted + 1, 0)),
    )


def _on_simplex(stack: Sample) -> tuple[Floats, Mask, tuple[Floats, Floats, Floats]]:
    """The weights, whether they are unique, and the optimality conditions."""
    factor = stack.factor
    weights = squares.simplex_weights(factor, any_optimum=True)
    weights, not_unique = split_equally(weights, first_duplicates(stack.forecasts))
    (residual, level, reduced), unique = squares.conditions(factor, weights, 0.0, np.inf), ~not_unique
    # NNLS gives weight to independent columns only, so any other tie needs a tied column without weight, or one whose
    # weight is only rounding.
    limits = np.zeros(len(stack.names)), np.full(len(stack.names), np.inf)
    if len(tied := np.flatnonzero(((reduced == 0) & (weights < 1e-9)).any(axis=1))):
        for index in tied:
            weights[index], unique[index] = squares.most_even_optimum(factor[index], weights[index], *limits)
        residual[tied], level[tied], reduced[tied] = squares.conditions(factor[tied], weights[tied], 0.0, np.inf)
    return weights, unique, (residual, level, reduced)
