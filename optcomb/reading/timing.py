"""From a grid's time columns to its timeline."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import Ints
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.core.names import plain
from optcomb.reading.clocks import Written
from optcomb.reading.dates import (
    Fail,
    Times,
    as_text,
    excel_epoch,
    month_number,
    numbered_periods,
    periods_of_year,
    read_times,
)
from optcomb.reading.grid import Grid, blank
from optcomb.reading.labels import FILL_DOWN
from optcomb.reading.options import ReadOptions
from optcomb.reading.spelling import UNCALCULATED, UNCALCULATED_ADVICE
from optcomb.tables.calendars import Timeline, calendar_of_dates, stamp_of
from optcomb.tables.codes import TableCode

PARTS = {
    "year": ("year", "yr", "rok", "jahr", "annee", "ano"),
    "quarter": ("quarter", "qtr", "kwartal", "quartal"),
    "month": ("month", "miesiac", "monat", "mois", "mes"),
    "dekad": ("dekad", "dekada", "decade", "dekade"),
    "week": ("week", "tydzien", "woche"),
    "day": ("day", "dzien"),
    "period": ("period", "okres", "periode"),
}


def part_named(column: str) -> str | None:
    return next((part for part, names in PARTS.items() if plain(column) in names), None)


def read_timeline(grid: Grid, columns: Sequence[str], options: ReadOptions) -> Timeline:
    count = len(grid.rows)
    if not columns:
        return Timeline(np.arange(1, count + 1))
    _require_filled(grid, columns)
    if len(columns) > 1:
        return _timeline(grid, columns, *_from_parts(grid, columns, options))
    codes, distinct, times = _from_cells(grid, columns, options)
    if times is not None:
        return _timeline(grid, columns, codes, times)
    texts = np.array([as_text(value) for value in distinct], dtype=object)[codes]
    return Timeline(np.arange(1, count + 1), columns=tuple(columns), texts=texts)


def read_with_cutoffs(grid: Grid, time: str, cutoff: str, options: ReadOptions) -> tuple[Timeline, Timeline]:
    """A cutoff is the last period that was known, so both are on one calendar."""
    _require_filled(grid, [time, cutoff])
    codes, _, times = _from_cells(grid, [time, cutoff], options)
    if times is None:
        raise InputError(f"Columns '{time}' and '{cutoff}' must hold dates or period numbers.")
    count = len(grid.rows)
    return _timeline(grid, [time], codes[:count], times), _timeline(grid, [cutoff], codes[count:], times)


def _require_filled(grid: Grid, columns: Sequence[str]) -> None:
    for name in columns:
        if (empty := blank(grid.columns[name])).any():
            index = int(empty.argmax())
            remedy = FILL_DOWN
            if empty.sum() <= 2:
                template = "Fill it in or, if this is a totals row or a note, remove it{way_out}."
                remedy = Message(TableCode.EMPTY_TIME, template, way_out=grid.way_out(index))
            template = "{place}: the time is empty. {remedy}"
            raise InputError(Message(TableCode.EMPTY_TIME, template, place=grid.place(index, name), remedy=remedy))


def _timeline(grid: Grid, columns: Sequence[str], codes: Ints, times: Times) -> Timeline:
    if times.warning:
        grid.warnings.append(times.warning)
    if times.local is None or (times.utc is None and times.local is times.stamps):
        return Timeline(times.stamps[codes], times.calendar, tuple(columns))
    utc = None if times.utc is None else times.utc[codes]
    return Written(times.stamps[codes], times.calendar, tuple(columns), None, times.local[codes], utc)


def _from_cells(grid: Grid, columns: Sequence[str], options: ReadOptions) -> tuple[Ints, Any, Times | None]:
    """The columns one after another: each cell's code, the distinct values, and their times."""
    codes, distinct = pd.factorize(
        pd.concat([_with_october(grid.columns[name]) for name in columns], ignore_index=True)
    )
    if options.frequency is None and (part := part_named(columns[0])) in ("quarter", "month", "dekad", "week"):
        options = options.replace(frequency=part)
    epoch = None if plain(columns[0]) in ("t", "index", "step", "period") else excel_epoch(grid.from_1904)
    return codes, distinct, read_times(distinct, options, epoch, _failure(grid, columns, codes, distinct))


