"""Weights by inverse loss."""

from optcomb.models.base.fit import Weights
from optcomb.models.base.formula import Formula, inverse_shares
from optcomb.tables.sample import Sample


class InverseLoss(Formula):
    """w ∝ 1/loss."""

    method: str = "inverse_loss"

    @property
    def sequential(self) -> bool:
        return self.measure.squared

    def weigh(self, sample: Sample) -> Weights:
        return Weights(inverse_shares(self.measure.of_each(sample)))
