"""Weights in closed form. Each works on one sample or on a stack of them."""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from optcomb.arrays import Floats
from optcomb.kernels.least_squares import affine_weights
from optcomb.models.base.spec import Combination, Formula, Weights
from optcomb.options import Count, Number
from optcomb.tables.sample import Sample

NOT_UNIQUE = "The optimum is not unique: other weights fit these rows equally well."


def _shares(scores: Floats) -> Floats:
    return np.asarray(scores / scores.sum(axis=-1, keepdims=True))


def inverse_shares(losses: Floats) -> Floats:
    """w ∝ 1/loss. Forecasts with no loss share all the weight."""
    least = losses.min(axis=-1, keepdims=True)
    return _shares(np.where(least <= 0, losses == least, least / np.where(losses > 0, losses, 1.0)))


class Mean(Formula):
    """Equal weights."""

    method: Literal["mean"] = "mean"

    def weigh(self, sample: Sample) -> Weights:
        return Weights(np.full((*sample.actual.shape[:-1], len(sample.names)), 1 / len(sample.names)))


class BatesGranger(Formula):
    """w ∝ 1/Σe². With `seasons` it is Perzyńska's modified method, with `discount` Stock and Watson's."""

    method: Literal["bates_granger"] = "bates_granger"

    def weigh(self, sample: Sample) -> Weights:
        return Weights(inverse_shares(sample.squared_errors))


class InverseLoss(Formula):
    """w ∝ 1/loss."""

    method: Literal["inverse_loss"] = "inverse_loss"

    def weigh(self, sample: Sample) -> Weights:
        return Weights(inverse_shares(self.measure.of_each(sample)))


class InverseRank(Formula):
    """w ∝ 1/rank of Σe²; ties share the mean rank."""

    method: Literal["inverse_rank"] = "inverse_rank"

    def weigh(self, sample: Sample) -> Weights:
        own, other = sample.squared_errors[..., :, None], sample.squared_errors[..., None, :]
        tied = np.abs(own - other) <= 1e-12 * np.maximum(own, other)
        ranks = ((other < own) & ~tied).sum(axis=-1) + (tied.sum(axis=-1) + 1) / 2
        perfect = sample.squared_errors == 0
        return Weights(_shares(np.where(perfect.any(axis=-1, keepdims=True), perfect, 1 / ranks)))


class VarianceCovariance(Formula):
    """w = S⁻¹1 / 1'S⁻¹1 with S = E'E; where S is singular, the least-squares weights of least norm."""

    method: Literal["variance_covariance"] = "variance_covariance"

    def weigh(self, sample: Sample) -> Weights:
        factor = sample.factor
        found = [affine_weights(one) for one in factor.reshape(-1, *factor.shape[-2:])]
        values = np.reshape([weights for weights, _ in found], (*factor.shape[:-2], -1))
        several = np.reshape([not unique for _, unique in found], (*factor.shape[:-2], 1))
        return Weights(values, concerns={NOT_UNIQUE: np.broadcast_to(several, values.shape)})


class Hellwig(Formula):
    """hᵢ = rᵢ² / (1 + Σ_{j≠i}|rᵢⱼ|), H = Σh, w = h/H, from the correlations of forecasts and actuals."""

    method: Literal["hellwig"] = "hellwig"
    needs_actuals: ClassVar[bool] = True

    def least_rows(self, forecasts: int) -> int:
        return 3

    def weigh(self, sample: Sample) -> Weights:
        both = np.concatenate([sample.forecasts, sample.actual[..., None]], axis=-1)
        constant = (both == both[..., :1, :]).all(axis=-2)
        centred = sample.weighted(both - sample.mean(both)[..., None, :])
        spread = np.where(constant, np.inf, np.sqrt((centred**2).sum(axis=-2)))
        unit = centred / spread[..., None, :]
        correlations = np.swapaxes(unit, -1, -2) @ unit
        with_actual = correlations[..., :-1, -1]
        capacity = with_actual**2 / np.maximum(np.abs(correlations[..., :-1, :-1]).sum(axis=-1), 1.0)
        integral = capacity.sum(axis=-1)
        uninformed = np.broadcast_to(integral[..., None] < 1e-24, capacity.shape)
        return Weights(
            _shares(np.where(uninformed, 1.0, capacity)),
            details={"capacities": capacity, "integral_capacity": integral, "correlations": with_actual},
            concerns={
                "Forecast {} has a negative correlation with the actual; Hellwig weights ignore that sign.": (
                    with_actual < -1e-12
                ),
                "Forecast {} is constant, so its Hellwig weight is 0.": constant[..., :-1] & ~uninformed,
                "No forecast is correlated with the actual (H = 0), so the weights are equal.": uninformed,
            },
        )


class Eigen(Formula):
    """Of the eigenpairs (φ, v) of S, with d = 1'v, take the least φ/d²; w = v/d."""

    method: Literal["eigen"] = "eigen"
    bias_corrected: bool = False
    keep: Count | None = None

    def least_rows(self, forecasts: int) -> int:
        return 2 if self.bias_corrected else 1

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
        np.put_along_axis(weights, kept, _shares(best), axis=-1)
        return Weights(weights, 0.0 - (weights * bias).sum(axis=-1))


class RowRule(Combination):
    """A rule applied to each row's forecasts, with no fixed weights."""

    inapplicable: ClassVar[tuple[str, ...]] = ("seasons", "discount", "shrink")


class Median(RowRule):
    """The median of each row."""

    method: Literal["median"] = "median"


Trim = Annotated[Number, Field(ge=0, le=0.5)]


class Trimmed(RowRule):
    """The mean of each row without its ⌊m·trim⌋ lowest and highest forecasts."""

    method: Literal["trimmed"] = "trimmed"
    trim: Trim = 0.2


class Winsorized(RowRule):
    """The mean of each row with its ⌊m·trim⌋ lowest and highest forecasts moved to the nearest one kept."""

    method: Literal["winsorized"] = "winsorized"
    trim: Trim = 0.2


class Auto(Combination):
    """A blend of methods, shrunk toward the mean as far as validation within the training rows advises."""

    method: Literal["auto"] = "auto"
    inapplicable: ClassVar[tuple[str, ...]] = ("shrink",)
