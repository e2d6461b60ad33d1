"""Restricted least squares: `erls` and `nerls`."""

from typing import Literal

import numpy as np

from optcomb.losses import Loss
from optcomb.models.base.formulation import Bounded
from optcomb.tables.sample import Sample
from optcomb.weighting import Weighting


class ERLS(Bounded):
    """minimise ‖Ew‖² subject to Σw = 1. Weights may be negative."""

    method: Literal["erls"] = "erls"

    @property
    def least_weight(self) -> float:
        return -np.inf

    def problem(self, sample: Sample) -> Weighting:
        return self.weighting(sample, self.measure if self.measure.squared else Loss("rmse"))


class NERLS(Bounded):
    """minimise ‖Ew‖² subject to Σw = 1 and w ≥ 0."""

    method: Literal["nerls"] = "nerls"

    def problem(self, sample: Sample) -> Weighting:
        return self.weighting(sample, self.measure if self.measure.squared else Loss("rmse"))
