"""Weights on the simplex that minimise any loss."""

from typing import Any

import pyomo.environ as pyo

from optcomb.models.base.formulation import Bounded, BoundedFormulation
from optcomb.problems import terms
from optcomb.problems.data import Data
from optcomb.problems.weights import WeightProblem
from optcomb.tables.losses import Loss


class MinLoss(Bounded):
    """minimise loss(Fw − y) subject to Σw = 1 and w ≥ 0.

    With debias and the asymmetric loss, it is loss(Fw + intercept − y), and the intercept is free.
    """

    method: str = "min_loss"

    def objective(self, model: Any, data: Data) -> Any:
        return model.sse if Loss(self.loss).squared else model.loss  # The same optimum, without the root.

    def _estimator(self) -> "_MinLossModel":
        return _MinLossModel(self)


class _MinLossModel(BoundedFormulation[MinLoss]):
    def __init__(self, spec: MinLoss) -> None:
        super().__init__(spec)
        self.has_intercept = spec.debias and self.loss.is_asymmetric

    def declare(self, model: Any, problem: WeightProblem) -> None:
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts, bounds=problem.bounds)
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model) == 1)
        model.loss = pyo.Expression(expr=terms.loss(model, problem))
