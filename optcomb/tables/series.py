"""One series on an unbroken calendar, with NaN in its gaps: from a table, or from a saved past and a table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.errors import InputError, counted
from optcomb.core.messages import Message, Spelling, option
from optcomb.tables import limits
from optcomb.tables.calendars import Calendar, Timeline, iso_weeks
from optcomb.tables.codes import TableCode
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table

_COMPARED = 50
_ODDS = 100
"""Without times, an overlap is judged on so many of the last saved values, and must beat chance by so much."""


@dataclass(frozen=True, eq=False)
class Series:
    values: Floats
    time: Timeline
    row_numbers: Ints
    """0 for a period that the table has no row for."""

    def place(self, period: int) -> str:
        label = self.time.label(period)
        if not self.row_numbers[period]:
            return label
        return f"row {self.row_numbers[period]}" + (f" ({label})" if self.time.columns else "")

    def head(self, count: int) -> "Series":
        return Series(self.values[:count], self.time.take(slice(count)), self.row_numbers[:count])

    def tail_from(self, first: int) -> "Series":
        return Series(self.values[first:], self.time.take(slice(first, None)), self.row_numbers[first:])

    @cached_property
    def known(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.values))


def _plain(table: Table) -> Table:
    """With one row for each time, and some values."""
    require_one_series(table)
    if table.residuals:
        raise InputError("This method needs a plain series, with one value per period. Pass just time and value.")
    table = _once_per_time(table)
    if np.isnan(table.actual).all():
        template = "Column '{column}' has no values. Name the series' column with {actual}."
        raise InputError(
            Message(TableCode.EMPTY_SERIES, template, column=table.actual_name, actual=option("data.actual"))
        )
    return table


def series_of(table: Table) -> Series:
    """The table's actuals. A period that is absent from the table is a gap too."""
    table = _plain(table)
    calendar, stamps = table.time.calendar, table.time.stamps
    if calendar.unit == "row" or len(table) == 1:
        return Series(table.actual, table.time, table.row_numbers)
    periods = (calendar.ordinals(stamps) - calendar.ordinals(stamps[:1])) // calendar.step
    steps = np.diff(periods)
    if steps.min() != 1 or (steps.max() > 3 and np.median(steps) > 3):
        odd = int(np.argmax(steps != np.median(steps))) + 1
        raise InputError(
            Message(
                TableCode.UNEVEN_TIMES,
                "The times are not evenly spaced: see {place}. Put them on one calendar (days, weeks, dekads, months "
                "or quarters), or take the rows as they come with {no_time}.",
                place=table.place(odd),
                no_time=Spelling("time=[]", "--set data.time=[]"),
            )
        )
    count = int(periods[-1]) + 1
    limits.refuse_past(count, limits.PERIODS, "Periods from the first time to the last", "Check for a mistyped date.")
    values, numbers = np.full(count, np.nan), np.zeros(count, dtype=np.int64)
    every = calendar.advance(int(stamps[0]), np.arange(count))
    values[periods], numbers[periods], every[periods] = table.actual, table.row_numbers, stamps
    return Series(values, Timeline(every, calendar, table.time.columns), numbers)


def _once_per_time(table: Table) -> Table:
    """A time repeats for each origin, and when clocks go back."""
    first = np.append(True, np.diff(table.time.stamps) != 0)
    if first.all():
        return table
    values = pd.Series(table.actual).groupby(np.cumsum(first))
    if table.cutoffs is not None and (values.nunique() > 1).any():
        raise InputError(
            Message(
                TableCode.ACTUALS_DIFFER_BY_ORIGIN,
                "This method needs a plain series, with one value per period, but the actuals differ by origin. Choose "
                "one origin or horizon with {where}.",
                where=option("data.where.NAME", "VALUE"),
            )
        )
    return replace(table.take(first), actual=np.asarray(values.mean() if table.cutoffs is None else values.first()))


