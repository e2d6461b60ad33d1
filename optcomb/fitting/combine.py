"""One combination of one table's forecasts, from specification to Result."""

from dataclasses import replace
from typing import cast

from optcomb.core.progress import Progress, silent
from optcomb.fitting.assembly import assemble, with_forecast
from optcomb.fitting.by_horizon import fit_by_horizon
from optcomb.fitting.held_out import Split, with_baselines, with_test
from optcomb.fitting.intervals import held_out_spread, spread_as_made
from optcomb.fitting.seasons import season_rows
from optcomb.models.base.combination import Combination
from optcomb.models.base.formulation import Formulation
from optcomb.models.base.modelled import UserModel
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Training
from optcomb.tables.table import Table

_QUICK_ROWS = 10_000
_EDITED = "No prediction intervals: an edited model cannot be fitted again on fewer rows."


def combine(
    spec: Combination,
    split: Split,
    settings: SolverSettings,
    repeated: bool = False,
    progress: Progress = silent,
    held: UserModel | None = None,
    wants_interval: bool = False,
    baselines: bool = True,
) -> Result:
    """`wants_interval` fits one for `predict` even in a repeated solve with no future rows."""
    table, fitted = split.table, split.fitted

    def one_horizon(plain: Combination, own: Table, future: Table) -> Result:
        return combine(
            plain,
            replace(Split.of(plain, own), future=future),
            settings,
            repeated,
            wants_interval=wants_interval,
            baselines=False,
        )

    if spec.by_horizon:
        result = fit_by_horizon(spec, table, fitted, split.future, one_horizon)
    else:
        result = fit_result(spec, table, fitted, settings, repeated, progress, held)
    if result.solved and baselines and not repeated:
        result = with_baselines(result, spec, fitted.sample)
    if result.solved and split.test is not None:
        result = with_test(result, spec, split, settings)
    if not result.solved or spec.by_horizon:
        return result
    if table.levels or spec.learns_in_order:
        return with_own_interval(result, spec, split.future)
    if len(split.future):
        spread = _EDITED if held and held.edited else held_out_spread(spec, table, fitted, settings)
        return with_forecast(result, split.future, spread)
    # With no future rows yet, `predict` can still use the interval, where a second fit costs next to nothing.
    quick = fitted.sample.rows <= _QUICK_ROWS and (
        spec.refits_quickly(result) or (wants_interval and spec.stacked_when_large)
    )
    if quick and not held and (wants_interval or not repeated):
        spread = held_out_spread(spec, table, fitted, SolverSettings(time_limit=settings.time_limit))
        return result if isinstance(spread, str) else result.with_(half_width=float(spread[1]))
    return result


def with_own_interval(result: Result, spec: Combination, future: Table) -> Result:
    """For a result that needs no second fit: it has quantiles, or a record of its errors."""
    spread = None if result.input.levels else spread_as_made(spec, spec.record_in(result))
    if len(future):
        return with_forecast(result, future, spread)
    return result if spread is None or isinstance(spread, str) else result.with_(half_width=float(spread[1]))


def fit_result(
    spec: Combination,
    table: Table,
    fitted: Training,
    settings: SolverSettings,
    repeated: bool,
    progress: Progress = silent,
    held: UserModel | None = None,
) -> Result:
    groups, warnings = season_rows(spec, table, fitted.rows, len(fitted.sample.names))
    if held is None:
        samples = [fitted.sample.alone(rows) for rows in groups] if spec.seasons else [fitted.sample]
        fits = [spec.fit(sample, settings, repeated or len(samples) > 1, progress) for sample in samples]
    else:
        builder = cast(Formulation, spec)  # Nothing else builds a model.
        fits = [builder.solve_problem(builder.problem(fitted.sample), settings, repeated, held=held)]
    result = assemble(spec, table, fitted, fits, warnings)
    if result.status == "infeasible" and not (held and held.edited):
        return result.with_(**spec.diagnosis(fits[0], settings))
    return result
