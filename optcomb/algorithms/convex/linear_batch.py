"""Weights for a linear loss on a stack of equally shaped samples at once, with a check in bulk."""

from typing import Any

import numpy as np

from optcomb.algorithms.convex.least_absolute import orthonormal_basis, tilted
from optcomb.algorithms.convex.proved import Multipliers, ProvedStack, split_equally
from optcomb.algorithms.convex.simplex import solve_stack
from optcomb.checking.tolerances import HUGE_WEIGHTS, PROVED
from optcomb.checking.weight_bounds import linear_loss, stacked_absolute_bound
from optcomb.core.arrays import Floats, Mask
from optcomb.kernels.least_squares import typical_size
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample, first_duplicates


def stacked_rates(loss: Loss, stack: Sample) -> Floats:
    return np.stack(
        [np.broadcast_to(side, stack.actual.shape) for side in loss.slopes(stack.actual, stack.importance)], 1
    )


class _LinearStack:
    def __init__(self, stack: Sample, loss: Loss, regression: bool) -> None:
        self.rates, count = stacked_rates(loss, stack), len(stack.names)
        self.design, self.target, self.basis = stack.errors, np.zeros(stack.actual.shape), None
        self.limits = None if regression else (np.zeros(count), np.full(count, np.inf))
        if regression:
            self.design, self.means = stack.centred(squared=False)
            self.target, self.design[..., -1] = self.design[..., -1].copy(), 1.0
            self.basis = orthonormal_basis(self.design, self.rates.max(axis=1))

    def solve(self, some: Any, rates: Floats) -> tuple[Floats, Floats, Floats]:
        """The weights, θ and the errors."""
        design, target = self.design[some], self.target[some]
        if self.basis is None:
            solution, dual = solve_stack(design, target, rates, self.limits)
            solution /= solution.sum(axis=1, keepdims=True)
        else:
            basis, solution = self.basis[some], np.zeros(design.shape[::2])
            for _ in range(2):  # The second pass wins back the digits that nearly equal forecasts cost.
                left = target - np.einsum("ntm,nm->nt", design, solution)
                step, dual = solve_stack(design @ basis, left, rates, None)
                solution += np.einsum("nmk,nk->nm", basis, step)
        return solution, dual, np.einsum("ntm,nm->nt", design, solution) - target

    def is_flat(self, some: Mask, solution: Floats, most: Floats) -> Mask:
        flat, count = np.zeros(some.sum(), dtype=bool), solution.shape[1] - (self.basis is not None)
        for sides in tilted(self.rates[some, 0], self.rates[some, 1]) if some.any() else ():
            other, _, errors = self.solve(some, np.stack(sides, axis=1))
            moved = np.abs(other - solution[some])[:, :count].max(axis=1) > 1e-7
            flat |= moved & (linear_loss(errors, self.rates[some]) <= most[some])
        return flat


def least_absolute_weights(stack: Sample, loss: Loss, regression: bool) -> ProvedStack:
    """On the simplex, or free and with an intercept. A row of NaN marks those that failed their check."""
    data, count = _LinearStack(stack, loss, regression), len(stack.names)
    solution, dual, errors = data.solve(slice(None), data.rates)
    value, scale = linear_loss(errors, data.rates), typical_size(loss.of_each(stack))
    bound = np.minimum(stacked_absolute_bound(data.design, errors, dual, data.rates, data.limits), value)
    noise = 1e-5 * scale
    if regression:  # Where huge weights cancel, the loss itself is known only to their rounding.
        terms = np.einsum("nt,ntm,nm->n", data.rates.max(axis=1), np.abs(data.design), np.abs(solution))
        noise = noise + np.minimum(np.finfo(float).eps * terms / PROVED, 1e-2 * scale)
    proved = (value - bound <= PROVED * (value + noise)) & (regression | (solution >= 0).all(axis=1))
    proved &= np.abs(solution[:, :count]).sum(axis=1) <= HUGE_WEIGHTS
    # Every optimum has no error where θ is off its limits, and no weight where a reduced cost is not zero.
    margin = 1e-7 * data.rates.sum(axis=1)
    pinned = ((dual < data.rates[:, 0] - margin) & (dual > margin - data.rates[:, 1]) & (dual != 0)).sum(axis=1)
    intercepts, multipliers, movable = np.zeros(len(solution)), None, np.full(len(solution), count + 1)
    if regression:
        intercepts = data.means[:, -1] - np.vecdot(data.means[:, :-1], solution[:, :-1]) + solution[:, -1]
    else:
        multipliers = _multipliers(stack, solution, dual)
        movable = (multipliers.of_bounds == 0).sum(axis=1) - 1
    weights, not_unique = split_equally(solution[:, :count], first_duplicates(stack.forecasts))
    proved_unique = (pinned == movable) & ~not_unique
    undecided = proved & ~not_unique & ~proved_unique
    not_unique[undecided] = data.is_flat(undecided, solution, value + 1e-12 * (value + noise))
    weights[~proved] = np.nan
    return ProvedStack(
        weights=weights,
        intercepts=intercepts,
        not_unique=not_unique,
        proved_unique=proved_unique,
        objective=value,
        bound=bound,
        breach=np.abs(weights.sum(axis=1) - 1) * (not regression),
        multipliers=multipliers,
    )


def _multipliers(stack: Sample, weights: Floats, dual: Floats) -> Multipliers:
    slopes = np.einsum("nt,ntm->nm", dual, stack.errors)
    sizes = np.einsum("nt,ntm->nm", np.abs(dual), np.abs(stack.errors))
    level = np.take_along_axis(slopes, np.where(weights > 0, sizes, np.inf).argmin(axis=1)[:, None], axis=1)
    reduced = np.where(np.abs(slopes - level) > 1e-9 * sizes, slopes - level, 0.0)
    return Multipliers(level[:, 0], level[:, 0] + np.vecdot(dual, stack.actual), reduced)
