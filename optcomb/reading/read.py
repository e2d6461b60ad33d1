"""From a file or frame to a Table."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError, counted, listed
from optcomb.reading import roles
from optcomb.reading.across import turn_periods_down
from optcomb.reading.actuals import join_actuals
from optcomb.reading.dates import as_text
from optcomb.reading.files import open_grid
from optcomb.reading.grid import Grid
from optcomb.reading.labels import holds_labels
from optcomb.reading.layout import Layout
from optcomb.reading.long import widen
from optcomb.reading.numbers import read_numbers
from optcomb.reading.options import ReadOptions
from optcomb.reading.origins import names_horizon
from optcomb.reading.rows import keep_matching, keep_one_frequency, refuse_several_outputs
from optcomb.reading.screening import left_out, screen
from optcomb.tables.calendars import Calendar, Timeline
from optcomb.tables.names import find, key, require
from optcomb.tables.table import Table


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    """Read CSV, TSV, xlsx, Parquet, or "-" for standard input.

    The options are the keys of a model file's [data] section: `actual`, `time`, `series`, `forecasts`,
    `sheet`, `missing` and more. Columns that are not named are detected, and `Table.notes` says how.
    """
    return read(path, ReadOptions(**options))


def read(source: Any, options: ReadOptions) -> Table:
    grid, actuals = open_grid(source, options), None
    if options.has_separate_actuals:
        shared = options.replace(sheet=options.actuals_sheet, header_row=None, skip_rows=(), time=None, forecasts=None)
        try:
            actuals = open_grid(source if options.actuals_path is None else options.actuals_path, shared)
            # The forecasts' own conditions reach the actuals through the join.
            own = {name: value for name, value in (options.where or {}).items() if not find(name, grid.columns)}
            _prepare(actuals, shared.replace(where=own))
        except InputError as error:
            raise InputError(f"Actuals: {error}") from None
        actuals.title = "Actuals: "
    table = table_from_grid(grid, options, actuals)
    return replace(table, source=Path(source).absolute()) if isinstance(source, str | os.PathLike) else table


def _prepare(grid: Grid, options: ReadOptions) -> None:
    """Leave a row for each period that is wanted, and nothing else."""
    roles.drop_footnotes(grid, options)
    turn_periods_down(grid, options)
    keep_matching(grid, options.where or {})
    keep_one_frequency(grid, options)


def _layout(grid: Grid, options: ReadOptions, spare: Sequence[str], fitted: Calendar | None = None) -> Layout:
    refuse_several_outputs(grid)
    return Layout.of(grid, options, spare, fitted)


def _require_conditions(options: ReadOptions, *grids: Grid | None) -> None:
    columns = [name for grid in grids if grid is not None for name in grid.columns]
    for name in options.where or ():
        require(name, columns, "where")


def read_forecasts(
    source: Any,
    names: Sequence[str],
    options: ReadOptions,
    fitted: Mapping[str, Sequence[str]],
    calendar: Calendar,
    needs_time: bool = False,
    unread: Sequence[str] = (),
) -> Table:
    """Read just these forecasts, in the source's row order; one that is absent is all NaN.

    `fitted` has the columns that each option stood for when the weights were fitted.
    """
    grid = open_grid(source, options)
    _prepare(grid, options.replace(forecasts=names))
    if not options.has_separate_actuals:
        _require_conditions(options, grid)
    for option, columns in fitted.items():
        if getattr(options, option) is None and columns and all(find(name, grid.columns) for name in columns):
            options = options.replace(**{option: columns[0] if option.endswith("column") else tuple(columns)})
    try:
        layout = _layout(grid, options, [*names, *unread], calendar)
    except InputError:
        if needs_time or not isinstance(source, pd.DataFrame):
            raise
        # Predictions go on the frame's own index, so its times need not be readable.
        layout = _layout(grid, options.replace(time=(), origin_column="", horizon_column=""), [*names, *unread])
    if layout.model is None and not any(find(name, grid.columns) for name in names):
        layout = layout.with_sources(grid, names)
    if layout.model is None:
        present = {name: found for name in names if (found := find(name, grid.columns))}
        numbers = read_numbers(grid, list(present.values()), options)
        numbers = {name: numbers[found] for name, found in present.items()}
    else:
        layout, wide = widen(grid, layout, options)
        numbers = {name: wide[found] for name in names if (found := find(name, wide))}
    if names and not numbers:
        raise InputError(f"The table has none of the forecasts {listed(names)}. Its columns: {listed(grid.columns)}.")
    absent = np.full(len(grid.rows), np.nan)
    return layout.table(grid, {name: numbers.get(name, absent) for name in names}, absent, "actual", options)


def table_from_grid(grid: Grid, options: ReadOptions, actuals: Grid | None = None) -> Table:
    _prepare(grid, options)
    _require_conditions(options, grid, actuals)
    actuals = actuals or _actuals_among_rows(grid, options)
    grid.actuals = actuals
    layout = _layout(grid, options, [*(options.forecasts or ()), *filter(None, [options.actual])])
    if layout.fault:
        raise layout.fault
    if layout.model is None:
        numbers = read_numbers(grid, _value_columns(grid, layout, options), options)
        if not layout.timing.time.columns:
            roles.refuse_summed_row(grid, numbers)
    else:
        layout, numbers = widen(grid, layout, options)
    if options.residuals:
        actual_name, actual = "actual", np.zeros(len(grid.rows))
    elif actuals is None:
        actual_name = _actual_column(numbers, options)
        actual = numbers.pop(actual_name)
    else:
        if own := find(options.actual, numbers) if options.actual else roles.find_actual([*numbers, "", ""]):
            grid.notes.append(f"Left out column '{own}', as the actuals are given separately.")
            del numbers[own]
        joined = join_actuals(grid, layout, actuals, options)
        grid.keep(joined.kept)
        layout, actual = joined.layout.take(joined.kept), joined.values[joined.kept]
        numbers = {name: values[joined.kept] for name, values in numbers.items()}
        generic = find(joined.name, numbers) or roles.first_named([joined.name], roles.VALUE)
        actual_name = "actual" if generic else joined.name
    forecasts = _forecast_columns(grid, numbers, actual, options)
    if options.residuals:
        forecasts = {name: -values for name, values in forecasts.items()}  # residual = actual − forecast
    taken = ["residuals alone" if options.residuals else f"actual '{actual_name}'", *layout.describe()]
    if forecasts:
        taken.append(f"{counted(len(forecasts), 'forecast')}: {listed(forecasts)}")
    grid.notes.append(f"Took {'; '.join(taken)}.")
    table = layout.table(grid, forecasts, actual, actual_name, options)
    return _with_gaps(table, grid.gaps) if len(grid.gaps) and not layout.used() else _in_time_order(table)


def _actuals_among_rows(grid: Grid, options: ReadOptions) -> Grid | None:
    """Take them out of a long table that has origins or horizons, since an actual has neither."""
    timed = [name for name, cells in grid.columns.items() if names_horizon(name) or roles.holds_times(cells)]
    if len(timed) < 2 and not (options.origin_column or options.horizon_column):
        return None
    numeric = [name for name, cells in grid.columns.items() if name not in timed and not holds_labels(cells, options)]
    for name, cells in grid.columns.items() if len(numeric) == 1 else ():
        if name not in (*timed, *numeric) and (label := roles.actual_among_labels(cells, options)):
            codes, labels = pd.factorize(cells)
            own = np.isin(codes, [code for code, one in enumerate(labels) if as_text(one) == label])
            actuals = replace(grid, notes=[], warnings=[])
            actuals.keep(own)
            grid.keep(~own)
            grid.model_column = name
            return actuals
    return None


def _with_gaps(table: Table, gaps: Ints) -> Table:
    """Without a time column a row's place is its time, so empty rows go back in."""
    places = np.searchsorted(table.row_numbers, gaps)
    return replace(
        table,
        forecasts=np.insert(table.forecasts, places, np.nan, axis=0),
        actual=np.insert(table.actual, places, np.nan),
        row_numbers=np.insert(table.row_numbers, places, gaps),
        time=Timeline(np.arange(1, len(table) + len(gaps) + 1)),
    )


