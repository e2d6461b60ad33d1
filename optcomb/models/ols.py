"""Least-squares regression of the actual on the forecasts."""

from typing import Any

import pyomo.environ as pyo

from optcomb.models.base.formulation import Regression, RegressionFormulation
from optcomb.problems import terms
from optcomb.problems.data import Data
from optcomb.problems.weights import WeightProblem
from optcomb.tables.losses import Loss


class OLS(Regression):
    """minimise Σ (intercept + Fₜw − yₜ)²."""

    method: str = "ols"

    def objective(self, model: Any, data: Data) -> Any:
        return model.sse

    def _estimator(self) -> "_OLSModel":
        return _OLSModel(self)


class _OLSModel(RegressionFormulation):
    @property
    def criterion(self) -> Loss:
        return Loss("rmse")

    def declare(self, model: Any, problem: WeightProblem) -> None:
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts)
        model.intercept = pyo.Expression(expr=terms.free_intercept(model, problem))
        model.sse = pyo.Expression(expr=terms.sum_of_squared_errors(model, problem))
        model.loss = pyo.Expression(expr=terms.loss(model, problem))
