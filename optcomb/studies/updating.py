"""Bring a saved result up to date with newer rows, without fitting it again."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import by_name
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.names import find
from optcomb.fitting.bulk import failed_result
from optcomb.fitting.by_horizon import gathered, loss_as_made
from optcomb.fitting.catalogue import shown_as
from optcomb.fitting.combine import with_own_interval
from optcomb.fitting.solve import solve_spec
from optcomb.models.base.combination import Combination, combines
from optcomb.models.base.series_method import forecasts_one_series
from optcomb.models.base.spec import Spec
from optcomb.results.many import ManyResults, part_of
from optcomb.results.records import library_versions
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.calendars import Timeline
from optcomb.tables.dating import Dating
from optcomb.tables.keys import loosely
from optcomb.tables.sample import Sample, fill_rows, future_rows, require_one_series
from optcomb.tables.table import Table


def update(saved: Any, data: Any, options: dict[str, Any]) -> Result | ManyResults:
    if isinstance(saved, ManyResults):
        return _update_each(saved, _spec_of(saved._example), saved._input.read_newer(data, options))
    if not isinstance(saved, Result):
        raise InputError("This file holds a study, not one result. Save one with `optcomb solve --out`.")
    return _updated(saved, _spec_of(saved), saved.input.read_newer(data, options))


def _spec_of(saved: Result) -> Spec:
    """Of our own class, so that a user's subclass need not be installed."""
    if not saved.solved:
        raise InputError(f"This result is {saved.status}, so there is nothing to go on from. {saved.message}")
    kind = shown_as(saved)
    if not (kind.needs_one_series or getattr(kind, "learns_in_order", False)):
        raise InputError(
            f"{saved.method} keeps no state to go on from. Solve it again on all the rows, or use method online."
        )
    if saved.details.get("pooled"):
        raise InputError("A pooled result keeps no state to go on from. Solve it again on all the rows.")
    return kind(
        **{name: value for name, value in saved.specification.items() if name in kind.model_fields.keys() - {"method"}}
    )


def _updated(saved: Result, spec: Spec, table: Table) -> Result:
    require_one_series(table)
    if forecasts_one_series(spec):
        return spec.apply_saved(saved, table)
    assert combines(spec)
    table = _on_its_calendar(saved, table)
    if not saved.horizon_results:
        return _continued(saved, spec, table, future_rows(table))
    if table.origins is None:
        raise InputError("Weights by horizon need each new row's horizon. Add the column of origins or horizons.")
    plain, quiet, future = spec.replace(by_horizon=False), replace(table, notes=(), warnings=()), future_rows(table)
    found, horizons = {}, table.origins.horizons
    for horizon, own in saved.horizon_results.items():
        ahead = future.take(horizons[len(table) - len(future) :] == horizon)
        found[horizon] = _continued(own, plain, quiet.take(horizons == horizon), ahead)
    said = [f"Horizon {horizon}: {text}" for horizon, own in found.items() for text in own.warnings]
    if unknown := sorted(set(horizons.tolist()) - set(found)):
        said.append(f"Left out horizon {listed(unknown)}, for which no weights were saved. Solve again to add it.")
    result = gathered(spec, table, future, found, said)
    result._table = None
    last = max(own.input.last_stamp for own in found.values())
    summary = saved.input.model_copy(update={"rows": result.input.rows, "last_stamp": last, "sha256": None})
    return result.with_(input=summary, loss=loss_as_made(spec, found.values()) or saved.loss)


def _on_its_calendar(saved: Result, table: Table) -> Table:
    calendar, time = saved.input.calendar, table.time
    if calendar.unit == "row" or not time.understood:
        if calendar.dated:
            raise InputError(f"The newer rows need their dates. Add the column '{', '.join(saved.input.time)}'.")
        stamps = calendar.advance(saved.input.last_stamp, np.arange(1, len(table) + 1))
        text = "The rows have no times, so all were taken as new, and to follow the last one learnt."
        return replace(table, time=Timeline(stamps, calendar), warnings=(*table.warnings, text))
    if time.calendar.dated != calendar.dated:
        kinds = ("numbered periods", "dates")
        raise InputError(
            f"The saved result has {kinds[calendar.dated]}, and the newer rows do not. Give them the same."
        )
    return replace(table, time=replace(time, calendar=calendar))


