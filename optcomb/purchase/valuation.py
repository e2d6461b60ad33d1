"""What a purchase saves against today's and against the free sources, and how sure that is."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from optcomb.algorithms.portfolio import candidates
from optcomb.algorithms.portfolio.costs import Allocation
from optcomb.algorithms.portfolio.solver import PortfolioSolver
from optcomb.algorithms.selection.goals import Optimum
from optcomb.core import clock
from optcomb.core.arrays import Floats, Mask
from optcomb.core.codes import Code
from optcomb.core.messages import Message, option
from optcomb.problems.weights import Purchase
from optcomb.purchase.many_series import PanelSolver
from optcomb.purchase.resampling import LEAST_PERIODS, Resampler
from optcomb.results.combining import weighted_sum
from optcomb.results.document import money
from optcomb.results.findings import HeldOutCost, Saving
from optcomb.tables.table import Table

CONFIDENCE = 0.9
_RIVALS = 10


class PricedAllocation(NamedTuple):
    allocation: Allocation
    price: float
    """Without the fees."""

    @property
    def paid(self) -> float:
        return self.price + float(self.allocation.fees.sum())

    @property
    def total(self) -> float:
        return self.price + self.allocation.running


def with_price(rules: Purchase, allocation: Allocation) -> PricedAllocation:
    return PricedAllocation(allocation, rules.input_cost(allocation.used | rules.must_use))


def _free_sources(search: PortfolioSolver) -> Mask:
    return np.asarray(search.costs.purchase.is_free & (search.costs.fees == 0))


def _baselines(search: PortfolioSolver, current: Mask | None) -> dict[str, PricedAllocation]:
    """Those that cover every series. The budgets and the rules on what is bought do not apply to them."""
    free, baselines = _free_sources(search), {}
    for name, mask in ({"free": free} if current is None else {"current": current | free, "free": free}).items():
        if allocation := search.costs.allocate(mask):
            baselines[name] = PricedAllocation(search.priced(allocation), search.costs.purchase.input_cost(mask))
    return baselines


def savings_of(
    solver: PanelSolver, chosen: PricedAllocation, resampled: bool = True
) -> tuple[dict[str, Any], list[str]]:
    """The details `savings` and `same_decision`, and warnings. Unless `resampled`, a saving has no range."""
    panel, search = solver.panel, solver.search
    with clock.limit(solver.settings.time_limit):
        try:
            others = _baselines(search, panel.baseline)
            savings = {name: _saving(search, chosen, other) for name, other in others.items()}
            details: dict[str, Any] = {"savings": savings}
            if resampled:
                details |= _resampled(solver, chosen, others, savings)
        except clock.OutOfTimeError:
            return {}, [Message(Code.TIME_LIMIT, "The savings were not worked out within the time limit.")]
    warnings: list[str] = []
    if panel.current is not None and "current" not in others:
        template = "No saving against current: one of those sources is empty, or is ignored for its gaps."
        if panel.current_is_whole:
            template = "No saving against current: those sources and the free ones leave some series with no forecast."
        warnings.append(Message(Code.NO_SAVING, template))
    if "free" in others and not search.validates:
        warnings += _in_sample_optimism(savings["free"], chosen.paid - others["free"].price)
    return details, warnings


def _saving(search: PortfolioSolver, chosen: PricedAllocation, other: PricedAllocation) -> Saving:
    saving: Saving = {"total": other.total, "amount": other.total - chosen.total}
    if search.costs.rules.loss.rule != "last_error":
        theirs, ours = (one.price + search.held_out(one.allocation).running for one in (other, chosen))
        saving["held_out"] = theirs - ours
    return saving


def _in_sample_optimism(saving: Saving, paid: float) -> list[str]:
    """If under half of the fitted fall in errors is left on held-out rows, or too little to pay for itself."""
    if "held_out" not in saving or paid <= 0 or saving["amount"] <= 0:
        return []
    fitted, held_out = saving["amount"] + paid, saving["held_out"] + paid
    if held_out >= max(fitted / 2, paid):
        return []
    template = (
        "The saving is mostly flattery. Paying {paid} cuts the fitted cost of errors by {fitted}, but on rows that did "
        "not fit the weights {left} of that is left. Decide with {validate}."
    )
    amounts = {
        "paid": money(paid),
        "fitted": money(fitted),
        "left": f"only {money(held_out)}" if held_out > 0 else "none",
    }
    return [Message(Code.SAVING_IN_SAMPLE, template, **amounts, validate=option("model.validate", True))]


def _resampled(
    solver: PanelSolver, chosen: PricedAllocation, others: dict[str, PricedAllocation], savings: dict[str, Saving]
) -> dict[str, float]:
    """Gives each saving its range. Returns the share of resamples in which no rival purchase is cheaper."""
    search, costs = solver.search, solver.search.costs
    if callable(rule := costs.rules.loss.rule) or rule == "last_error" or costs.purchase.custom:
        return {}
    if (resampler := Resampler(costs, solver.settings.seed)).periods < LEAST_PERIODS:
        return {}

    def totals(one: PricedAllocation) -> Floats:
        open_to = one.allocation.open_to
        errors = costs.held_out_errors(open_to) if search.validates else costs.cells.errors(costs.fit(open_to).weights)
        return np.asarray(one.paid + resampler.error_costs(errors))

    ours = totals(chosen)
    for name, other in others.items():
        ends = np.quantile(totals(other) - ours, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2])
        savings[name]["lower"], savings[name]["upper"] = ends.tolist()
    if solver.builder.is_custom:  # Its constraints may forbid the rivals.
        return {}
    best = np.min([ours, *map(totals, _rivals(search, chosen))], axis=0)
    return {"same_decision": float((ours <= best + 1e-9 * np.abs(best)).mean())}


def _rivals(solver: PortfolioSolver, chosen: PricedAllocation) -> list[PricedAllocation]:
    """The cheapest of the other purchases that the rules allow: of all if they are few, else of those one step away."""
    rules = solver.costs.purchase
    search, bought = solver.search_for(rules, Optimum(solver.in_money(rules))), chosen.allocation.used | rules.must_use
    swaps = not solver.validates and solver.costs.rules.loss.convex
    masks = candidates.every_purchase(rules, 32) or candidates.beside(rules, bought, swaps)
    bounds = solver.costs.lower_bounds(masks) if masks else []
    order = np.argsort([bound + rules.input_cost(mask) for bound, mask in zip(bounds, masks, strict=True)])
    nearest = (search.allocate(masks[place]) for place in order[: None if solver.validates else 2 * _RIVALS])
    rivals = (with_price(rules, solver.priced(allocation)) for allocation in nearest if allocation)
    paid = ~_free_sources(solver)
    differ = {(one.allocation.used & paid).tobytes(): one for one in sorted(rivals, key=lambda one: -one.total)}
    differ.pop((chosen.allocation.used & paid).tobytes(), None)
    return sorted((one for one in differ.values() if one.total <= rules.budget), key=lambda one: one.total)[:_RIVALS]


def held_out_cost(solver: PanelSolver, paid: float, weights: Floats, tests: Sequence[Table]) -> HeldOutCost:
    """The total and the savings at the errors of other rows. There are weights, and such rows, for each cell."""
    others = _baselines(solver.search, solver.panel.baseline)
    tried = [weights, *(solver.search.costs.fit(other.allocation.open_to).weights for other in others.values())]
    errors = np.array([_error_costs(solver, one, tests) for one in tried])
    scored = ~np.isnan(errors).any(axis=0)
    payments = np.array([paid, *(other.paid for other in others.values())])
    ours, *totals = (payments + errors[:, scored].sum(axis=1)).tolist()
    savings = {name: total - ours for name, total in zip(others, totals, strict=True) if scored.any()}
    return {"rows": sum(map(len, tests)), "total": ours, "savings": savings}


def _error_costs(solver: PanelSolver, weights: Floats, tests: Sequence[Table]) -> Floats:
    """By series; NaN where no held-out row can be scored."""
    panel, costs, loss = solver.panel, solver.search.costs, solver.panel.loss
    by_series: list[list[Floats]] = [[] for _ in panel.ids]
    for cell, cell_weights, test in zip(panel.cells, weights, tests, strict=True):
        rows = test.by_level() if loss.of_quantiles else test
        forecasts = np.full((len(rows), len(panel.names)), np.nan)
        given = [column for column, name in enumerate(panel.names) if name in rows.names]
        forecasts[:, given] = rows.forecasts[:, [rows.names.index(panel.names[column]) for column in given]]
        errors = weighted_sum(forecasts, cell_weights)[0] - rows.actual
        by_series[cell.series].append(np.array([errors, rows.actual])[:, ~np.isnan(errors)])
    error_costs = np.full(len(panel.ids), np.nan)
    for number, (errors, actual) in enumerate(map(np.hstack, by_series)):
        measure = costs.loss_for(panel.cells[costs.starts[number]]) if loss.needs_sample else loss
        if len(errors) and not measure.undefined_on(actual):
            error_costs[number] = costs.purchase.error_cost(float(measure(errors, actual)))
    return np.asarray(panel.values * error_costs)
