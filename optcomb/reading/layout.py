"""Which period, series and model each row belongs to, and the turning of long tables into wide ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError, listed
from optcomb.reading import roles
from optcomb.reading.dates import as_text
from optcomb.reading.grid import Grid, blank
from optcomb.reading.numbers import read_numbers, share_of_numbers
from optcomb.reading.options import ReadOptions
from optcomb.reading.timing import read_timeline
from optcomb.tables import limits
from optcomb.tables.calendars import Timeline
from optcomb.tables.names import find, key, plain, require
from optcomb.tables.table import Table


@dataclass(frozen=True)
class Layout:
    """The columns that say which period, series and model a row belongs to."""

    time: Timeline
    cutoff: str | None
    cutoffs: Ints | None
    series: str | None
    model: str | None

    @classmethod
    def of(cls, grid: Grid, options: ReadOptions, spare: Sequence[str]) -> "Layout":
        roles.drop_footnotes(grid, options)
        columns = list(grid.columns)
        spared = {key(name) for name in spare}
        free = [name for name in columns if key(name) not in spared]

        def claim(given: str | None, role: str, known: Sequence[str], among: Sequence[str]) -> str | None:
            name = roles.first_named(among, known) if given is None else require(given, columns, role)
            if name in free:
                free.remove(name)
            return name

        texts = [name for name in free if share_of_numbers(grid.columns[name], options) < 0.5]
        series = claim(options.series, "series", roles.SERIES, free)
        cutoff = claim(None, "cutoff", ["cutoff"], free)
        is_long = options.value_column or roles.first_named(columns, roles.VALUE)
        model = claim(options.model_column, "model_column", roles.MODEL, [n for n in texts if is_long and n in free])
        time = roles.find_time(grid, free, options)
        roles.refuse_labelled_totals(grid, [name for name in time or columns[:1] if name not in (series, model)])
        timeline, cutoffs = read_timeline(grid, time, cutoff, options)
        layout = cls(timeline, cutoff, cutoffs, series, model)
        if series is None and time and layout.keys(grid, with_model=True).duplicated().any():
            for name in free:
                if name not in time and (name in texts or plain(name) in roles.LIKELY_SERIES):
                    split = replace(layout, series=name)
                    if _splits_into_series(split, grid):
                        return split
        return layout

    def keys(self, grid: Grid, with_model: bool = False) -> pd.DataFrame:
        keys: dict[str, Any] = {"time": self.time.stamps if self.time.texts is None else self.time.texts}
        if self.cutoffs is not None:
            keys["cutoff"] = self.cutoffs
        if self.series is not None:
            keys["series"] = _codes(grid, self.series)[0]
        if with_model and self.model is not None:
            keys["model"] = _codes(grid, self.model, fold_case=True)[0]
        return pd.DataFrame(keys)

    def used(self) -> list[str]:
        return [*self.time.columns, *filter(None, (self.cutoff, self.series, self.model))]

    def table(
        self, grid: Grid, forecasts: dict[str, Floats], actual: Floats, actual_name: str, options: ReadOptions
    ) -> Table:
        codes, ids = (None, []) if self.series is None else _codes(grid, self.series)
        names = tuple(forecasts)
        grid.columns.clear()
        matrix = np.empty((len(actual), len(names)), order="F")
        for place, name in enumerate(names):
            matrix[:, place] = forecasts.pop(name)
        return Table(
            names,
            matrix,
            np.array(actual),
            self.time,
            grid.rows,
            actual_name,
            self.series,
            tuple(ids),
            codes,
            self.cutoffs,
            options.missing,
            options.residuals,
            tuple(grid.notes),
            tuple(grid.warnings),
            self.model is not None,
        )


def _splits_into_series(layout: Layout, grid: Grid) -> bool:
    """A column of remarks also tells two equal times apart, but its values do not each span the periods."""
    cells = grid.columns[str(layout.series)]
    if blank(cells).any() or cells.value_counts().min() < 2:
        return False
    keys = layout.keys(grid, with_model=True)
    return not keys.duplicated().any() and bool(keys["time"].duplicated().mean() > 0.25)


def _codes(grid: Grid, column: str, fold_case: bool = False) -> tuple[Ints, list[Any]]:
    """Number a column's labels in order of appearance."""
    raw, distinct = pd.factorize(grid.columns[column])
    labels = distinct.tolist() if distinct.dtype.kind in "iu" else [as_text(label) for label in distinct.tolist()]
    if (raw < 0).any() or "" in labels:
        index = int(blank(grid.columns[column]).argmax())
        raise InputError(
            f"{grid.place(index, column)}: the cell is empty. Fill it in, or leave the row out with "
            f"--set data.skip_rows={grid.rows[index]}."
        )
    merged, _ = pd.factorize(pd.Index([key(label) for label in labels] if fold_case else labels))
    first = np.unique(merged, return_index=True)[1]
    return merged[raw].astype(np.int64, copy=False), [labels[index] for index in first.tolist()]


def widen(grid: Grid, layout: Layout, options: ReadOptions) -> tuple[Layout, dict[str, Floats]]:
    """Turn a long table, with a row per period and model, into a column per model."""
    assert layout.model is not None
    if not layout.time.columns:
        raise InputError(f"A long table (models in '{layout.model}') needs a time column. Name it with --time.")
    others = [name for name in grid.columns if name not in layout.used()]
    numeric = [name for name in others if share_of_numbers(grid.columns[name], options) >= 0.5]
    value = require(options.value_column, others, "value_column") if options.value_column else None
    value = value or roles.first_named(others, roles.VALUE)
    if value is None:
        raise InputError(f"Which of {listed(numeric)} holds the forecasts? Use --set data.value_column=NAME.")
    rest = [name for name in numeric if name != value]
    actual = find(options.actual, others) if options.actual else roles.find_actual([*rest, "", ""])
    numbers = read_numbers(grid, [value, *filter(None, [actual])], options)
    if (twice := layout.keys(grid, with_model=True).duplicated().to_numpy()).any():
        index = int(twice.argmax())
        raise InputError(
            f"{grid.place(index, layout.model)}: a duplicate forecast for {layout.time.label(index)}. Name the "
            f"series column with --series, or leave the row out with --set data.skip_rows={grid.rows[index]}."
        )
    keys = layout.keys(grid)
    periods = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
    models, names = _codes(grid, layout.model, fold_case=True)
    limits.refuse_past(len(names), limits.COLUMNS, "Models", "Check which column names the model.")
    first = np.unique(periods, return_index=True)[1]
    limits.refuse_past(len(first) * len(names), limits.TABLE_CELLS, "Cells", "Split the table by series.")
    wide = np.full((len(names), len(first)), np.nan)
    wide[models, periods] = numbers[value]
    columns = {str(name): column for name, column in zip(names, wide, strict=True)}
    if actual is not None:
        columns[actual] = pd.Series(numbers[actual]).groupby(periods).first().to_numpy()
        differs = ~np.isnan(numbers[actual]) & (numbers[actual] != columns[actual][periods])
        if differs.any():
            index = int(differs.argmax())
            raise InputError(
                f"{grid.place(index, actual)}: differs from an earlier actual for {layout.time.label(index)}. "
                "Make them equal, or name the series column with --series."
            )
    grid.notes.append(f"Read a long table: models in '{layout.model}', their forecasts in '{value}'.")
    grid.keep(np.isin(np.arange(len(periods)), first))
    cutoffs = None if layout.cutoffs is None else layout.cutoffs[first]
    return replace(layout, time=layout.time.take(first), cutoffs=cutoffs), columns
