"""One purchase for a whole table, from its rows to the decision and each series' forecasts."""

from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from optcomb.algorithms.portfolio.cells import Executor, here
from optcomb.core.arrays import Floats, by_name
from optcomb.core.errors import InputError, counted, listed
from optcomb.fitting.held_out import split_off
from optcomb.fitting.shared_series import SeriesResults
from optcomb.models.base.modelled import UserModel
from optcomb.purchase import summary, valuation
from optcomb.purchase.model import Cost
from optcomb.purchase.panel import Panel, each_series, for_sharing
from optcomb.purchase.shared_solving import Solved, solve_purchase
from optcomb.results.combining import weighted_sum
from optcomb.results.findings import HeldOutCost
from optcomb.results.portfolio import Portfolio
from optcomb.results.records import InputSummary, LossValue
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import with_gaps_filled
from optcomb.tables.table import Table


class SharedPurchase:
    def __init__(
        self, spec: Cost, table: Table, settings: SolverSettings, holdout: int | None = None, spread: Executor = here
    ) -> None:
        spec.require_rates()
        self.spec, self.table = spec, for_sharing(spec, table)
        self.series, self.tests, short = (
            each_series(self.table),
            dict[Any, Table](),
            dict[tuple[Any, int | None], InputError](),
        )
        self.earlier = dict(self.series)
        for series_id, own in self.series.items() if holdout is not None else ():
            try:
                self.earlier[series_id], self.tests[series_id] = split_off(own, holdout or 0)
            except InputError as error:
                short[series_id, None] = error
                del self.earlier[series_id]
        if not self.earlier:
            raise next(iter(short.values()))
        self.panel = Panel.of(spec, self.table, self.earlier)
        self.panel.failures |= short
        if spec.current:
            current = np.array(self.table.names)[spec.among(spec.current, self.table.names)].tolist()
            gaps = [np.isnan(own.select(current).forecasts).sum() for own in (spec.table_for(table), self.table)]
            self.panel.current_is_whole &= gaps[0] == gaps[1]
        self.buyer = self.panel.buyer(settings, spread)

    def solve(self, held: UserModel | None = None, explains: bool = False) -> Portfolio:
        solved, edited = solve_purchase(self.panel, self.buyer, held), bool(held and held.edited)
        whole = self.whole(solved, edited)
        if solved.decision.plan is not None and self.buyer.can_search and not edited:
            details, warnings = summary.appraised(self.panel, self.buyer, solved.decision)
            if self.tests:
                details["holdout"] = self._held_out(solved)
            found = summary.explanation(self.panel, self.buyer, solved) if explains else None
            whole = whole.with_(
                details={**whole.details, **details}, warnings=(*warnings, *whole.warnings), explanation=found
            )
        series = SeriesResults(self.panel, self.buyer.costs, solved, whole, self.earlier, self.tests)
        self.buyer.costs.parts.spread = here  # The workers may be gone by the time the series are wanted.
        return Portfolio(whole, partial(series.every, self.table, self.series), self.table)

    def whole(self, solved: Solved, edited: bool = False) -> Result:
        """The weights are the series' mean, and the loss is their average by what it costs."""
        panel, buyer, table, outcome = self.panel, self.buyer, self.table, summary.outcome_of(solved)
        fitted = set(panel.ids)
        left_out = [series_id for series_id in self.series if series_id not in fitted]
        said = [
            f"The decision leaves out {counted(len(left_out), 'series')} that cannot be fitted: {listed(left_out, 5)}."
        ]
        said[0] += " Their fees are not counted." if panel.fees.any() else ""
        result = Result(
            method=self.spec.method,
            status=outcome.status,
            message=outcome.message,
            solver=outcome.solver,
            details=self.spec.lineage() | ({"edited": True} if edited else {}),
            warnings=(*table.warnings, *panel.warnings, *said * bool(left_out)),
            notes=table.notes,
            specification=self.spec.to_data(),
            input=InputSummary.of(table, int(buyer.costs.parts.rows.sum()), int(table.time.stamps.argmax())),
        )
        result._table = self._fitted_rows()
        if outcome.weights is None or solved.cost is None or solved.bought is None:
            explained = outcome.status == "infeasible" and buyer.can_search and not edited
            return result.with_(**summary.diagnosis(panel, buyer)) if explained else result
        details: summary.PurchaseDetails = {"series_count": len(panel.ids), "series_value": float(panel.values.sum())}
        details["paid"] = summary.payments(panel, buyer, solved)
        if solved.decision.compared:
            details["purchases_compared"] = solved.decision.compared
        return result.with_(
            weight_by_name=by_name(panel.names, self._mean_weights(solved)),
            bought=tuple(name for name, flag in zip(panel.names, solved.bought, strict=True) if flag),
            cost=solved.cost,
            loss=LossValue(name=self.spec.measure.name, value=summary.typical_loss(buyer, solved.cost.error)),
            binding=summary.binding(buyer, solved),
            objective=outcome.objective,
            bound=outcome.bound,
            gap=outcome.gap,
            check=outcome.check,
            details={**result.details, **details},
        )

    def _mean_weights(self, solved: Solved) -> Floats:
        """Each series counts once, however many horizons it has."""
        series = self.buyer.costs.series
        assert solved.weights is not None
        return np.asarray(np.average(solved.weights, axis=0, weights=1 / np.bincount(series)[series]))

    def _fitted_rows(self) -> Table:
        """A page's sliders must start from the rows that decided."""
        if not self.tests:
            return self.table
        kept = (np.arange(len(own)) < len(self.earlier.get(name, ())) for name, own in self.series.items())
        return self.table.take(np.concatenate(list(kept)))

    def _held_out(self, solved: Solved) -> HeldOutCost:
        assert solved.weights is not None and solved.cost is not None
        others = valuation.baselines(self.buyer, self.panel.baseline)
        tried = [solved.weights, *(self.buyer.costs.fit(other.plan.open_to).weights for other in others.values())]
        errors = np.array([self._error_costs(weights) for weights in tried])
        paid = [solved.cost.input, *(other.price + float(other.plan.fees.sum()) for other in others.values())]
        own, *totals = (paid + errors[:, ~np.isnan(errors).any(axis=0)].sum(axis=1)).tolist()
        savings = {name: total - own for name, total in zip(others, totals, strict=True)}
        return {"rows": sum(len(self.tests[one]) for one in self.panel.ids), "total": own, "savings": savings}

    def _error_costs(self, weights: Floats) -> Floats:
        """By series; NaN where no held-out row can be scored."""
        panel, found = self.panel, [list[Floats]() for _ in self.panel.ids]
        columns = [self.table.names.index(name) for name in panel.names]
        for part, own in zip(panel.parts, weights, strict=True):
            test = self.tests[panel.ids[part.series]]
            test = (
                test if part.horizon is None or not test.origins else test.take(test.origins.horizons == part.horizon)
            )
            test = with_gaps_filled(test) if test.missing == "fill" else test
            test = test.by_level() if self.spec.measure.of_quantiles else test
            errors = weighted_sum(test.forecasts[:, columns], own)[0] - test.actual
            found[part.series].append(np.array([errors, test.actual])[:, ~np.isnan(errors)])
        each, measure = self.buyer.costs, self.spec.measure
        losses = (each.loss_for(panel.parts[first]) if measure.needs_sample else measure for first in each.starts)
        costs = [
            np.nan if not own.size or loss.undefined_on(own[1]) else each.purchase.error_cost(float(loss(*own)))
            for loss, own in zip(losses, map(np.hstack, found), strict=True)
        ]
        return panel.values * costs