def series_warnings(table: Table, period: int | None = None) -> list[str]:
    """The table's own, and what else a model of its series should say. `period` is that of its season."""
    warnings, time = [*table.warnings, *table.order_warnings], table.time
    if table.cutoffs is None and (np.diff(time.stamps) == 0).any():
        template = "Took the mean of the two values of the hour that repeats when clocks go back."
        warnings.append(Message(TableCode.REPEATED_HOUR_AVERAGED, template))
    if period == 52 and time.calendar.unit == "week" and not time.calendar.by_date and 53 in iso_weeks(time.stamps)[1]:
        warnings.append(
            Message(
                TableCode.WEEK_53,
                "The series has a week 53, after which a season of 52 weeks comes one week early. To keep each week in "
                "its season, give every year 52 weeks.",
            )
        )
    return warnings


def period_of(series: Series, given: int | None) -> int:
    period = given or series.time.calendar.usual_period()
    if period is None:
        template = "The times do not show the length of the seasonal cycle. Give it with {period}."
        raise InputError(Message(TableCode.UNKNOWN_CYCLE, template, period=Spelling("period=N", "--set period=N")))
    return period


def require_every_season(series: Series, period: int) -> None:
    unseen = np.flatnonzero(np.bincount(series.known % period, minlength=min(period, len(series.values))) == 0)
    if len(unseen):
        raise InputError(
            f"The season of {series.place(int(unseen[0]))} is never observed: it is a gap in every cycle of "
            f"{period}. Supply one value for it, or choose another period."
        )


@dataclass(frozen=True, eq=False)
class Past:
    """The end of a series, as a saved result remembers it."""

    values: Floats
    """NaN in a gap. There may be none."""
    calendar: Calendar
    last_stamp: int
    columns: tuple[str, ...]
    sha256: str | None
    """Of the table that was fitted."""
    labels: Sequence[str] = ()


class Joined(NamedTuple):
    series: Series
    """It ends with the table."""
    earlier: int
    """Its periods before the first remembered one."""
    notes: list[str]
    warnings: list[str]


def joined(past: Past, table: Table) -> Joined:
    """The remembered values with a table's, which may follow, overlap or revise them."""
    table, calendar, last = _plain(table), past.calendar, past.last_stamp
    notes: list[str] = []
    warnings: list[str] = []
    # `offsets` count periods from the last remembered one.
    if (offsets := _offsets_by_time(past, table)) is not None:
        new = Series(table.actual, table.time, table.row_numbers)
    else:
        new = series_of(table)
        overlap = _overlap(past, table, new.values)
        offsets = np.arange(1, len(new.values) + 1) - overlap
        notes.append(_overlap_note(overlap))
        if not overlap and len(offsets) >= len(past.values):
            template = "The table does not repeat the saved values. If it is not all new, give both tables dates."
            warnings.append(Message(TableCode.NO_OVERLAP, template))
        if not calendar.dated and new.time.calendar.unit != "row":
            calendar = new.time.calendar
            last = int(calendar.advance(int(new.time.stamps[0]), -offsets[:1])[0])
    first, end = min(1 - len(past.values), int(offsets[0])), int(offsets[-1])
    remedy = "Check for a mistyped date."
    limits.refuse_past(max(end, 0) - first, limits.PERIODS, "Periods from the first time to the last", remedy)
    steps, places, earlier = np.arange(first, max(end, 0) + 1), offsets - first, 1 - len(past.values) - first
    values, numbers = np.full(len(steps), np.nan), np.zeros(len(steps), dtype=np.int64)
    values[earlier : 1 - first], numbers[places] = past.values, new.row_numbers
    time = Timeline(calendar.advance(last, steps), calendar, table.time.columns or past.columns)
    if calendar.unit == "row" and new.time.texts is not None:
        texts = np.array(time.labels(), dtype=object)
        texts[earlier : earlier + len(past.labels)], texts[places] = past.labels, new.time.texts
        time = replace(time, texts=texts)
    if len(revised := places[~np.isnan(values[places] + new.values) & ~_same(values[places], new.values)]):
        warnings.append(
            Message(
                TableCode.VALUES_REVISED,
                "The table revises {values}, first at {time}; took the table's. If it is another series, solve again.",
                values=counted(len(revised), "saved value"),
                time=time.label(revised[0]),
            )
        )
    values[places] = np.where(np.isnan(new.values), values[places], new.values)
    if offsets[0] > 1:
        warnings.append(
            Message(
                TableCode.PERIODS_SKIPPED,
                "The table skips {periods} after {time}, where the saved series ends; took that as a gap.",
                periods=counted(int(offsets[0]) - 1, "period"),
                time=time.label(-first),
            )
        )
    if end < 0:
        warnings.append(
            Message(
                TableCode.ENDS_EARLY,
                "The table ends before {time}, where the saved series does. So the forecast is of periods that the "
                "fit has seen.",
                time=time.label(-first),
            )
        )
    return Joined(Series(values, time, numbers).head(end - first + 1), earlier, notes, warnings)


