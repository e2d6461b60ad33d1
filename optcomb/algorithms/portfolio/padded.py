"""The best weights of many samples, each on sources of its own, with a checked bound on each one's loss.

A size is what averages over rows: the mean square for a squared loss, the MAE for wape and mase, and else the loss
itself.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from optcomb.algorithms.convex.refit import least_loss, refit
from optcomb.algorithms.convex.simplex import Simplex
from optcomb.checking.tolerances import HOLDS, PROVED
from optcomb.checking.weight_bounds import least_along
from optcomb.core.arrays import Floats, Ints, column_norms
from optcomb.kernels.compiling import compiled, use_jit
from optcomb.kernels.least_squares import least_size, nearest_points, simplex_weights
from optcomb.kernels.quadratic import bounded_each, new_point
from optcomb.problems.weights import WeightProblem
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

FOLDS = 5
_CELLS = 4_000_000


class BoundedFits(NamedTuple):
    weights: Floats
    size: Floats
    bound: Floats
    """No weights within the same bounds have a smaller size."""


class PaddedStack:
    """Samples of about one length as a stack. Rows of no importance pad them at the front, and an absent source has
    no errors."""

    def __init__(self, stack: Sample, loss: Loss, on_kernels: bool) -> None:
        assert stack.importance is not None
        self.sample, self.importance, self.on_kernels = stack, stack.importance, on_kernels
        self.loss = loss
        if loss.squared or loss.scales_mae:
            self.loss = Loss("mse" if loss.squared else "mae")

    def without(self, folds: Ints, fold: int) -> "PaddedStack":
        """A sample whose rows are all in that fold keeps them."""
        kept = self.importance * (folds != fold)
        kept = np.where(kept.any(axis=1, keepdims=True), kept, self.importance)
        return PaddedStack(
            replace(self.sample, importance=kept / kept.max(axis=1, keepdims=True)), self.loss, self.on_kernels
        )

    @cached_property
    def rates(self) -> Floats:
        sides = self.loss.slopes(self.sample.actual, self.importance)
        return np.stack([np.broadcast_to(side, self.importance.shape) for side in sides], axis=1)

    @cached_property
    def _factor(self) -> Floats:
        return np.array(self.sample.factor / np.sqrt(self.sample.mass)[:, None, None], order="C")

    @cached_property
    def _products(self) -> Floats:
        scaled = self._factor / least_size(column_norms(self._factor))[:, None, None]
        return np.asarray(scaled.mT @ scaled)

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self.sample.errors, None, self.rates)

    @cached_property
    def singles(self) -> Floats:
        """Each source's own size."""
        if self.loss.convex:
            return column_norms(self._factor) ** 2 if self.loss.squared else self.loss.of_each(self.sample)
        return np.array([self.loss.of_each(self._member(index)) for index in range(len(self.importance))])

    def _member(self, index: int) -> Sample:
        return self.sample.member(index).take(self.importance[index] > 0)

    def fit(self, which: Ints, low: Floats, high: Floats) -> BoundedFits:
        """Within bounds that can sum to one. Whatever fails its check in bulk is fitted by itself."""
        fits = BoundedFits(np.zeros(low.shape), np.full(len(which), np.nan), np.zeros(len(which)))
        plain = not low.any() and ((high == 0) | (high >= 1)).all()
        if self.loss.convex and (self.on_kernels or (self.loss.squared and plain)):
            step = _CELLS // (self._factor if self.loss.squared else self.sample.errors)[0].size + 1
            for some in (slice(first, first + step) for first in range(0, len(which), step)):
                jobs = which[some], low[some], high[some]
                solved = self._squared(*jobs, bool(plain)) if self.loss.squared else self._linear(*jobs)
                fits.weights[some], fits.size[some], fits.bound[some] = solved
        scale = least_size(np.where(high > 0, self.singles[which], 0.0)) if self.loss.convex else 0.0
        sound = np.abs(fits.weights.sum(axis=1) - 1) <= HOLDS / 1000
        sound &= ((fits.weights >= low) & (fits.weights <= high)).all(axis=1)
        sound &= fits.size - fits.bound <= PROVED / 10 * fits.size + (1e-26 if self.loss.squared else 1e-13) * scale
        with use_jit(self.on_kernels):
            for job in np.flatnonzero(~sound).tolist():
                fits.weights[job], fits.size[job], fits.bound[job] = self._alone(which[job], low[job], high[job])
        return fits

    def _squared(self, which: Ints, low: Floats, high: Floats, plain: bool) -> BoundedFits:
        factor, weights, count = self._factor[which], np.zeros(low.shape), low.shape[1]
        if not plain:
            weights[np.arange(len(which)), np.where(high > 0, self.singles[which], np.inf).argmin(axis=1)] = 1.0
            compiled(bounded_each)(self._products, which, low, high, np.zeros(count), new_point(count), weights)
        elif self.on_kernels:
            weights = nearest_points(self._factor, which, high > 0)
        else:
            kinds, members = np.unique(high > 0, axis=0, return_inverse=True)
            for kind, allowed in enumerate(kinds):
                weights[np.ix_(members == kind, allowed)] = simplex_weights(factor[members == kind][..., allowed])
        residuals = np.einsum("nkm,nm->nk", factor, weights)
        size, least = (
            np.vecdot(residuals, residuals),
            least_along(np.einsum("nk,nkm->nm", residuals, factor), low, high),
        )
        return BoundedFits(weights, size, np.clip(2 * least - size, 0.0, size))

    def _linear(self, which: Ints, low: Floats, high: Floats) -> BoundedFits:
        (weights, duals), errors, rates = (
            self._simplex.solve(which, low, high),
            self.sample.errors[which],
            self.rates[which],
        )
        combined = np.einsum("ntm,nm->nt", errors, weights)
        size = np.maximum(rates[:, 0] * combined, -rates[:, 1] * combined).sum(axis=1)
        slopes = np.einsum("nt,ntm->nm", np.clip(duals, -rates[:, 1], rates[:, 0]), errors)
        return BoundedFits(weights, size, np.clip(least_along(slopes, low, high), 0.0, size))

    def _alone(self, index: int, low: Floats, high: Floats) -> tuple[Floats, float, float]:
        columns, weights = np.flatnonzero(high > 0), np.zeros(len(low))
        problem = WeightProblem(self._member(index).select(columns), self.loss, low[columns], high[columns])
        if self.loss.convex:
            weights[columns], _, size, bound, _ = least_loss(problem, problem.lower, problem.upper)
            return weights, size, bound
        weights[columns] = refit(problem, np.ones(len(columns), dtype=bool))
        return weights, problem.loss_of(weights[columns]), 0.0

    def sizes_of(self, errors: Floats) -> Floats:
        """From a combination's errors in each row."""
        if not callable(self.loss.rule):
            return self.loss(errors, self.sample.actual, self.importance)
        rows = zip(errors, self.sample.actual, self.importance > 0, strict=True)
        return np.array([self.loss(row[counted], actual[counted]) for row, actual, counted in rows])

    def row_sizes(self, errors: Floats) -> Floats:
        """Their mean by importance is the size, for every named loss but last_error."""
        if self.loss.of_quantiles:
            over, under = self.loss.slopes(self.sample.actual, None)
            return np.asarray(np.maximum(over * errors, -under * errors) * errors.shape[-1])
        return self.loss(errors[..., None], self.sample.actual[..., None], np.ones((*errors.shape, 1)))
