"""The base of the weighting methods that are optimisation problems."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import model_validator
from pyomo.core.expr.visitor import identify_variables

from optcomb.algorithms.convex.least_absolute import least_absolute
from optcomb.algorithms.convex.linear_batch import least_absolute_weights, linear_fields
from optcomb.algorithms.convex.squared_batch import least_squares_weights, squared_fields
from optcomb.algorithms.expanding.weights import by_few_rows, by_moments
from optcomb.algorithms.selection.ties import split_duplicates
from optcomb.checking.tolerances import PROVED
from optcomb.core import clock
from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.core.names import find, require
from optcomb.core.options import Named
from optcomb.core.progress import Progress, silent
from optcomb.kernels.compiling import jit_in_use
from optcomb.models.base.combination import Combination
from optcomb.models.base.modelled import Modelled, UserModel, own_constraints, own_values
from optcomb.problems import terms
from optcomb.problems import terms_smape as smape
from optcomb.problems.data import Data
from optcomb.problems.limits import binding_at, binding_in_model, lagrange_of
from optcomb.problems.standard_form.components import sums_to_one
from optcomb.problems.standard_form.expressions import dot
from optcomb.problems.weights import WeightProblem, can_sum_to_one
from optcomb.results.fits import Fit, Weights
from optcomb.results.outcome import Outcome
from optcomb.results.result import Result
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import plan
from optcomb.solvers.run import optimise
from optcomb.solvers.verify.proof import BY_CONDITIONS
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample, future_rows
from optcomb.tables.table import Table

if TYPE_CHECKING:  # A caller may pass a list.
    _Limits = Sequence[float]
else:
    _Limits = tuple[float, float]


class Formulation(Modelled, Combination):
    """A method whose weights are the optimum of a Pyomo model."""

    @property
    def criterion(self) -> Loss:
        """The loss that the model holds. It need not be the one that is reported."""
        return self.measure

    def problem(self, sample: Sample) -> WeightProblem:
        """The same problem as arrays."""
        raise NotImplementedError

    def declare(self, model: Any, problem: WeightProblem) -> None:
        """The method's variables and constraints."""
        raise NotImplementedError

    def put(self, block: Any, problem: WeightProblem, weights: Floats, intercept: float) -> None:
        """Make the block's variables hold this answer."""
        terms.put_weights(block, problem, weights, intercept)
        terms.put_errors(block, problem, weights, intercept)

    def model_of(self, problem: WeightProblem) -> Any:
        model = pyo.ConcreteModel(name=self.method)
        self._declare_whole(model, problem, with_objective=True)
        return model

    def declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        self.refuse_by_horizon("A Pyomo model")
        if self.seasons or self.shrink or self.debias:
            raise InputError(
                "seasons, shrink and debias act on solved weights, so they are no part of one Pyomo model. Leave them "
                "out; for one season's model, pass its rows with table.take(rows)."
            )
        fitted = self.training(table)
        self._declare_whole(block, self.problem(fitted.sample), with_objective)
        future = future_rows(table)
        # Of several origins for one period, the latest comes last and so stands.
        rows = dict(zip(future.time.labels(), future.forecasts[:, fitted.columns], strict=True))
        complete = {label: row for label, row in rows.items() if not np.isnan(row).any()}
        block.future = pyo.Set(initialize=list(complete), doc="Periods with every forecast and no actual yet")
        shift = getattr(block, "intercept", 0)
        combined = {label: dot(row, block.weight.values()) + shift for label, row in complete.items()}
        block.combined_forecast = pyo.Expression(block.future, initialize=combined)

    def _declare_whole(self, block: Any, problem: WeightProblem, with_objective: bool) -> None:
        self.declare(block, problem)
        self.complete(block, data := Data(block, problem.sample), problem.objective_scale if with_objective else None)
        _require_level(block, problem.sample.residuals)
        if problem.loss.rule == "smape":
            smape.follow_weights(block, problem)
        counted = self.priced or "importance" in vars(data) or not self.has_own_objective() or _uses_loss(block)
        if self.discount not in (None, 1) and not counted:
            raise InputError(
                f"discount does not apply to {self.method}, which never uses data.importance. Leave it out."
            )

    def follow_edits(self, block: Any, table: Table) -> None:
        _require_level(block, table.residuals)
        if self.criterion.rule == "smape" and smape.leaves_simplex(block):
            smape.follow_weights(block, self.problem(self.training(table).sample))

    def thin_rows(self, forecasts: int) -> int:
        return forecasts

    def for_solvers(self, weighting: WeightProblem, held: UserModel | None = None, **fields: Any) -> Problem:
        return Problem.of(self, weighting, **self.problem_state(held), **fields)

    def require_solver_for(self, sample: Sample, settings: SolverSettings) -> None:
        self.require_fit_for(sample)
        plan(self.for_solvers(self.problem(sample)), settings)

    def solve_problem(
        self,
        weighting: WeightProblem,
        settings: SolverSettings,
        repeated: bool = True,
        progress: Progress = silent,
        held: UserModel | None = None,
    ) -> Fit:
        problem = self.for_solvers(weighting, held, repeated=repeated, progress=progress)
        if problem.has_function and self.has_custom_formulation():
            raise InputError(
                f"{self.method} is a Pyomo model, which cannot hold a Python function as its loss or error_cost. "
                "Write that as its objective."
            )
        outcome = optimise(problem, settings)
        fit = Fit(outcome, weighting, {"edited": True} if held and held.edited else {})
        if outcome.weights is None:
            return fit
        if problem.edited:
            return replace(fit, details=fit.details | own_values(problem.block), block=problem.block)
        if held:
            self.put(held.block, weighting, outcome.weights, outcome.intercept)
        return fit

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        return self.solve_problem(self.problem(sample), settings, repeated, progress)

    def estimate_quickly(self, sample: Sample, settings: SolverSettings) -> Fit:
        """A linear loss needs no model, and its dual proves it."""
        weighting = self.problem(sample)
        plain = settings.name == "auto" and weighting.loss.linear and not (self.priced or self.has_custom_formulation())
        if plain and (weighting.regression or can_sum_to_one(weighting.lower, weighting.upper)):
            with clock.limit(settings.time_limit):
                found = least_absolute(weighting, weighting.lower, weighting.upper)
            if found.loss - found.bound <= weighting.tolerance(found.loss, PROVED):
                weights = split_duplicates(weighting, found.weights, weighting.allows)
                return Fit(Outcome("optimal", weights=weights, intercept=float(found.intercept)))
        return self.solve_problem(weighting, settings)

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        if not (self.priced or self.has_custom_formulation()):
            problem = self.problem(sample.take(slice(ends[0])))
            if problem.loss.linear and settings.name in ("auto", "activeset") and jit_in_use():
                limits = None if problem.regression else (problem.lower, problem.upper)
                return by_few_rows(self, problem.loss, sample, periods, ends, limits)
            if problem.loss.squared:
                return by_moments(self, sample, periods, ends, settings)
        return super().weigh_growing(sample, periods, ends, settings)

    def result_fields(self, fit: Fit) -> dict[str, Any]:
        outcome, weighting = fit.outcome, fit.weighting
        assert weighting is not None and outcome.weights is not None
        fields: dict[str, Any] = {}
        if outcome.multipliers:
            lagrange = lagrange_of(outcome, weighting)
            fields["lagrange"] = (
                lagrange.model_copy(update={"dof": None}) if self.has_custom_formulation() else lagrange
            )
        if fit.block is not None:
            fields["binding"] = binding_in_model(fit.block)
        elif outcome.objective is not None and not weighting.regression:
            fields["binding"] = binding_at(
                weighting, outcome.weights, weighting.loss_of(outcome.weights) if weighting.purchase else 0.0
            )
        return fields

    def refits_quickly(self, result: Result) -> bool:
        if self.has_custom_formulation():
            return result.check is not None and result.check.proof == BY_CONDITIONS
        return self.criterion.convex


