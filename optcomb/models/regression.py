"""Unrestricted regressions of the actual on the forecasts: `ols` and `lad`."""

from collections.abc import Callable
from typing import ClassVar, Literal

import numpy as np

from optcomb.losses import Loss, LossName
from optcomb.models.base.formulation import Formulation
from optcomb.tables.sample import Sample
from optcomb.weighting import Weighting


class Regression(Formulation):
    needs_actuals: ClassVar[bool] = True
    criterion: ClassVar[LossName]

    def least_rows(self, forecasts: int) -> int:
        return 2

    def problem(self, sample: Sample) -> Weighting:
        unbounded = np.full(len(sample.names), np.inf)
        return Weighting(sample, Loss(self.criterion), -unbounded, unbounded, regression=True)


class OLS(Regression):
    """minimise Σ (intercept + Fₜw − yₜ)²."""

    method: Literal["ols"] = "ols"
    criterion: ClassVar[LossName] = "rmse"


class LAD(Regression):
    """minimise mean |intercept + Fₜw − yₜ|."""

    method: Literal["lad"] = "lad"
    loss: LossName | Callable[..., float] = "mae"
    criterion: ClassVar[LossName] = "mae"
