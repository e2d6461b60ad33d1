"""The model of which forecasts to buy."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters
from typing_extensions import TypeIs

from optcomb.arrays import Floats, by_name
from optcomb.compiling import in_large_job
from optcomb.document import Section
from optcomb.errors import InputError
from optcomb.models import terms
from optcomb.models.base.data import Data
from optcomb.models.base.fit import Fit, Weights
from optcomb.models.base.modelled import own_constraints
from optcomb.models.base.origin import models_differ
from optcomb.models.base.spec import Spec
from optcomb.models.cost import report
from optcomb.models.cost.options import Priced
from optcomb.models.cost.shortfall import Least, shortfall
from optcomb.models.cost.stacks import cheapest_weights, purchase_fields
from optcomb.programs.expressions import put
from optcomb.records import Costs, LossValue
from optcomb.results import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample
from optcomb.weighting import Purchase, Weighting, purchase_of, with_purchase


class Cost(Priced):
    """With uᵢ = 1 if forecast i is bought at price pᵢ, and L the loss of the combination:

    minimise    total = input + g(L),   input = combination_cost + Σ pᵢuᵢ + the bundles used
    subject to  Σw = 1,   min_weight·uᵢ ≤ wᵢ ≤ uᵢ,   Σu ≤ max_forecasts
                total ≤ budget,   input ≤ input_budget
                L ≤ the best single forecast's loss     (beat_best)
    """

    method: str = "cost"

    def declare(self, model: Any, problem: Weighting) -> None:
        purchase = purchase_of(problem)
        if purchase.custom is not None:
            raise InputError(terms.NO_ALGEBRA)
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts, bounds=problem.bounds)
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model) == 1)
        model.loss = pyo.Expression(expr=terms.loss(model, problem))
        _declare_purchase(model, purchase)
        _declare_rules(model, purchase)
        model.input_cost = pyo.Expression(
            expr=purchase.fixed_cost
            + sum(model.price[f] * model.use[f] for f in model.forecasts)
            + sum(model.bundle_price[b] * model.subscribe[b] for b in model.bundles)
        )
        model.error_cost = pyo.Expression(expr=terms.cost_of_loss(model, problem, purchase.linear, purchase.quadratic))
        model.total_cost = pyo.Expression(expr=model.input_cost + model.error_cost)
        if purchase.budget < np.inf:
            model.budget = pyo.Constraint(expr=pyo.inequality(None, model.total_cost, purchase.budget))
        if purchase.input_budget < np.inf:
            model.input_budget = pyo.Constraint(expr=pyo.inequality(None, model.input_cost, purchase.input_budget))
        if purchase.max_loss < np.inf:
            model.beat_best = pyo.Constraint(expr=terms.loss_at_most(model, problem, purchase.max_loss))

    def objective(self, model: Any, data: Data) -> Any:
        return model.total_cost

    def model_of(self, problem: Weighting) -> Any:
        """Frontiers minimise the loss alone, and the search for the smallest input budget the input cost alone."""
        model, goal = super().model_of(problem), purchase_of(problem).goal
        if goal != "total":
            part = model.input_cost if goal == "input" else model.sse if problem.loss.squared else model.loss
            model.objective.set_value(part * (1 / pyo.value(model.objective_unit)))
        return model

    def put(self, block: Any, problem: Weighting, weights: Floats, intercept: float) -> None:
        super().put(block, problem, weights, intercept)
        purchase = purchase_of(problem)
        put(block.use, purchase.bought(weights))
        put(block.subscribe, purchase.bundles_paid(purchase.bought(weights)))

    def costs(self, fit: Fit) -> Costs:
        """Of a fit with weights. Where the model says more than the arrays do, its own prices count."""
        problem, weights = fit.weighting, fit.outcome.weights
        assert problem is not None and weights is not None
        if fit.block is None:
            purchase = purchase_of(problem)
            return Costs.of(purchase.spent_on(weights), purchase.error_cost(problem.loss_of(weights)))
        terms.put_loss(fit.block, problem, weights)
        return Costs.of(float(pyo.value(fit.block.input_cost)), float(pyo.value(fit.block.error_cost)))

    def cost_at(self, sample: Sample, bought: tuple[str, ...], loss: float) -> Costs:
        purchase = purchase_of(self.problem(sample))
        return Costs.of(purchase.input_cost(np.isin(sample.names, bought)), purchase.error_cost(loss))

    def result_fields(self, fit: Fit) -> dict[str, Any]:
        problem, weights = fit.weighting, fit.outcome.weights
        assert problem is not None and weights is not None
        bought = purchase_of(problem).bought(weights)
        if fit.block is not None:
            bought = np.array([variable.value > 0.5 for variable in fit.block.use.values()])
        return {
            "loss": LossValue(name=problem.loss.name, value=problem.loss_of(weights)),
            "cost": self.costs(fit),
            "bought": tuple(name for name, flag in zip(problem.sample.names, bought, strict=True) if flag),
            **super().result_fields(fit),
        }

    @property
    def stacked_when_large(self) -> bool:
        return self.criterion.convex and self.rates is not None and not self.has_own_algebra()

    @property
    def sequential(self) -> bool:
        return self.stacked_when_large and in_large_job() and self.loss in ("rmse", "mse")

    def weigh_stack(self, stack: Sample) -> Weights:
        return cheapest_weights(self.problem, stack)

    def stacked_fields(self, figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats) -> dict[str, Any]:
        return purchase_fields(self.problem(Sample(names, np.ones((1, len(names))), np.ones(1))), figures, weights)

    def stacked_columns(self, figures: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
        spent, error = figures["input_cost"], figures["error_cost"]
        bought = [", ".join(compress(names, own)) for own in figures["bought"].tolist()]
        costs = {"total_cost": spent + error, "input_cost": spent, "error_cost": error}
        return costs | {"loss_value": figures["fitted_loss"], "bought": bought}

    def diagnosis(self, fit: Fit, settings: SolverSettings) -> dict[str, Any]:
        problem = fit.weighting
        if problem is None or self.has_own_objective():
            return {}
        if self._algebra_reads(problem, budget=_other(self.budget), input_budget=_other(self.input_budget)):
            return {"message": f"Infeasible. The constraints of {self.method} move with the budget, so sweep that."}

        def least(goal: str, **limits: float) -> Least:
            outcome = self.solve_problem(with_purchase(problem, goal=goal, **limits), settings).outcome
            return Least(outcome.objective, outcome.status in ("optimal", "infeasible"))

        return shortfall(self, least)

    def refits_quickly(self, result: Result) -> bool:
        return False

    def _algebra_reads(self, problem: Weighting, **changes: Any) -> bool:
        """Whether a subclass's hooks write another model when these options change."""
        if not self.has_own_algebra():
            return False
        return models_differ(self.model_of(problem), self.model_copy(update=changes).model_of(problem))

    def constrains_prices(self, problem: Weighting) -> bool:
        """Whether a subclass's constraints hold a price, if only through `input_cost`."""
        rows = own_constraints(self.model_of(problem)) if self.has_own_algebra() else []
        held = {part.parent_component().local_name for row in rows for part in identify_mutable_parameters(row.expr)}
        dearer = {name: _other(price) for name, price in self.prices.items()}
        return "price" in held or self._algebra_reads(problem, prices=dearer, default_price=_other(self.default_price))

    @classmethod
    def headline(cls, result: Result) -> str:
        return report.headline(result)

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        return [*super().sections(result), *report.sections(result)]