def _value_columns(grid: Grid, layout: Layout, options: ReadOptions) -> list[str]:
    columns, used = list(grid.columns), [*layout.used(), grid.file_column]
    wanted = [require(name, columns, "forecasts") for name in options.forecasts or ()]
    if options.actual is not None and grid.actuals is None:
        wanted.append(require(options.actual, columns, "actual"))
    if options.forecasts is not None and (options.actual is not None or grid.actuals is not None):
        return list(dict.fromkeys(wanted))
    others = [name for name in columns if name not in used and name not in wanted]
    if intervals := [name for name in others if roles.is_interval(name)]:
        grid.warnings.append(left_out(intervals, "the bound of an interval"))
    others = [name for name in others if name not in intervals]
    text = [name for name in others if roles.is_remark(name) or holds_labels(grid.columns[name], options)]
    if dated := [name for name in text if roles.holds_times(grid.columns[name])]:
        grid.warnings.append(
            f"Left out the dates in column {listed(map(repr, dated))}. If they are the forecasts' origins, use --set "
            "data.origin_column=NAME; if their targets, --time."
        )
    # A label that every row shares, such as a unit, could not have been anything else.
    if varied := [
        name
        for name in text
        if name not in dated and (grid.columns[name].nunique(dropna=False) > 1 or len(grid.rows) == 1)
    ]:
        grid.warnings.append(f"Left out as text, not numbers: column {listed(map(repr, varied))}.")
    numeric = [name for name in others if name not in text]
    if options.forecasts is not None and not options.residuals:
        numeric = [_actual_column(numeric, options)]
    return [name for name in columns if name in numeric or name in wanted]


