"""From a file or frame to a Table."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError, counted, listed
from optcomb.reading import roles
from optcomb.reading.files import open_grid
from optcomb.reading.grid import Grid
from optcomb.reading.layout import Layout, widen
from optcomb.reading.numbers import read_numbers, share_of_numbers
from optcomb.reading.options import ReadOptions
from optcomb.tables.calendars import Timeline
from optcomb.tables.names import find, key, require
from optcomb.tables.table import Table


def read_table(path: str | os.PathLike[str], **options: Any) -> Table:
    """Read CSV, TSV, xlsx, Parquet, or "-" for standard input.

    The options are the keys of a model file's [data] section: `actual`, `time`, `series`, `forecasts`,
    `sheet`, `missing` and more. Columns that are not named are detected, and `Table.notes` says how.
    """
    return read(path, ReadOptions(**options))


def read(source: Any, options: ReadOptions) -> Table:
    table = table_from_grid(open_grid(source, options), options)
    return replace(table, source=Path(source).absolute()) if isinstance(source, str | os.PathLike) else table


def read_forecasts(
    source: Any,
    names: Sequence[str],
    options: ReadOptions,
    fitted_time: Sequence[str] = (),
    needs_time: bool = False,
    unread: Sequence[str] = (),
) -> Table:
    """Read just these forecasts, in the source's row order; one that is absent is all NaN."""
    grid = open_grid(source, options)
    if options.time is None and fitted_time and all(find(name, grid.columns) for name in fitted_time):
        options = options.replace(time=fitted_time)
    try:
        layout = Layout.of(grid, options, spare=[*names, *unread])
    except InputError:
        if needs_time or not isinstance(source, pd.DataFrame):
            raise
        # Predictions go on the frame's own index, so its times need not be readable.
        layout = Layout.of(grid, options.replace(time=()), spare=[*names, *unread])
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


def table_from_grid(grid: Grid, options: ReadOptions) -> Table:
    layout = Layout.of(grid, options, spare=[*(options.forecasts or ()), *filter(None, [options.actual])])
    if layout.model is None:
        numbers = read_numbers(grid, _value_columns(grid, layout, options), options)
        if not layout.time.columns:
            roles.refuse_summed_row(grid, numbers)
    else:
        layout, numbers = widen(grid, layout, options)
    if options.residuals:
        actual_name, actual = "actual", np.zeros(len(grid.rows))
    else:
        actual_name = _actual_column(numbers, options)
        actual = numbers.pop(actual_name)
    forecasts = _forecast_columns(grid, numbers, actual, options)
    if options.residuals:
        forecasts = {name: -values for name, values in forecasts.items()}  # residual = actual − forecast
    taken = ["residuals alone" if options.residuals else f"actual '{actual_name}'"]
    if layout.time.columns:
        taken.append(f"time '{' + '.join(layout.time.columns)}' ({layout.time.calendar.describe()})")
    if layout.series:
        taken.append(f"series '{layout.series}'")
    if forecasts:
        taken.append(f"{counted(len(forecasts), 'forecast')}: {listed(forecasts)}")
    grid.notes.append(f"Took {'; '.join(taken)}.")
    table = layout.table(grid, forecasts, actual, actual_name, options)
    return _with_gaps(table, grid.gaps) if len(grid.gaps) and not layout.used() else _in_time_order(table)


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
    columns, used = list(grid.columns), layout.used()
    wanted = [require(name, columns, "forecasts") for name in options.forecasts or ()]
    if options.actual is not None:
        wanted.append(require(options.actual, columns, "actual"))
        if options.forecasts is not None:
            return list(dict.fromkeys(wanted))
    others = [name for name in columns if name not in used and name not in wanted]
    if intervals := [name for name in others if roles.is_interval(name)]:
        grid.notes.append(f"Left out the interval columns {listed(intervals)}.")
    shares = {name: share_of_numbers(grid.columns[name], options) for name in others if name not in intervals}
    if text := [name for name, share in shares.items() if share < 0.5]:
        grid.warnings.append(f"Left out as text, not numbers: column {listed(map(repr, text))}.")
    numeric = [name for name in shares if name not in text]
    if options.forecasts is not None and not options.residuals:
        numeric = [_actual_column(numeric, options)]
    return [name for name in columns if name in numeric or name in wanted]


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
        raise InputError(
            f"Which column holds the actual values? Name it with --actual NAME (one of {listed(candidates)})."
        )
    return found


def _forecast_columns(
    grid: Grid, numbers: dict[str, Floats], actual: Floats, options: ReadOptions
) -> dict[str, Floats]:
    if options.forecasts is not None:
        names = [require(name, list(numbers), "forecasts", "forecast column") for name in options.forecasts]
        return {name: numbers.pop(name) for name in dict.fromkeys(names)}
    if counters := [name for name in numbers if roles.counts_rows_or_years(name, numbers[name], actual)]:
        grid.notes.append(f"Left out as row numbers or dates: column {listed(map(repr, counters))}.")
    if unnamed := [name for name in numbers if roles.is_unnamed(name) and name not in counters]:
        grid.warnings.append(f"Left out for having no name in the header: {listed(unnamed)}.")
    return {name: numbers.pop(name) for name in list(numbers) if name not in counters + unnamed}


def _in_time_order(table: Table) -> Table:
    stamps = table.time.stamps if table.time.texts is None else pd.factorize(table.time.texts)[0]
    keys = [array for array in (table.cutoffs, stamps, table.series_codes) if array is not None]
    rising = np.zeros(len(table) - 1, dtype=bool)
    for array in keys:
        rising = (array[1:] > array[:-1]) | ((array[1:] == array[:-1]) & rising)
    if not rising.all():
        order = np.lexsort(keys)
        same = np.logical_and.reduce([np.diff(array[order]) == 0 for array in keys])
        # Among many series, a repeated time spoils only its own series, which reports it when fitted.
        if same.any() and len(table.series_ids) <= 1:
            raise table.take(order).duplicate_time(int(same.argmax()) + 1)
        if table.time.texts is not None:
            order = np.lexsort([array for array in (table.time.stamps, table.series_codes) if array is not None])
        if (np.diff(order) < 0).any():
            table = replace(table.take(order), notes=(*table.notes, "Sorted the rows by time, oldest first."))
    if table.time.calendar.unit == "row" and table.series_codes is not None:
        starts = np.repeat(table.series_bounds[:-1], np.diff(table.series_bounds))
        table = replace(table, time=replace(table.time, stamps=np.arange(1, len(table) + 1) - starts))
    return table
