"""One series on an unbroken calendar, with NaN in its gaps."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError
from optcomb.tables import limits
from optcomb.tables.calendars import Timeline, iso_weeks
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table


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

    @property
    def known(self) -> Ints:
        return np.flatnonzero(~np.isnan(self.values))


def series_of(table: Table) -> Series:
    """The table's actuals. A period that is absent from the table is a gap too."""
    require_one_series(table)
    if table.residuals:
        raise InputError("This method needs a plain series, with one value per period. Pass just time and value.")
    table = _once_per_time(table)
    if np.isnan(table.actual).all():
        raise InputError(f"Column '{table.actual_name}' has no values. Name the series' column with --actual.")
    calendar, stamps = table.time.calendar, table.time.stamps
    if calendar.unit == "row" or len(table) == 1:
        return Series(table.actual, table.time, table.row_numbers)
    periods = (calendar.ordinals(stamps) - calendar.ordinals(stamps[:1])) // calendar.step
    steps = np.diff(periods)
    if steps.min() != 1 or (steps.max() > 3 and np.median(steps) > 3):
        odd = int(np.argmax(steps != np.median(steps))) + 1
        raise InputError(
            f"The times are not evenly spaced: see {table.place(odd)}. Put them on one calendar (days, weeks, "
            "dekads, months or quarters), or take the rows as they come with --set data.time=[]."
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
            "This method needs a plain series, with one value per period, but the actuals differ by origin. Choose "
            "one origin or horizon with --set data.where.NAME=VALUE."
        )
    return replace(table.take(first), actual=np.asarray(values.mean() if table.cutoffs is None else values.first()))


def series_warnings(table: Table, period: int | None = None) -> list[str]:
    """The table's own, and what else a model of its series should say. `period` is that of its season."""
    said, time = [*table.warnings, *table.order_warnings], table.time
    if table.cutoffs is None and (np.diff(time.stamps) == 0).any():
        said.append("Took the mean of the two values of the hour that repeats when clocks go back.")
    if period == 52 and time.calendar.unit == "week" and not time.calendar.by_date and 53 in iso_weeks(time.stamps)[1]:
        said.append(
            "The series has a week 53, after which a season of 52 weeks comes one week early. To keep each week in its "
            "season, give every year 52 weeks."
        )
    return said


def period_of(series: Series, given: int | None) -> int:
    period = given or series.time.calendar.usual_period()
    if period is None:
        raise InputError("The times do not show the length of the seasonal cycle. Give it with --set period=N.")
    return period


def require_every_season(series: Series, period: int) -> None:
    unseen = np.flatnonzero(np.bincount(series.known % period, minlength=min(period, len(series.values))) == 0)
    if len(unseen):
        raise InputError(
            f"The season of {series.place(int(unseen[0]))} is never observed: it is a gap in every cycle of "
            f"{period}. Supply one value for it, or choose another period."
        )