def _horizons_across(names: Sequence[str], stem: str) -> list[str]:
    """Columns such as h1, h2 and h3."""
    found = [match for name in names if (match := re.fullmatch(rf"({stem})[ _+-]?(\d+)", name, re.IGNORECASE))]
    return [match[0] for match in found] if len(found) >= 3 and len({match[1] for match in found}) == 1 else []


def _across_advice(names: Sequence[str]) -> str:
    return (
        f"If {names[0]} to {names[-1]} are the horizons of one forecast, that layout (a column per horizon) is not "
        "read: give each horizon a row, and name it in a column 'horizon'."
    )


def _actual_column(columns: Any, options: ReadOptions) -> str:
    if options.actual is not None:
        return require(options.actual, list(columns), "actual")
    named = {key(name) for name in options.forecasts or ()}
    candidates = [name for name in columns if key(name) not in named]
    if isinstance(columns, dict):
        unknown = np.full(len(next(iter(columns.values()), [])), np.nan)
        likely = [name for name in candidates if not roles.counts_rows_or_years(name, columns[name], unknown)]
        found = roles.find_actual(candidates) or roles.find_actual(likely)
    else:
        found = roles.find_actual(candidates)
    if not candidates:
        raise InputError("No column of numbers was found. Check the header row and --set data.delimiter.")
    if found is None:
        across = _horizons_across(candidates, r"[^\W\d]+")
        raise InputError(
            f"Which column holds the actual values? Name it with --actual NAME (one of {listed(candidates)}), or "
            f"give another file with --actuals-file.{f' {_across_advice(across)}' if across else ''}"
        )
    return found


def _forecast_columns(
    grid: Grid, numbers: dict[str, Floats], actual: Floats, options: ReadOptions
) -> dict[str, Floats]:
    if options.forecasts is not None:
        names = [require(name, list(numbers), "forecasts", "forecast column") for name in options.forecasts]
        return {name: numbers.pop(name) for name in dict.fromkeys(names)}
    if across := _horizons_across(list(numbers), "h|horizon|lead|lag|step|t"):
        grid.warnings.append(_across_advice(across))
    if counters := [name for name in numbers if roles.counts_rows_or_years(name, numbers[name], actual)]:
        grid.notes.append(f"Left out as row numbers or dates: column {listed(map(repr, counters))}.")
    if unnamed := [name for name in numbers if roles.is_unnamed(name) and name not in counters]:
        grid.warnings.append(f"Left out for having no name in the header: {listed(unnamed)}.")
    kept = {name: numbers.pop(name) for name in list(numbers) if name not in counters + unnamed}
    if not options.residuals:
        grid.warnings += screen(kept, actual)
    return kept


def _in_time_order(table: Table) -> Table:
    stamps = table.time.stamps if table.time.texts is None else pd.factorize(table.time.texts)[0]
    made = None if table.origins is None else table.origins.time.stamps
    keys = [array for array in (made, stamps, table.series_codes) if array is not None]
    rising = np.zeros(len(table) - 1, dtype=bool)
    for array in keys:
        rising = (array[1:] > array[:-1]) | ((array[1:] == array[:-1]) & rising)
    if not rising.all():
        order = np.lexsort(keys)
        # Among many series, a repeated time spoils only its own series, which reports it when fitted.
        if len(table.series_ids) <= 1:
            ordered = replace(table, time=replace(table.time, stamps=stamps)).take(order)
            if (row := ordered.first_duplicate()) is not None:
                raise ordered.duplicate_time(row)
        if table.time.texts is not None:
            order = np.lexsort([array for array in (table.time.stamps, table.series_codes) if array is not None])
        if (np.diff(order) < 0).any():
            table = replace(table.take(order), notes=(*table.notes, "Sorted the rows by time, oldest first."))
        if table.time.calendar.unit == "second" and _repeats_an_hour(table):
            table = replace(table, notes=(*table.notes, "Kept both rows of the hour that repeats when clocks go back."))
    if table.time.calendar.unit == "row" and table.series_codes is not None:
        starts = np.repeat(table.series_bounds[:-1], np.diff(table.series_bounds))
        table = replace(table, time=replace(table.time, stamps=np.arange(1, len(table) + 1) - starts))
    return table


def _repeats_an_hour(table: Table) -> bool:
    return table.origins is None and bool(((np.diff(table.time.stamps) == 0) & table.time.clocks_go_back()[1:]).any())
