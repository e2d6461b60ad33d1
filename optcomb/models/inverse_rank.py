"""Weights by inverse rank."""

import numpy as np

from optcomb.models.base.formula import Formula, shares
from optcomb.results.fits import Weights
from optcomb.tables.sample import Sample


class InverseRank(Formula):
    """w ∝ 1/rank of Σe²; ties share the mean rank."""

    method: str = "inverse_rank"

    def weigh(self, sample: Sample) -> Weights:
        own, other = sample.squared_errors[..., :, None], sample.squared_errors[..., None, :]
        tied = np.abs(own - other) <= 1e-12 * np.maximum(own, other)
        ranks = ((other < own) & ~tied).sum(axis=-1) + (tied.sum(axis=-1) + 1) / 2
        perfect = sample.squared_errors == 0
        return Weights(shares(np.where(perfect.any(axis=-1, keepdims=True), perfect, 1 / ranks)))
