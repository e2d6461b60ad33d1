"""The model of which forecasts to buy."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters
from typing_extensions import TypeIs

from optcomb.algorithms.expanding import purchases as growing
from optcomb.algorithms.selection.batch import cheapest_weights, purchase_fields
from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.kernels.compiling import jit_in_use
from optcomb.models.base.modelled import own_constraints
from optcomb.models.base.spec import Spec
from optcomb.problems import terms
from optcomb.problems.data import Data
from optcomb.problems.provenance import models_differ
from optcomb.problems.standard_form.expressions import put
from optcomb.problems.weights import WeightProblem, purchase_of, with_purchase
from optcomb.purchase import decision, report, summary
from optcomb.purchase.options import Priced
from optcomb.purchase.out_of_sample import held_out_savings, validated_fit, with_savings
from optcomb.purchase.panel import Panel, for_sharing
from optcomb.purchase.purchase_model import declare_budgets, declare_purchase, declare_use
from optcomb.purchase.shared_model import SharedModel
from optcomb.purchase.shared_solving import NO_MODEL
from optcomb.purchase.shortfall import Least, shortfall
from optcomb.results.document import Chart, Section
from optcomb.results.fits import Fit, Weights
from optcomb.results.records import Costs, LossValue
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample
from optcomb.tables.table import Table


class Cost(Priced):
    """With uᵢ = 1 if forecast i is bought at price pᵢ, and L the loss of the combination:

    minimise    total = input + g(L),   input = combination_cost + Σ pᵢuᵢ + the bundles used
    subject to  Σw = 1,   min_weight·uᵢ ≤ wᵢ ≤ uᵢ,   Σu ≤ max_forecasts
                total ≤ budget,   input ≤ input_budget
                L ≤ the best single forecast's loss     (beat_best)

    With purchase = "shared" each series s has weights wₛᵢ ≤ zₛᵢ ≤ uᵢ of its own, input gains the fees Σ qᵢzₛᵢ, and
    g(L) becomes Σ vₛ·g(Lₛ). The prices, budgets and rules count once for the whole.
    """

    method: str = "cost"

    def declare(self, model: Any, problem: WeightProblem) -> None:
        purchase = purchase_of(problem)
        if purchase.custom is not None:
            raise InputError(terms.NO_ALGEBRA)
        model.forecasts = pyo.Set(initialize=problem.sample.names)
        model.weight = pyo.Var(model.forecasts, bounds=problem.bounds)
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model) == 1)
        model.loss = pyo.Expression(expr=terms.loss(model, problem))
        model.input_cost = pyo.Expression(expr=declare_purchase(model, purchase))
        declare_use(model, model.use, purchase.min_weight)
        model.error_cost = pyo.Expression(expr=terms.cost_of_loss(model, problem, purchase.linear, purchase.quadratic))
        declare_budgets(model, purchase)
        if purchase.max_loss < np.inf:
            model.beat_best = pyo.Constraint(expr=terms.loss_at_most(model, problem, purchase.max_loss))

    def declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        if self.validate:
            raise InputError(NO_MODEL)
        if not self.shares_purchase:
            return super().declare_on(block, table, with_objective)
        self.require_rates()
        if self.debias:
            raise InputError("debias acts on solved weights, so it is no part of the Pyomo model. Leave it out.")
        panel = Panel.of(self, for_sharing(self, table))
        SharedModel(panel, panel.buyer(SolverSettings()).costs).declare(block, with_objective)
        return None

    def follow_edits(self, block: Any, table: Table) -> None:
        if not self.shares_purchase:
            super().follow_edits(block, table)

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        if self.validate:
            fit = validated_fit(self, self.problem(sample), settings, repeated)
        else:
            fit = super().estimate(sample, settings, repeated, progress)
            fit = fit if repeated and self.current is None else with_savings(self, fit, self.refilled(sample), settings)
        return replace(fit, warnings=(*fit.warnings, *self.fill_warnings(sample)))

    def estimate_quickly(self, sample: Sample, settings: SolverSettings) -> Fit:
        return (
            self.estimate(sample, settings, True, silent)
            if self.validate
            else super().estimate_quickly(sample, settings)
        )

    def objective(self, model: Any, data: Data) -> Any:
        return model.total_cost

    def model_of(self, problem: WeightProblem) -> Any:
        """Frontiers minimise the loss alone, and the search for the smallest input budget the input cost alone."""
        model, goal = super().model_of(problem), purchase_of(problem).goal
        if goal != "total":
            part = model.input_cost if goal == "input" else model.sse if problem.loss.squared else model.loss
            model.objective.set_value(part * (1 / pyo.value(model.objective_unit)))
        return model

    def put(self, block: Any, problem: WeightProblem, weights: Floats, intercept: float) -> None:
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
            spent = purchase.spent_on(weights) if fit.bought is None else purchase.input_cost(fit.bought)
            return Costs.of(spent, purchase.error_cost(fit.details.get("validated_loss", problem.loss_of(weights))))
        terms.put_loss(fit.block, problem, weights)
        return Costs.of(float(pyo.value(fit.block.input_cost)), float(pyo.value(fit.block.error_cost)))

    def cost_at(self, sample: Sample, bought: tuple[str, ...], loss: float) -> Costs:
        purchase = purchase_of(self.problem(sample))
        return Costs.of(purchase.input_cost(np.isin(sample.names, bought)), purchase.error_cost(loss))

    def result_fields(self, fit: Fit) -> dict[str, Any]:
        problem, weights = fit.weighting, fit.outcome.weights
        assert problem is not None and weights is not None
        bought = purchase_of(problem).bought(weights) if fit.bought is None else fit.bought
        if fit.block is not None:
            bought = np.array([variable.value > 0.5 for variable in fit.block.use.values()])
        return {
            "loss": LossValue(name=problem.loss.name, value=problem.loss_of(weights)),
            "cost": self.costs(fit),
            "bought": tuple(name for name, flag in zip(problem.sample.names, bought, strict=True) if flag),
            **super().result_fields(fit),
        }

    @property
    def _searched_in_bulk(self) -> bool:
        return self.criterion.convex and self.rates is not None and not (self.has_custom_formulation() or self.validate)

    @property
    def stacked_when_large(self) -> bool:
        return self._searched_in_bulk and self.current is None

    @property
    def sequential(self) -> bool:
        return self.stacked_when_large and jit_in_use() and self.loss in ("rmse", "mse")

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        if not (self._searched_in_bulk and jit_in_use() and settings.name in ("auto", "activeset")):
            return super().weigh_growing(sample, periods, ends, settings)
        if self.criterion.squared:
            return Weights(growing.under_squared_loss(self, sample, periods, ends))
        return Weights(growing.under_linear_loss(self, sample, periods, ends, settings.time_limit))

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
        if self.validate:
            panel = Panel.of_one(self, problem.sample)
            return summary.diagnosis(panel, panel.buyer(settings))
        if self._algebra_reads(problem, budget=_other(self.budget), input_budget=_other(self.input_budget)):
            return {"message": f"Infeasible. The constraints of {self.method} move with the budget, so sweep that."}

        def least(goal: str, **limits: float) -> Least:
            outcome = self.solve_problem(with_purchase(problem, goal=goal, **limits), settings).outcome
            return Least(outcome.objective, outcome.status in ("optimal", "infeasible"))

        return shortfall(self, least)

    def tested(self, result: Result, sample: Sample, test: Table, settings: SolverSettings) -> Result:
        total = result.test["cost"]["total"] if result.test and "cost" in result.test else None
        if total is None or not result.details.get("savings"):
            return result
        return result.with_(details=result.details | {"holdout": held_out_savings(self, total, sample, test, settings)})

    def refits_quickly(self, result: Result) -> bool:
        return False

    def _algebra_reads(self, problem: WeightProblem, **changes: Any) -> bool:
        """Whether a subclass's hooks write another model when these options change."""
        if not self.has_custom_formulation():
            return False
        return models_differ(self.model_of(problem), self.model_copy(update=changes).model_of(problem))

    def constrains_prices(self, problem: WeightProblem) -> bool:
        """Whether a subclass's constraints hold a price, if only through `input_cost`."""
        rows = own_constraints(self.model_of(problem)) if self.has_custom_formulation() else []
        held = {part.parent_component().local_name for row in rows for part in identify_mutable_parameters(row.expr)}
        dearer = {name: _other(price) for name, price in self.prices.items()}
        return "price" in held or self._algebra_reads(problem, prices=dearer, default_price=_other(self.default_price))

    @classmethod
    def headline(cls, result: Result) -> str:
        return decision.headline(result)

    @classmethod
    def lead(cls, result: Result) -> list[str]:
        return decision.lead(result)

    @classmethod
    def charts(cls, result: Result, table: Table | None) -> list[Chart]:
        return [] if "paid" in result.details else super().charts(result, table)

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        return [*report.sections(result), *([] if "paid" in result.details else super().sections(result))]


def _other(amount: float | None) -> float | None:
    return None if amount is None else 2 * amount + 1


def is_priced(spec: Spec) -> TypeIs[Cost]:
    return getattr(spec, "priced", False)
