"""Weights for quantile forecasts."""

from typing import Any, ClassVar, Literal

import pyomo.environ as pyo

from optcomb.models import terms
from optcomb.models.base.data import Data
from optcomb.models.base.formulation import Bounded
from optcomb.weighting import Weighting


class Quantile(Bounded):
    """With qₜᵢ(τ) the quantile at level τ of source i in row t, and eₜ(τ) = Σ wᵢqₜᵢ(τ) − yₜ:

    minimise    the mean over t and τ of (1 − τ)·max(e, 0) + τ·max(−e, 0)
    subject to  Σw = 1,   w ≥ 0

    One w serves every level, so the combined quantiles never cross.
    """

    method: str = "quantile"
    loss: Literal["pinball"] = "pinball"
    """The loss of quantile forecasts. There is no other."""

    symbols: ClassVar[str] = "y: actuals.  w: weights."
    inapplicable: ClassVar[tuple[str, ...]] = ("debias",)

    def declare(self, model: Any, problem: Weighting) -> None:
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts, bounds=problem.bounds)
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model) == 1)
        model.loss = pyo.Expression(expr=terms.loss(model, problem))

    def objective(self, model: Any, data: Data) -> Any:
        return model.loss
