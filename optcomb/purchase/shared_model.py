"""One purchase for many series: a block for each series, under binaries that they share.

minimise    combination_cost + Σᵢ pᵢuᵢ + the bundles used + Σₛᵢ qᵢzₛᵢ + Σₛ vₛ·g(Lₛ)
subject to  Σᵢ wₛᵢ = 1,   min_weight·zₛᵢ ≤ wₛᵢ ≤ zₛᵢ ≤ uᵢ,   and the budgets and rules, once for the whole
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.portfolio.cells import Cell
from optcomb.algorithms.portfolio.costs import SeriesCosts
from optcomb.core import clock
from optcomb.core.arrays import Floats, Mask, by_name
from optcomb.core.errors import InputError
from optcomb.problems import terms
from optcomb.problems.provenance import declare_objective, mark_as_scaled
from optcomb.problems.standard_form.expressions import put
from optcomb.problems.weights import WeightProblem
from optcomb.purchase.panel import Panel
from optcomb.purchase.purchase_model import declare_budgets, declare_purchase, declare_use


class SharedModel:
    def __init__(self, panel: Panel, costs: SeriesCosts) -> None:
        self.panel, self.costs, self.purchase, self.loss = panel, costs, costs.purchase, costs.rules.loss

    def declare(self, model: Any, with_objective: bool) -> Any:
        panel, costs, purchase = self.panel, self.costs, self.purchase
        if purchase.custom is not None:
            raise InputError(terms.NO_ALGEBRA)
        ids = [str(series_id) for series_id in panel.ids]
        model.forecasts, model.series_ids = pyo.Set(initialize=panel.names), pyo.Set(initialize=ids)
        paid = declare_purchase(model, purchase)
        model.series_price = pyo.Param(model.forecasts, mutable=True, initialize=by_name(panel.names, costs.fees))
        model.series_value = pyo.Param(model.series_ids, mutable=True, initialize=by_name(ids, panel.values))
        model.series = pyo.Block(model.series_ids)
        for number, series_id in enumerate(ids):
            if clock.expired():
                raise clock.OutOfTimeError
            self._declare_series(model, model.series[series_id], number)
        model.input_cost = pyo.Expression(expr=paid + sum(model.series[s].fees for s in ids))
        model.error_cost = pyo.Expression(expr=sum(model.series_value[s] * model.series[s].error_cost for s in ids))
        declare_budgets(model, purchase)
        if purchase.max_loss < np.inf:
            model.beat_best = pyo.Constraint(expr=pyo.inequality(None, model.error_cost, costs.best_single()))
        if with_objective:
            declare_objective(
                model, model.total_cost, (costs.best_single() + purchase.input_cost(purchase.must_use)) or 1.0
            )
        return model

    def _declare_series(self, model: Any, series: Any, number: int) -> None:
        costs, purchase, names = self.costs, self.purchase, self.panel.names
        series.forecasts = pyo.Set(initialize=[names[column] for column in np.flatnonzero(costs.covers[number])])
        uses = self._declare_uses(model, series, costs.covers[number])
        series.fees = pyo.Expression(
            expr=sum(model.series_price[f] * uses[f] for f in series.forecasts if costs.fees[names.index(f)])
        )
        horizons = [self.panel.parts[index].horizon for index in self._parts_of(number)]
        if horizons != [None]:
            series.horizon = pyo.Block(horizons)
        scales = []
        for index in self._parts_of(number):
            block, problem = _block_of(series, self.panel.parts[index]), self._problem(index)
            if block is not series:
                block.forecasts = pyo.Set(initialize=problem.sample.names)
            block.weight = pyo.Var(block.forecasts, bounds=problem.bounds)
            block.sum_to_one = pyo.Constraint(expr=terms.weight_sum(block) == 1)
            block.loss = pyo.Expression(expr=terms.loss(block, problem))
            declare_use(block, uses, purchase.min_weight)
            mark_as_scaled(block)
            scales.append((block, self._size_of(index, problem)))
        size, scale = sum(own for _, own in scales), self._loss_scale(number, sum(own for _, own in scales))
        if horizons != [None]:  # The loss is that of all the horizons' rows together.
            series.loss = pyo.Expression(
                expr=terms.pooled_loss(series, self.loss, scale, [(b, own / size) for b, own in scales])
            )
        series.error_cost = pyo.Expression(
            expr=terms.cost_at_scale(series, self.loss, scale, purchase.linear, purchase.quadratic)
        )
        mark_as_scaled(series)

    def _declare_uses(self, model: Any, series: Any, covered: Mask) -> dict[str, Any]:
        """z is u itself unless a fee or min_weight can make a series do without a source that is bought."""
        names, purchase = np.array(self.panel.names, dtype=object), self.purchase
        own = names[covered & self.costs.optional & ~purchase.never_use].tolist()
        if own:
            series.uses, series.uses_needs_use = pyo.Var(own, domain=pyo.Binary), pyo.Constraint(own)
            for f in own:
                series.uses_needs_use[f] = series.uses[f] <= model.use[f]
        return {f: series.uses[f] if f in own else model.use[f] for f in series.forecasts}

    def _parts_of(self, number: int) -> range:
        return range(*np.searchsorted(self.costs.series, [number, number + 1]))

    def _problem(self, index: int) -> WeightProblem:
        part, rules = self.panel.parts[index], self.costs.rules
        return WeightProblem(
            part.sample, self.costs.loss_for(part), rules.lower[part.columns], rules.upper[part.columns]
        )

    def _size_of(self, index: int, problem: WeightProblem) -> float:
        return float(self.costs.shares[index]) * (problem.error_scale**2 if self.loss.squared else problem.loss_scale)

    def _loss_scale(self, number: int, size: float) -> float:
        return float(np.sqrt(size / self.costs.divisors[number])) if self.loss.rule in ("rmse", "theil") else size

    def _blocks(self, model: Any) -> Iterator[tuple[Cell, Any]]:
        for part in self.panel.parts:
            yield part, _block_of(model.series[str(self.panel.ids[part.series])], part)

    def read(self, model: Any) -> tuple[Mask, Floats]:
        """What is bought, and each part's weights."""
        weights = np.zeros(self.costs.parts.covers.shape)
        for own, (part, block) in zip(weights, self._blocks(model), strict=True):
            own[part.columns] = [variable.value for variable in block.weight.values()]
        return np.array([(variable.value or 0.0) > 0.5 for variable in model.use.values()]), weights

    def put(self, model: Any, bought: Mask, weights: Floats) -> None:
        put(model.use, bought)
        put(model.subscribe, self.purchase.bundles_paid(bought))
        for index, (part, block) in enumerate(self._blocks(model)):
            terms.put_weights(block, problem := self._problem(index), weights[index, part.columns], 0.0)
            terms.put_errors(block, problem, weights[index, part.columns], 0.0)
        used = np.logical_or.reduceat(weights > 0, self.costs.starts)
        for number, series in enumerate(model.series.values()):
            for f, variable in getattr(series, "uses", {}).items():
                variable.set_value(int(used[number, self.panel.names.index(f)]))
        self.tighten(model)

    def tighten(self, model: Any) -> None:
        """`scaled_loss` is only an upper bound on the loss, unless the objective presses on it."""
        for number, series in enumerate(model.series.values()):
            if hasattr(series, "scaled_loss"):
                size = sum(self._size_of(index, self._problem(index)) for index in self._parts_of(number))
                put(series.scaled_loss, [pyo.value(series.loss) / self._loss_scale(number, size)])


def _block_of(series: Any, part: Cell) -> Any:
    return series if part.horizon is None else series.horizon[part.horizon]
