"""The minimum-variance weights in closed form."""

import numpy as np

from optcomb.kernels.least_squares import affine_weights
from optcomb.models.base.formula import Formula
from optcomb.results.fits import NOT_UNIQUE, Weights
from optcomb.tables.sample import Sample


class VarianceCovariance(Formula):
    """w = S⁻¹1 / 1'S⁻¹1 with S = E'E; where S is singular, the least-squares weights of least norm."""

    method: str = "variance_covariance"

    def thin_rows(self, forecasts: int) -> int:
        return forecasts

    def weigh(self, sample: Sample) -> Weights:
        factor = sample.factor
        found = [affine_weights(one) for one in factor.reshape(-1, *factor.shape[-2:])]
        values = np.reshape([weights for weights, _ in found], (*factor.shape[:-2], -1))
        several = np.reshape([not unique for _, unique in found], (*factor.shape[:-2], 1))
        return Weights(values, concerns={NOT_UNIQUE: np.broadcast_to(several, values.shape)})