def _overlap_note(overlap: int) -> Message:
    if not overlap:
        return Message(TableCode.TAKEN_AS_NEW, "Took all the values as new, and to follow them, as no times tell.")
    return Message(
        TableCode.OVERLAP,
        "The first {periods} of the table end as the saved values do; took the rest to follow them, as no times tell.",
        periods=counted(overlap, "period"),
    )


def _offsets_by_time(past: Past, table: Table) -> Ints | None:
    """None unless both have times of one kind."""
    saved, given, stamps = past.calendar, table.time.calendar, table.time.stamps
    if "row" in (saved.unit, given.unit) or saved.dated != given.dated:
        return None
    offsets, rest = np.divmod(saved.ordinals(stamps) - saved.ordinals(np.array([past.last_stamp])), saved.step)
    wrong = (rest != 0) | np.append(False, np.diff(offsets) == 0)
    if saved.dated and not given.by_date:  # Periods that are written out, such as 2021Q1, name their own length.
        wrong |= replace(given, step=1).length not in (saved.length, replace(saved, step=1).length)
    elif saved.dated:
        # A few dates say little of their calendar: two months of a monthly series may look like quarters.
        wrong |= len(stamps) > 2 and np.diff(offsets).min() > 1 and given.length > saved.length
        # A period may be dated on any of its days, but on about the same one each time.
        drift = saved.advance(past.last_stamp, offsets) - stamps
        wrong |= np.abs(drift - drift[0]) > saved.length / 4 if saved.spans_days else drift != 0
    if wrong.any():
        raise InputError(
            f"The saved series has a value for each of its {saved.describe()}, up to {saved.label(past.last_stamp)}, "
            f"but {table.place(int(wrong.argmax()))} is on another calendar. Give a row for each such period, empty "
            "where the value is unknown, or solve again."
        )
    return np.asarray(offsets)


def _same(some: Floats, others: Floats) -> Mask:
    return np.asarray(np.abs(some - others) <= 1e-12 * np.abs(others))


def _overlap(past: Past, table: Table, values: Floats) -> int:
    """How many of the first values are old, as far as the values themselves tell."""
    rows = past.last_stamp if past.calendar.unit == "row" else 0
    if 0 < rows <= len(table) and table.take(slice(rows)).digest == past.sha256:
        return rows
    # The log odds of each overlap against chance, if one value in ten may be revised. So a run of zeros proves little.
    known, odds = past.values[~np.isnan(past.values)], np.zeros(len(values) + 1)
    for back, old in enumerate(past.values[::-1][: min(len(values), _COMPARED)].tolist()):
        if old == old:
            chance, new = min(float(_same(known, np.array(old)).mean()), 0.9), values[: len(values) - back]
            evidence = np.where(_same(new, np.array(old)), np.log(0.9 / max(chance, 0.02)), np.log(0.1 / (1 - chance)))
            odds[back + 1 :] += np.where(np.isnan(new), 0.0, evidence)
    best = next(size for size in (rows, int(odds.argmax())) if size < len(odds) and odds[size] >= odds.max() - 1e-9)
    return best if odds[best] > np.log(_ODDS) else 0