def _failure(grid: Grid, columns: Sequence[str], codes: Ints, values: Any) -> Fail:
    def fail(index: int, code: TableCode, problem: str, remedy: str | None = None) -> InputError:
        column, row = divmod(int(np.argmax(codes == index)), len(grid.rows))
        place, value = grid.place(row, columns[column]), values[index]
        if value == UNCALCULATED:
            return InputError(f"{place}: {UNCALCULATED_ADVICE}")
        remedy = remedy or Message(code, "Correct it{way_out}.", way_out=grid.way_out(row))
        template = "{place}: '{value}' {problem} {remedy}"
        return InputError(Message(code, template, place=place, value=str(value), problem=problem, remedy=remedy))

    return fail


def _with_october(cells: "pd.Series[Any]") -> "pd.Series[Any]":
    """A spreadsheet stores period 2010.10 as the number 2010.1; its neighbours show which it is."""
    if len(cells) > 100_000 or not all(isinstance(cell, float) for cell in cells.head(50)):
        return cells
    texts = [as_text(cell) for cell in cells]
    for index, text in enumerate(texts):
        year, _, number = text.partition(".")
        if len(number) == 1:
            beside = {
                f"{year}.{number}1",
                f"{year}.{10 * int(number) - 1}",
                f"{year}.{10 * int(number) - 1:02}",
            }
            if beside & set(texts[max(index - 1, 0) : index + 2]):
                texts[index] += "0"
    return pd.Series(texts, dtype=object)


def _from_parts(grid: Grid, columns: Sequence[str], options: ReadOptions) -> tuple[Ints, Times]:
    """A year column with a quarter, month, dekad or week; or with a month and its day or dekad."""
    codes, distinct = pd.MultiIndex.from_arrays([grid.columns[name] for name in columns]).factorize()
    shown = [" ".join(map(as_text, values)) for values in distinct]
    fail = _failure(grid, columns[-1:], codes, shown)

    def number(code: int, value: object) -> int:
        digits = as_text(value).lstrip("QqMWDK")
        parsed = int(digits) if digits.isdecimal() else month_number(as_text(value))
        if parsed is None:
            raise fail(code, TableCode.NOT_A_TIME, "is not a year and a period.")
        return parsed

    years, *rest = zip(
        *([number(code, value) for value in values] for code, values in enumerate(distinct)), strict=True
    )
    unit = options.frequency or part_named(columns[-1])
    if len(rest) == 1 and unit in ("quarter", "month", "dekad", "week"):
        return codes, periods_of_year(years, rest[0], unit, fail)
    if len(rest) == 1:
        return codes, numbered_periods(years, rest[0], None, fail)
    if len(rest) != 2:
        template = "time takes at most three columns: the year, the month, and the day or dekad."
        raise InputError(Message(TableCode.TOO_MANY_TIME_COLUMNS, template))
    if unit == "dekad":
        dekads = rest[1] if max(rest[1]) > 3 else [3 * month - 3 + third for month, third in zip(*rest, strict=True)]
        return codes, periods_of_year(years, dekads, "dekad", fail)
    stamps = np.empty(len(years), dtype=np.int64)
    for code, date in enumerate(zip(years, *rest, strict=True)):
        try:
            stamps[code] = stamp_of(*date)
        except ValueError:
            raise fail(code, TableCode.NO_SUCH_DATE, "is not a date that exists.") from None
    return codes, Times(stamps, calendar_of_dates(stamps))


def on_calendar_of(fitted: Timeline, new: Timeline, last: int) -> tuple[Timeline, bool]:
    """New rows on a fitted table's calendar, and whether they had to be assumed to follow stamp `last`."""
    if "row" in (new.calendar.unit, fitted.calendar.unit) or new.calendar.dated != fitted.calendar.dated:
        if fitted.calendar.dated:
            raise InputError(
                "Seasonal weights need each new row's date. Add the time column "
                f"('{', '.join(fitted.columns)}') to the new table."
            )
        stamps = fitted.calendar.advance(last, np.arange(1, len(new.stamps) + 1))
        return replace(new, stamps=stamps, calendar=fitted.calendar), True
    return replace(new, calendar=fitted.calendar), False
