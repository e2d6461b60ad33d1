"""Weights from an eigenvector of the errors' moments."""

import numpy as np

from optcomb.algorithms.expanding.weights import by_moments
from optcomb.core.arrays import Ints
from optcomb.core.options import Count
from optcomb.models.base.formula import Formula, shares
from optcomb.results.fits import Weights
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample


class Eigen(Formula):
    """Of the eigenpairs (φ, v) of S, with d = 1'v, take the least φ/d²; w = v/d."""

    method: str = "eigen"
    bias_corrected: bool = False
    """Centre the errors, and add an intercept."""
    keep: Count | None = None
    """Use only so many of the most accurate forecasts."""

    @property
    def sequential(self) -> bool:
        return not self.bias_corrected

    def least_rows(self, forecasts: int) -> int:
        return 2 if self.bias_corrected else 1

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        return by_moments(self, sample, periods, ends, settings)

    def weigh(self, sample: Sample) -> Weights:
        kept = np.argsort(sample.squared_errors, axis=-1, kind="stable")[..., : self.keep]
        bias = sample.mean(sample.errors) if self.bias_corrected else np.zeros(len(sample.names))
        errors = sample.weighted(sample.errors - bias[..., None, :]) if self.bias_corrected else sample.factor
        errors = np.take_along_axis(errors, kept[..., None, :], axis=-1)
        values, vectors = np.linalg.eigh(np.swapaxes(errors, -1, -2) @ errors)
        precision = 1e-13 * values[..., -1:]
        # Within a repeated eigenvalue any rotation is an eigenvector; the projection of 1 has the largest d.
        same = np.abs(values[..., :, None] - values[..., None, :]) <= precision[..., None]
        vectors = (vectors * vectors.sum(axis=-2, keepdims=True)) @ same
        squared_sums = vectors.sum(axis=-2)
        scores = np.where(squared_sums > 1e-14, np.maximum(values, precision) / np.maximum(squared_sums, 1e-14), np.inf)
        best = np.take_along_axis(vectors, scores.argmin(axis=-1)[..., None, None], axis=-1)[..., 0]
        weights = np.zeros(sample.squared_errors.shape)
        np.put_along_axis(weights, kept, shares(best), axis=-1)
        return Weights(weights, 0.0 - (weights * bias).sum(axis=-1))