def _continued(saved: Result, spec: Combination, table: Table, future: Table) -> Result:
    # In the table's order, which the state has too: a tool may have sorted the keys of the saved weights.
    names, said = tuple(name for name in saved.input.forecasts if name in (saved.weight_by_name or ())), []
    columns = [table.names.index(found) if (found := find(name, table.names)) else -1 for name in names]
    if max(columns) < 0:
        raise InputError(f"The table has none of the forecasts {listed(names)}. Its forecasts: {listed(table.names)}.")
    has_values = np.asarray(~np.isnan(table.forecasts).all(axis=0))
    if new := [name for place, name in enumerate(table.names) if place not in columns and has_values[place]]:
        said.append(f"Left out {listed(map(repr, new))}, which the saved result lacks. Solve again to add it.")
    table, future = _with_columns(table, names, columns), _with_columns(future, names, columns)
    learnt, known_by = map(np.array, spec.times_learnt(saved))
    usable = ~np.isnan(table.actual) & ~np.isnan(table.forecasts).all(axis=1)
    seen = pd.MultiIndex.from_arrays([table.time.stamps, Dating.of(table).latest]).isin(
        list(zip(learnt, known_by, strict=True))
    )
    if table.cutoffs is not None and (missed := int((usable & np.isin(table.time.stamps, learnt) & ~seen).sum())):
        said.append(f"Passed over {counted(missed, 'row')} from new origins for periods learnt already. Solve again.")
    rows = np.flatnonzero(usable & ~np.isin(table.time.stamps, learnt))
    if late := int((table.time.stamps[rows] < learnt.max()).sum()):
        said.append(f"{counted(late, 'actual')} came after later ones, and so counted as the newest before these.")
    notes = [f"Learnt from {counted(len(rows), 'new row')}."]
    if old := int(usable.sum()) - len(rows):
        notes.append(f"Passed over {counted(old, 'row')} of periods that were learnt already; revisions do not count.")
    gaps = np.isnan(table.forecasts[rows])
    sample = Sample(
        names,
        fill_rows(table.forecasts[rows]),
        table.actual[rows],
        place=lambda row: table.place(rows[row]),
        gaps=gaps if gaps.any() else None,
        dating=Dating.of(table).take(rows),
        levels=table.levels,
        quantiles=fill_rows(table.quantiles.values[rows]) if table.quantiles else None,
    )
    if spec.loss == "mape":
        spec.measure.require_defined(sample.actual, sample.place)
    fit = spec.debiased(spec.continued(saved, sample), sample)
    assert fit.outcome.weights is not None and fit.record is not None
    last = int(fit.record.when.time.stamps[-1])
    counts = {"rows": len(fit.record.errors), "last_stamp": last, "sha256": None}
    result = saved.with_(
        weight_by_name=by_name(names, fit.outcome.weights),
        intercept=fit.outcome.intercept,
        details={**fit.details, **{name: value for name, value in saved.details.items() if name == "based_on"}},
        input=saved.input.model_copy(update=counts),
        forecast=(),
        half_width=None,
        test=None,
        baselines=None,
        warnings=(*table.warnings, *said),
        notes=(*table.notes, *notes),
        versions=library_versions(),
        **spec.result_fields(fit),
    )
    result._table = None
    return with_own_interval(result, spec, future.take(future.time.stamps > last))


def _with_columns(table: Table, names: tuple[str, ...], columns: list[int]) -> Table:
    """Column −1 is an absent one."""

    def chosen(values: Any) -> Any:
        return np.where(np.array(columns) < 0, np.nan, values[..., columns])

    given = table.quantiles if table.levels else None
    quantiles = given and replace(given, names=names, values=chosen(given.values))
    return replace(table, names=names, forecasts=chosen(table.forecasts), quantiles=quantiles)


def _update_each(saved: ManyResults, spec: Spec, table: Table) -> ManyResults:
    if table.series_codes is None:
        raise InputError("The new table needs the series column. Name it with --series.")
    exact, loose = ({form(str(series_id)): series_id for series_id in saved} for form in (str, loosely))
    results, fitted = dict(saved.items()), []
    untouched = dict.fromkeys(results)
    for series_id, own in zip(table.ids_present(), table.each_series(), strict=True):
        known = exact.get(str(series_id), loose.get(loosely(str(series_id)), series_id))
        own = replace(own, notes=(), warnings=())
        untouched.pop(known, None)
        if known not in results or not results[known].solved:
            fitted.append(known)
            try:
                results[known] = solve_spec(spec, own, SolverSettings(), repeated=True)
            except InputError as error:
                results[known] = failed_result(spec, error, own)
            continue
        try:
            results[known] = _updated(results[known], spec, own)
        except InputError as error:  # Its state is kept for the next time.
            results[known] = results[known].with_(forecast=(), warnings=(f"Not updated. {error}",))
    said = list(table.warnings)
    for ids, text in ((fitted, "had no saved model, and was fitted on these rows"), (untouched, "has no newer rows")):
        said += [f"{counted(len(ids), 'series')} ({listed(ids, 3)}): {text}."] if ids else []
    part = part_of({series_id: result.to_data() for series_id, result in results.items()})
    return ManyResults([part], None, table.notes, said, table.digest, count_warnings=True)
