"""Least squares with weights of any sign that sum to one."""

import math
from typing import Any, ClassVar

import pyomo.environ as pyo

from optcomb.models.base.formulation import Bounded, BoundedFormulation
from optcomb.problems import terms
from optcomb.problems.data import Data
from optcomb.problems.weights import WeightProblem
from optcomb.tables.losses import Loss


class ERLS(Bounded):
    """minimise ‖Ew‖² subject to Σw = 1. Weights may be negative."""

    method: str = "erls"

    least_weight: ClassVar[float] = -math.inf

    def objective(self, model: Any, data: Data) -> Any:
        return model.sse

    def _estimator(self) -> "_ERLSModel":
        return _ERLSModel(self)


class _ERLSModel(BoundedFormulation[ERLS]):
    @property
    def criterion(self) -> Loss:
        return self.loss.or_squared

    def declare(self, model: Any, problem: WeightProblem) -> None:
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts, bounds=problem.bounds)  # free, or within the user's bounds
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model) == 1)
        model.sse = pyo.Expression(expr=terms.sum_of_squared_errors(model, problem))
        model.loss = pyo.Expression(expr=terms.loss(model, problem))
