"""One combination of one table's forecasts, from specification to Result."""

from dataclasses import replace
from typing import Any

import numpy as np

from optcomb.errors import InputError
from optcomb.fitting.assembly import assemble, with_forecast
from optcomb.fitting.intervals import held_out_spread
from optcomb.fitting.seasons import Fit, fit_sample, season_rows
from optcomb.losses import every_loss
from optcomb.models.base.formulation import Formulation
from optcomb.models.base.spec import Combination
from optcomb.models.cost.model import Cost
from optcomb.models.cost.shortfall import diagnose
from optcomb.models.min_loss import MinLoss
from optcomb.progress import Progress, silent
from optcomb.proving.optimise import optimise
from optcomb.results import Result
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.names import find
from optcomb.tables.sample import Training, fill_rows, future_rows, require_one_series
from optcomb.tables.table import Table

_QUICK_ROWS = 10_000


def combine(
    spec: Combination,
    table: Table,
    settings: SolverSettings,
    repeated: bool = False,
    progress: Progress = silent,
) -> Result:
    fitted = spec.training(table)
    result = fit_result(spec, table, fitted, settings, repeated, progress)
    future = future_rows(table)
    if result.solved and len(future):
        return with_forecast(result, future, held_out_spread(spec, table, fitted, settings))
    # With no future rows yet, `predict` can still use the interval, where a second fit costs next to nothing.
    searches = isinstance(spec, Cost) or (isinstance(spec, MinLoss) and not spec.measure.convex)
    if result.solved and not repeated and not searches and fitted.sample.rows <= _QUICK_ROWS:
        spread = held_out_spread(spec, table, fitted, SolverSettings(time_limit=settings.time_limit))
        return result if isinstance(spread, str) else result.with_(half_width=float(spread[1]))
    return result


def fit_result(
    spec: Combination,
    table: Table,
    fitted: Training,
    settings: SolverSettings,
    repeated: bool,
    progress: Progress = silent,
) -> Result:
    groups, warnings = season_rows(spec, table, fitted.rows, len(fitted.sample.names))
    samples = [fitted.sample.alone(rows) for rows in groups] if spec.seasons else [fitted.sample]
    fits = [fit_sample(spec, sample, settings, repeated or len(samples) > 1, progress) for sample in samples]
    return _result_or_shortfall(spec, table, fitted, fits, warnings, settings)


def _result_or_shortfall(
    spec: Combination,
    table: Table,
    fitted: Training,
    fits: list[Fit],
    warnings: list[str],
    settings: SolverSettings,
) -> Result:
    weighting = fits[0].weighting
    if not isinstance(spec, Cost) or weighting is None or fits[0].outcome.status != "infeasible":
        return assemble(spec, table, fitted, fits, warnings)
    message, smallest = diagnose(spec, weighting, settings)
    return assemble(spec, table, fitted, fits, warnings).with_(message=message, smallest_budget=smallest or None)


def combine_model(spec: Formulation, table: Table, block: Any, settings: SolverSettings, **state: bool) -> Result:
    """Solve a model that the user holds, and leave the answer in its variables."""
    fitted = spec.training(table)
    weighting = spec.problem(fitted.sample)
    problem = Problem.of(spec, weighting, make_block=lambda: block, **state)
    outcome = optimise(problem, settings)
    if problem.edited:
        result = assemble(spec, table, fitted, [Fit(outcome, weighting, {"edited": True})], block=block)
    else:
        result = _result_or_shortfall(spec, table, fitted, [Fit(outcome, weighting)], [], settings)
        if result.solved:
            spec.put(block, weighting, np.asarray(result.weights, dtype=float), result.intercept)
    future = future_rows(table)
    if not result.solved or not len(future):
        return result
    edited = "No prediction intervals: an edited model cannot be fitted again on fewer rows."
    return with_forecast(result, future, edited if problem.edited else held_out_spread(spec, table, fitted, settings))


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
    return table.take(earlier), table.take(held)


def aligned_test(table: Table, test: Table) -> Table:
    """The test table's rows with actuals, under the fitted table's column names and rule for missing values."""
    require_one_series(test)
    if test.residuals:
        raise InputError("The test table needs forecasts and actuals, not residuals.")
    found = {name: match for name in table.names if (match := find(name, test.names))}
    test = test.select(list(found.values())).take(~np.isnan(test.actual))
    if not found or not len(test):
        raise InputError(f"The test table needs rows with actuals, and the forecasts {', '.join(table.names)}.")
    return replace(
        test,
        names=tuple(found),
        forecasts=fill_rows(test.forecasts) if table.missing == "fill" else test.forecasts,
    )


def with_test(result: Result, spec: Combination, table: Table, test: Table, same_calendar: bool) -> Result:
    """Score the weights on other rows, beside the plain mean and the single forecast that fitted best."""
    if not result.solved:
        return result
    test, sample = aligned_test(table, test), spec.training(table).sample
    values, _, warnings = result._combine(test, same_calendar)
    scored = ~np.isnan(values)
    if not scored.any():
        raise InputError("No test row has any of the forecasts with weight. Check the test table's columns.")
    test, values = test.take(scored), values[scored]
    spec.measure.require_defined(test.actual, test.place)
    present = [name for name in sample.names if name in test.names]
    forecasts = test.select(present).forecasts
    best = present[int(spec.measure.of_each(sample)[[sample.names.index(name) for name in present]].argmin())]
    rivals = {
        "combination": (values, result.bought or ()),
        "mean": (fill_rows(forecasts).mean(axis=1), present),
        "best_single": (forecasts[:, present.index(best)], [best]),
    }
    purchase = spec.problem(sample).purchase if isinstance(spec, Cost) else None
    scores: dict[str, Any] = {}
    for name, (forecast, bought) in rivals.items():
        errors = forecast - test.actual
        loss = None if np.isnan(errors).any() else float(spec.measure(errors, test.actual))
        scores[name] = {"loss": {"name": spec.measure.name, "value": loss}}
        if loss is not None:
            scores[name]["losses"] = every_loss(errors, test.actual, spec.over, spec.under)
            if purchase is not None:
                spent, error = purchase.input_cost(np.isin(sample.names, bought)), purchase.error_cost(loss)
                scores[name]["cost"] = {"total": spent + error, "input": spent, "error": error}
    scores["best_single"]["name"] = best
    report = {"rows": len(test), **scores.pop("combination"), **scores, "time": test.time.labels()}
    return result.with_(
        test=report | {"actual": test.actual.tolist(), "forecast": values.tolist()},
        warnings=(*result.warnings, *warnings),
    )