def _require_level(block: Any, residuals: bool) -> None:
    if residuals and not sums_to_one(block):
        raise InputError(
            "Weights that need not sum to one need the actuals, not residuals alone. Give a table of fitted values "
            "and actuals."
        )


def _uses_loss(block: Any) -> bool:
    """Whether the user's algebra holds the built-in loss, which is discounted already."""
    expressions = [block.goal, *own_constraints(block)]
    used = {part.parent_component().local_name for one in expressions for part in identify_variables(one.expr)}
    return bool(used & set(block._scaled_variables) - {"weight", "excess", "scaled_bias"})


class Bounded(Formulation):
    """Weights that sum to one, each optionally within `bounds = {name: (lower, upper)}`."""

    bounds: Named[_Limits] | None = None
    """The least and the greatest weight, by forecast."""

    least_weight: ClassVar[float] = 0.0
    settable: ClassVar[tuple[str, ...]] = ("least_weight",)

    @model_validator(mode="after")
    def _bounds_are_sound(self) -> Self:
        for name, (lower, upper) in (self.bounds or {}).items():
            if not lower <= upper or lower == np.inf or upper == -np.inf:
                raise ValueError(f"bounds.{name}: write [lower, upper] with lower ≤ upper, not [{lower}, {upper}].")
            if lower < self.least_weight and self.least_weight:
                raise ValueError(f"bounds.{name}: {self.method} has no weights below {self.least_weight:g}. Raise it.")
            if lower < self.least_weight:
                raise ValueError(f"bounds.{name}: {self.method} has no negative weights. Use 0, or method erls.")
        if self.bounds and self.shrink:
            raise ValueError("shrink could move weights outside their bounds. Use one or the other.")
        return self

    @property
    def names_forecasts(self) -> bool:
        return bool(self.bounds) or self.priced

    @property
    def stacked(self) -> bool:
        return self.criterion.squared and not (self.names_forecasts or self.has_custom_formulation())

    @property
    def sequential(self) -> bool:
        return self.criterion.squared and not self.has_custom_formulation()

    @property
    def stacked_when_large(self) -> bool:
        return self.criterion.linear and not (self.names_forecasts or self.has_custom_formulation())

    def weigh_stack(self, stack: Sample) -> Weights:
        if self.criterion.linear:
            return least_absolute_weights(stack, self.criterion, regression=False)
        return least_squares_weights(stack, free=self.least_weight < 0)

    def stacked_fields(self, figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats) -> dict[str, Any]:
        if self.criterion.linear:
            return linear_fields(figures, names, weights)
        return squared_fields(figures, names, weights, free=self.least_weight < 0)

    def require_names_in(self, names: tuple[str, ...]) -> None:
        for name in self.bounds or ():
            require(name, names, "bounds", "forecast")

    def problem(self, sample: Sample) -> WeightProblem:
        lower, upper = np.full(len(sample.names), float(self.least_weight)), np.full(len(sample.names), np.inf)
        for name, (low, high) in (self.bounds or {}).items():
            if found := find(name, sample.names):
                lower[sample.names.index(found)], upper[sample.names.index(found)] = low, high
            elif not low <= 0 <= high:
                raise InputError(f"bounds.{name}: the forecast must have weight, but its column is empty.")
        return WeightProblem(sample, self.criterion, lower, upper)


class Regression(Formulation):
    """Free weights and an intercept."""

    needs_actuals: ClassVar[bool] = True

    @property
    def stacked_when_large(self) -> bool:
        return self.criterion.linear and not self.has_custom_formulation()

    def weigh_stack(self, stack: Sample) -> Weights:
        return least_absolute_weights(stack, self.criterion, regression=True)

    def stacked_fields(self, figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats) -> dict[str, Any]:
        return linear_fields(figures, names, weights)

    def least_rows(self, forecasts: int) -> int:
        return 2

    def problem(self, sample: Sample) -> WeightProblem:
        unbounded = np.full(len(sample.names), np.inf)
        return WeightProblem(sample, self.criterion, -unbounded, unbounded, regression=True)