def _other(amount: float | None) -> float | None:
    return None if amount is None else 2 * amount + 1


def is_priced(spec: Spec) -> TypeIs[Cost]:
    return getattr(spec, "priced", False)


def _declare_purchase(model: Any, purchase: Purchase) -> None:
    """wᵢ ≤ uᵢ, and uᵢ ≤ the subscription to its bundle."""
    bundles = purchase.bundle_names
    model.bundles = pyo.Set(initialize=bundles)
    model.price = pyo.Param(model.forecasts, mutable=True, initialize=by_name(list(model.forecasts), purchase.prices))
    model.bundle_price = pyo.Param(model.bundles, mutable=True, initialize=by_name(bundles, purchase.bundle_prices))
    model.use = pyo.Var(model.forecasts, domain=pyo.Binary)
    model.subscribe = pyo.Var(model.bundles, domain=pyo.Binary)
    model.weight_needs_use, model.use_needs_bundle = pyo.Constraint(model.forecasts), pyo.Constraint(model.forecasts)
    for f, bundle in zip(model.forecasts, purchase.bundle_of.tolist(), strict=True):
        model.weight_needs_use[f] = model.weight[f] <= model.use[f]
        if bundle >= 0:
            model.use_needs_bundle[f] = model.use[f] <= model.subscribe[bundles[bundle]]


def _declare_rules(model: Any, purchase: Purchase) -> None:
    names, settled = list(model.forecasts), purchase.must_use | purchase.never_use
    for column in np.flatnonzero(settled):
        model.use[names[column]].fix(int(not purchase.never_use[column]))
    for number, bundle in enumerate(model.bundles):
        members = purchase.bundle_of == number
        if settled[members].all():
            model.subscribe[bundle].fix(int(purchase.must_use[members].any()))
    if purchase.min_weight:
        model.min_weight = pyo.Constraint(model.forecasts)
        for f in names:
            model.min_weight[f] = model.weight[f] >= purchase.min_weight * model.use[f]
    if purchase.too_dear:
        model.not_all_of = pyo.ConstraintList()
        for chosen in purchase.too_dear:
            model.not_all_of.add(sum(model.use[names[column]] for column in chosen) <= len(chosen) - 1)
    if purchase.max_forecasts < len(names):
        model.max_forecasts = pyo.Constraint(expr=sum(model.use[f] for f in names) <= purchase.max_forecasts)
