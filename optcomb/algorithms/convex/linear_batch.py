"""Weights for a linear loss on a stack of equally shaped samples at once, with a check in bulk."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optcomb.algorithms.convex.least_absolute import orthonormal_basis
from optcomb.algorithms.convex.simplex import solve_stack
from optcomb.algorithms.convex.squared_batch import first_duplicates, proved_fields, split_equally
from optcomb.algorithms.selection.ties import tilted
from optcomb.checking.tolerances import HUGE_WEIGHTS, PROVED
from optcomb.checking.weight_bounds import linear_loss, stacked_absolute_bound
from optcomb.core.arrays import Floats, Mask, by_name
from optcomb.kernels.least_squares import typical_size
from optcomb.results.fits import NOT_UNIQUE, Weights
from optcomb.results.records import Lagrange
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample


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
            found, dual = solve_stack(design, target, rates, self.limits)
            found /= found.sum(axis=1, keepdims=True)
        else:
            basis, found = self.basis[some], np.zeros(design.shape[::2])
            for _ in range(2):  # The second pass wins back the digits that nearly equal forecasts cost.
                left = target - np.einsum("ntm,nm->nt", design, found)
                step, dual = solve_stack(design @ basis, left, rates, None)
                found += np.einsum("nmk,nk->nm", basis, step)
        return found, dual, np.einsum("ntm,nm->nt", design, found) - target

    def is_flat(self, some: Mask, found: Floats, most: Floats) -> Mask:
        flat, count = np.zeros(some.sum(), dtype=bool), found.shape[1] - (self.basis is not None)
        for sides in tilted(self.rates[some, 0], self.rates[some, 1]) if some.any() else ():
            other, _, errors = self.solve(some, np.stack(sides, axis=1))
            moved = np.abs(other - found[some])[:, :count].max(axis=1) > 1e-7
            flat |= moved & (linear_loss(errors, self.rates[some]) <= most[some])
        return flat


def least_absolute_weights(stack: Sample, loss: Loss, regression: bool) -> Weights:
    """On the simplex, or free and with an intercept. A row of NaN marks those that failed their check."""
    data, count = _LinearStack(stack, loss, regression), len(stack.names)
    found, dual, errors = data.solve(slice(None), data.rates)
    value, scale = linear_loss(errors, data.rates), typical_size(loss.of_each(stack))
    bound = np.minimum(stacked_absolute_bound(data.design, errors, dual, data.rates, data.limits), value)
    # Where huge weights cancel, the loss itself is known only to their rounding.
    terms = np.einsum("nt,ntm,nm->n", data.rates.max(axis=1), np.abs(data.design), np.abs(found)) if regression else 0.0
    floor = 1e-5 * scale + np.minimum(np.finfo(float).eps * terms / PROVED, 1e-2 * scale)
    proved = (value - bound <= PROVED * (value + floor)) & (regression | (found >= 0).all(axis=1))
    proved &= np.abs(found[:, :count]).sum(axis=1) <= HUGE_WEIGHTS
    figures, intercept = {"objective": value, "bound": bound}, np.zeros(len(found))
    # Every optimum has no error where θ is off its limits, and no weight where a reduced cost is not zero.
    margin = 1e-7 * data.rates.sum(axis=1)
    pinned = ((dual < data.rates[:, 0] - margin) & (dual > margin - data.rates[:, 1]) & (dual != 0)).sum(axis=1)
    if regression:
        intercept, movable = data.means[:, -1] - np.vecdot(data.means[:, :-1], found[:, :-1]) + found[:, -1], count + 1
    else:
        slopes, sizes = (
            np.einsum("nt,ntm->nm", *pair) for pair in ((dual, data.design), (abs(dual), abs(data.design)))
        )
        level = np.take_along_axis(slopes, np.where(found > 0, sizes, np.inf).argmin(axis=1)[:, None], axis=1)
        reduced = np.where(np.abs(slopes - level) > 1e-9 * sizes, slopes - level, 0.0)
        figures |= {"multiplier": level[:, 0], "bound_multipliers": reduced}
        figures["sum_to_one"], movable = level[:, 0] + np.vecdot(dual, stack.actual), (reduced == 0).sum(axis=1) - 1
    twins = first_duplicates(stack.forecasts)
    weights, several = split_equally(found[:, :count], twins)
    figures |= {"twins": twins.astype(np.int16), "only": (pinned == movable) & ~several}
    doubtful = proved & ~several & ~figures["only"]
    several[doubtful] = data.is_flat(doubtful, found, value + 1e-12 * (value + floor))
    weights[~proved] = np.nan
    return Weights(
        weights, intercept, concerns={NOT_UNIQUE: np.broadcast_to(several[:, None], weights.shape)}, figures=figures
    )


def linear_fields(figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats) -> dict[str, Any]:
    on_simplex = "multiplier" in figures
    fields = proved_fields(figures["objective"], figures["bound"], abs(weights.sum() - 1) if on_simplex else 0.0)
    if on_simplex:
        bounds, sums = by_name(names, figures["bound_multipliers"]), {"sum_to_one": float(figures["sum_to_one"])}
        fields |= {
            "binding": (),
            "lagrange": Lagrange(multiplier=figures["multiplier"], bounds=bounds, constraints=sums),
        }
    return fields
