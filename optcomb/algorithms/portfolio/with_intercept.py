"""Weights that sum to one and a free intercept, for a stack of equally shaped samples at once."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.convex.proved import ProvedStack
from optcomb.algorithms.portfolio.padded import PaddedStack
from optcomb.checking.tolerances import HOLDS, PROVED
from optcomb.kernels.least_squares import typical_size
from optcomb.problems.weights import WeightProblem
from optcomb.tables.sample import Sample


def weights_and_intercepts(rules: WeightProblem, stack: Sample) -> ProvedStack:
    """A row of NaN marks those that failed their check."""
    importance = np.ones(stack.actual.shape) if stack.importance is None else stack.importance
    padded = PaddedStack(replace(stack, importance=importance), rules.loss, on_kernels=True, intercept=True)
    low, high = (np.tile(np.minimum(side, 1.0), (len(importance), 1)) for side in (rules.lower, rules.upper))
    fits = padded.fit_where_possible(low, high)
    breach = np.abs(fits.weights.sum(axis=1) - 1)
    with np.errstate(invalid="ignore"):
        proved = fits.size - fits.bound <= PROVED * (fits.size + 1e-5 * typical_size(padded.singles))
    weights = np.where((proved & (breach <= HOLDS))[:, None], fits.weights, np.nan)
    return ProvedStack(
        weights=weights, intercepts=fits.intercepts, objective=fits.size, bound=fits.bound, breach=breach
    )
