"""Each series' Result under a shared purchase. Its costs are its own fees and errors, never the prices of the whole."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from optcomb.algorithms.portfolio.costs import SeriesCosts
from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError
from optcomb.fitting.assembly import assemble, with_forecast
from optcomb.fitting.bulk import failed_result
from optcomb.fitting.by_horizon import fit_by_horizon
from optcomb.fitting.fallbacks import add_fallbacks, has_failures
from optcomb.fitting.held_out import Split, with_test
from optcomb.fitting.intervals import least_errors, spread_of
from optcomb.models.base.combination import Combination
from optcomb.purchase.panel import Panel
from optcomb.purchase.shared_solving import Solved
from optcomb.results.fits import Fit
from optcomb.results.many import ManyResults, part_of
from optcomb.results.outcome import Outcome
from optcomb.results.records import Costs, InputSummary
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import future_rows
from optcomb.tables.table import Table


class _Given(Combination):
    """Weights that were found elsewhere."""

    method: str = "cost"


@dataclass(eq=False)
class SeriesResults:
    panel: Panel
    costs: SeriesCosts
    solved: Solved
    whole: Result
    earlier: dict[Any, Table]
    tests: dict[Any, Table]

    @cached_property
    def held_out_errors(self) -> list[Floats] | None:
        """None where they would not be those of the weights that are reported."""
        plan = self.solved.decision.plan
        if plan is None or self.whole.details.get("edited") or self.panel.spec.loss == "last_error":
            return None
        return self.costs.held_out_errors(plan.open_to & (plan.used | self.costs.purchase.must_use))

    def every(self, table: Table, series: dict[Any, Table]) -> ManyResults:
        spec = self.panel.spec
        plain = _Given(**{name: getattr(spec, name) for name in _Given.model_fields if name != "method"})
        shared = {"method": spec.method, "specification": spec.replace(series_value=None).to_data()}
        numbers = {series_id: number for number, series_id in enumerate(self.panel.ids)}
        reasons = {series_id: error for (series_id, _), error in reversed(self.panel.failures.items())}
        found = {}
        for series_id, own in series.items():
            try:
                if series_id not in numbers:
                    raise reasons[series_id]
                result = self._one(plain, numbers[series_id], replace(own, notes=(), warnings=()))
            except InputError as error:
                result = failed_result(plain, error, own)
            found[series_id] = result.with_(**shared, details=result.details | spec.lineage()).to_data()
        results = ManyResults([part := part_of(found)], None, (), (), "", count_warnings=True)
        if has_failures(part) and self.whole.solved:
            add_fallbacks(results, plain, [(part, table)])
        return results

    def _one(self, plain: Combination, number: int, table: Table) -> Result:
        whole, plan, series_id = self.whole, self.solved.decision.plan, self.panel.ids[number]
        if plan is None:
            summary = InputSummary.of(table, 0, 0)
            return Result(method=plain.method, status=whole.status, message=whole.message, input=summary)
        earlier, future = replace(self.earlier[series_id], notes=(), warnings=()), future_rows(table)
        parts = {
            self.panel.parts[index].horizon: index
            for index in range(*np.searchsorted(self.costs.series, [number, number + 1]))
        }

        def of_horizon(spec: Combination, own: Table, ahead: Table) -> Result:
            horizon = int(own.origins.horizons[0]) if own.origins and len(own) else None
            if horizon not in parts:
                raise self.panel.failures.get((series_id, horizon), InputError("It has no rows with actuals."))
            return self._of_part(spec, parts[horizon], own, ahead)

        fitted = plain.training(earlier) if plain.by_horizon else self.panel.fitted[parts[None]]
        if plain.by_horizon:
            result = fit_by_horizon(plain, earlier, fitted, future, of_horizon)
        else:
            result = self._of_part(plain, parts[None], earlier, future)
        if series_id in self.tests:
            result = with_test(
                result, plain, Split(earlier, fitted, future, self.tests[series_id], True), SolverSettings()
            )
        used = tuple(name for name, weight in (result.weight_by_name or {}).items() if weight)
        return result.with_(
            bought=used, cost=Costs.of(float(plan.fees[number]), float(plan.errors[number])), message=None
        )

    def _of_part(self, spec: Combination, index: int, table: Table, future: Table) -> Result:
        assert self.solved.weights is not None
        part, whole = self.panel.parts[index], self.whole
        outcome = Outcome(whole.status, weights=self.solved.weights[index, part.columns], solver=whole.solver)
        result = assemble(spec, table, self.panel.fitted[index], [Fit(outcome)])
        spread: Floats | str = "No prediction intervals: these weights cannot be fitted again on fewer rows."
        if table.levels:
            return with_forecast(result, future, None) if len(future) else result
        if self.held_out_errors is not None:
            errors, least = self.costs.parts.rows_of(self.held_out_errors, index), least_errors(spec.confidence)
            errors = spec._after_debias(errors, part.sample.when)
            spread = (
                spread_of(errors, spec.confidence)
                if len(errors) >= max(least, 2)
                else f"No prediction intervals: at {spec.confidence:.0%} they need {least} rows, and there are "
                f"{len(errors)}. Add rows or lower `confidence`."
            )
        if len(future):
            return with_forecast(result, future, spread)
        return result if isinstance(spread, str) else result.with_(half_width=float(spread[1]))
