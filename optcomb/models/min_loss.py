"""Weights on the simplex that minimise any loss."""

from typing import Literal

from optcomb.models.base.formulation import Bounded
from optcomb.tables.sample import Sample
from optcomb.weighting import Weighting


class MinLoss(Bounded):
    """minimise loss(Fw − y) subject to Σw = 1 and w ≥ 0."""

    method: Literal["min_loss"] = "min_loss"

    def problem(self, sample: Sample) -> Weighting:
        return self.weighting(sample, self.measure)
