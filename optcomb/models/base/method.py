"""The base class for a weighting method of the user's own."""

from typing import Any, ClassVar

import pyomo.environ as pyo

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError
from optcomb.models.base.formulation import Bounded, BoundedFormulation
from optcomb.problems import terms
from optcomb.problems.data import Data
from optcomb.problems.weights import WeightProblem
from optcomb.tables.losses import Loss


class Method(Bounded):
    """Derive a weighting method of your own from this, and give it:

    - a name, as `method: str = "minimax"`, and any options as further typed fields;
    - `objective(model, data)`, which returns the Pyomo expression to minimise;
    - if it needs them, variables and constraints, added in `constraints(model, data)`.

    The model already has `weight[f]` for f in `forecasts`, not below `least_weight`, and `sum_to_one`.
    """

    has_intercept: ClassVar[bool] = False
    """True gives the model a free `intercept`, which is added to the combined forecast."""
    _settable: ClassVar[tuple[str, ...]] = ("least_weight", "has_intercept")
    _is_blank: ClassVar[bool] = True

    def objective(self, model: Any, data: Data) -> Any:
        raise InputError(f"{type(self).__name__} has no objective. Add a method objective(self, model, data).")

    def _estimator(self) -> "_UserFormulation":
        return _UserFormulation(self)


class _UserFormulation(BoundedFormulation[Method]):
    has_custom_objective = True

    @property
    def criterion(self) -> Loss:
        return Loss("rmse")  # The model holds no loss; this one only gives the errors' scale.

    def declare(self, model: Any, problem: WeightProblem) -> None:
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts, bounds=problem.bounds)
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model) == 1)
        if self.spec.has_intercept:
            model.intercept = pyo.Expression(expr=terms.free_intercept(model, problem))

    def put(self, block: Any, problem: WeightProblem, weights: Floats, intercept: float) -> None:
        terms.put_weights(block, problem, weights, intercept)
