"""The base of the weighting methods that are optimisation problems."""

from typing import Any, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import model_validator

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.losses import Loss
from optcomb.models import terms
from optcomb.models.base.origin import Origin, declare_objective, mark_as_scaled, remember_as_built
from optcomb.models.base.spec import Combination
from optcomb.options import Named
from optcomb.tables.names import find, require
from optcomb.tables.sample import Sample, future_rows
from optcomb.tables.table import Table
from optcomb.weighting import Weighting


class Formulation(Combination):
    """A method whose weights are the optimum of a Pyomo model."""

    def build(self, table: Table) -> Any:
        """An unsolved Pyomo ConcreteModel, free to edit. `optcomb.solve(model)` solves and checks it."""
        model = pyo.ConcreteModel(name=self.method)
        self._declare_on(model, table, with_objective=True)
        remember_as_built(model)
        return model

    def block(self, table: Table) -> Any:
        """The same model without its objective, as a Block for a model of your own to hold."""
        block = pyo.Block(concrete=True)
        self._declare_on(block, table, with_objective=False)
        return block

    def _declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        if self.seasons or self.shrink:
            raise InputError(
                "seasons and shrink act on solved weights, so they are no part of one Pyomo model. Leave them "
                "out; for one season's model, pass its rows with table.take(rows)."
            )
        fitted = self.training(table)
        problem = self.problem(fitted.sample)
        self.declare(block, problem)
        if with_objective:
            self.declare_objective(block, problem)
        future = future_rows(table)
        rows = dict(zip(future.time.labels(), future.forecasts[:, fitted.columns], strict=True))
        complete = {label: row for label, row in rows.items() if not np.isnan(row).any()}
        block.future = pyo.Set(initialize=list(complete), doc="Periods with every forecast and no actual yet")
        shift = block.intercept if problem.regression else 0
        combined = {label: terms.dot(row, block.weight.values()) + shift for label, row in complete.items()}
        block.combined_forecast = pyo.Expression(block.future, initialize=combined)
        block.origin = Origin(self, table)

    def follow_edits(self, block: Any, table: Table) -> None:
        if self.loss == "smape" and hasattr(block, "define_term") and (ranges := terms.ranges_beyond_simplex(block)):
            terms.widen_smape(block, self.problem(self.training(table).sample), *ranges)

    def model_of(self, problem: Weighting) -> Any:
        model = pyo.ConcreteModel(name=self.method)
        self.declare(model, problem)
        self.declare_objective(model, problem)
        return model

    def problem(self, sample: Sample) -> Weighting:
        raise NotImplementedError

    def declare(self, block: Any, problem: Weighting) -> None:
        terms.declare_weights(block, problem)
        terms.declare_loss(block, problem)
        mark_as_scaled(block)

    def declare_objective(self, model: Any, problem: Weighting) -> None:
        declare_objective(model, model.sse if problem.loss.squared else model.loss, problem.objective_scale)

    def put(self, block: Any, problem: Weighting, weights: Floats, intercept: float) -> None:
        """Make the block's variables hold this answer."""
        terms.put_weights(block, problem, weights, intercept)


class Bounded(Formulation):
    """Weights that sum to one, each optionally within `bounds = {name: (lower, upper)}`."""

    bounds: Named[tuple[float, float]] | None = None

    @property
    def least_weight(self) -> float:
        return 0.0

    @model_validator(mode="after")
    def _bounds_are_sound(self) -> Self:
        for name, (lower, upper) in (self.bounds or {}).items():
            if not lower <= upper or lower == np.inf or upper == -np.inf:
                raise ValueError(f"bounds.{name}: write [lower, upper] with lower ≤ upper, not [{lower}, {upper}].")
            if lower < self.least_weight:
                raise ValueError(f"bounds.{name}: {self.method} has no negative weights. Use 0, or method erls.")
        if self.bounds and self.shrink:
            raise ValueError("shrink could move weights outside their bounds. Use one or the other.")
        return self

    def require_names_in(self, names: tuple[str, ...]) -> None:
        for name in self.bounds or ():
            require(name, names, "bounds", "forecast")

    def weighting(self, sample: Sample, loss: Loss) -> Weighting:
        lower, upper = np.full(len(sample.names), self.least_weight), np.full(len(sample.names), np.inf)
        for name, (low, high) in (self.bounds or {}).items():
            if found := find(name, sample.names):
                lower[sample.names.index(found)], upper[sample.names.index(found)] = low, high
            elif not low <= 0 <= high:
                raise InputError(f"bounds.{name}: the forecast must have weight, but its column is empty.")
        return Weighting(sample, loss, lower, upper)