def as_one_result(found: Portfolio) -> Result:
    """For a table of one series, which then bears the costs of the whole."""
    whole, (own,) = found.portfolio, found.values()
    if not whole.solved:
        return whole
    kept = ("cost", "bought", "binding", "objective", "bound", "gap", "check", "explanation", "notes", "specification")
    details = {name: value for name, value in whole.details.items() if name != "paid"}
    if "purchases_compared" in details and whole.loss:
        details["validated_loss"] = whole.loss.value
    elif whole.loss and whole.loss.value is not None:
        own = own.with_(loss=whole.loss)
    warnings = tuple(dict.fromkeys([*whole.warnings, *own.warnings]))
    result = own.with_(**{name: getattr(whole, name) for name in kept}, details=details, warnings=warnings)
    result._table = whole._table
    return result


def as_result(found: Portfolio, table: Table) -> Any:
    return as_one_result(found) if table.series_codes is None else found


def with_spec(purchase: SharedPurchase, spec: Cost, settings: SolverSettings) -> SharedPurchase:
    """For other prices and limits on the whole. The series' fits are kept."""
    other = copy(purchase)
    other.spec, other.panel = spec, replace(purchase.panel, spec=spec)
    other.buyer = purchase.buyer.with_rules(other.panel.rules, settings)
    return other
