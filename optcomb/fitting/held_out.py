"""Rows that are kept out of a fit, and the weights' score on them."""

from dataclasses import dataclass, replace

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError
from optcomb.core.names import find
from optcomb.fitting.scores import quantile_score
from optcomb.models.base.combination import Combination
from optcomb.results.findings import CostParts, HeldOutTest, NamedScore, Score, WhenMade
from optcomb.results.records import Costs
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.losses import every_loss
from optcomb.tables.sample import Sample, Training, future_rows, require_one_series, with_gaps_filled
from optcomb.tables.table import Table


@dataclass(frozen=True, eq=False)
class Split:
    """A table's rows by their use, chosen once."""

    table: Table
    """Without the rows that are held out."""
    fitted: Training
    future: Table
    test: Table | None
    same_calendar: bool
    """Whether `test` came from the same table."""

    @classmethod
    def of(cls, spec: Combination, table: Table, test: Table | None = None, holdout: int | None = None) -> "Split":
        table = spec.table_for(table)
        earlier, test = (table, test) if holdout is None else split_off(table, holdout)
        return cls(earlier, spec.training(earlier), future_rows(table), test, holdout is not None)


def split_off(table: Table, holdout: int) -> tuple[Table, Table]:
    """The table without its last `holdout` rows with actuals, and those rows."""
    require_one_series(table)
    known = np.flatnonzero(~np.isnan(table.actual))
    if not 0 < holdout < len(known):
        raise InputError(f"holdout must be at least 1 and leave rows to fit: the table has {len(known)} with actuals.")
    held = np.isin(np.arange(len(table)), known[-holdout:])
    earlier = np.arange(len(table)) < known[-holdout]
    if table.cutoffs is not None:
        earlier &= table.time.stamps <= table.cutoffs[held].min()
        if not (earlier & ~np.isnan(table.actual)).any():
            raise InputError(
                f"No actual was known when the last {holdout} rows were forecast, so nothing is left to fit on. Hold "
                "out fewer rows or, if the origins are none, use --set data.origin_column= --set data.horizon_column=."
            )
    return table.take(earlier), table.take(held)


def aligned_test(table: Table, test: Table, fill: bool) -> Table:
    """The test table's rows with actuals, under the fitted table's column names, and with its gaps filled if asked."""
    require_one_series(test)
    if test.residuals:
        raise InputError("The test table needs forecasts and actuals, not residuals.")
    test = test.as_quantiles() if table.levels else replace(test, quantiles=None)
    found = {name: match for name in table.names if (match := find(name, test.names))}
    test = test.select(list(found.values())).take(~np.isnan(test.actual))
    if not found or not len(test):
        raise InputError(f"The test table needs rows with actuals, and the forecasts {', '.join(table.names)}.")
    test = replace(test, names=tuple(found), quantiles=test.quantiles and replace(test.quantiles, names=tuple(found)))
    return with_gaps_filled(test) if fill else test


def _as_scored(cost: Costs) -> CostParts:
    return {"total": cost.total, "input": cost.input, "error": cost.error}


def with_baselines(result: Result, spec: Combination, sample: Sample) -> Result:
    """The plain mean and the best single forecast, on the fitted rows."""
    rows, count = spec.measure.rows_of(spec.refilled(sample)), len(sample.names)
    if count < 2 or callable(spec.loss) or "edited" in result.details:
        return result
    loss = spec.measure.on(rows)
    rows = rows if spec.priced or rows.importance is None else replace(rows, importance=None)  # As the result's own.
    each = loss.of_each(rows)

    def score(value: float, used: tuple[str, ...]) -> Score:
        found: Score = {"loss": {"name": loss.name, "value": value}}
        if not spec.by_horizon and not spec.has_custom_formulation() and (cost := spec.cost_at(sample, used, value)):
            found["cost"] = _as_scored(cost)
        return found

    mean, best = loss(rows.combined_errors(np.full(count, 1 / count)), rows.actual, rows.importance), int(each.argmin())
    single: NamedScore = {**score(float(each[best]), sample.names[best : best + 1]), "name": sample.names[best]}
    return result.with_(baselines={"mean": score(float(mean), sample.names), "best_single": single})


def with_test(result: Result, spec: Combination, split: Split, settings: SolverSettings) -> Result:
    """Score the weights on other rows, beside the plain mean and the single forecast that fitted best."""
    assert split.test is not None
    fill, sample = split.table.missing == "fill", split.fitted.sample
    test = aligned_test(split.table, split.test, fill)
    given = aligned_test(split.table, split.test, False) if spec.row_rule or spec.shares_out else test
    values, _, warnings = result._combine(given, split.same_calendar)
    warnings += split.table.order_warnings if split.same_calendar else ()
    scored = ~np.isnan(values)
    if not scored.any():
        raise InputError("No test row has any of the forecasts with weight. Check the test table's columns.")
    test, values = test.take(scored), values[scored]
    measure, naive_error = spec.measure.on(sample), sample.when.naive_error(sample.actual)
    measure.require_defined(test.actual, test.place)
    present = tuple(name for name in sample.names if name in test.names)
    best = present[int(measure.of_each(sample)[[sample.names.index(name) for name in present]].argmin())]

    def score(forecast: Floats, quantiles: Floats | None, bought: tuple[str, ...]) -> Score:
        found: Score = {"loss": {"name": measure.name, "value": None}}
        if np.isnan(errors := forecast - test.actual).any():
            return found
        losses = every_loss(errors, test.actual, spec.over, spec.under, naive_error)
        if quantiles is not None:
            scores = quantile_score(quantiles, test.levels, test.actual)
            losses["pinball"], found["coverage"] = scores["pinball"], scores["coverage"]
        loss = scores["pinball"] if measure.of_quantiles else float(measure(errors, test.actual))
        found["loss"], found["losses"] = {"name": measure.name, "value": loss}, losses
        if not spec.by_horizon and (cost := spec.cost_at(sample, bought, loss)):
            found["cost"] = _as_scored(cost)
        return found

    def mean_of(names: tuple[str, ...]) -> Score:
        own = with_gaps_filled(test.select(names))
        return score(own.forecasts.mean(axis=1), own.quantiles.values.mean(axis=-1) if own.quantiles else None, names)

    combined = result._quantiles(given.take(scored), split.same_calendar) if test.levels else None
    made: WhenMade = {}
    if test.origins is not None:
        made = {"origin": test.origins.time.labels(), "horizon": test.origins.horizons.tolist()}
    report: HeldOutTest = {
        "rows": len(test),
        **score(values, combined, result.bought or ()),
        **made,
        "mean": mean_of(present),
        "best_single": {**mean_of((best,)), "name": best},
        "time": test.time.labels(),
        "actual": test.actual.tolist(),
        "forecast": values.tolist(),
    }
    result = result.with_(test=report, warnings=tuple(dict.fromkeys((*result.warnings, *warnings))))
    return spec.tested(result, sample, test, settings)
