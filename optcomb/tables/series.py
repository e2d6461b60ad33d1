"""One series on an unbroken calendar, with NaN in its gaps."""

from dataclasses import dataclass

import numpy as np

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError
from optcomb.tables import limits
from optcomb.tables.calendars import Timeline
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
    if table.cutoffs is not None or table.residuals:
        raise InputError("This method needs a plain series, with one value per period. Pass just time and value.")
    if np.isnan(table.actual).all():
        raise InputError(f"Column '{table.actual_name}' has no values. Name the series' column with --actual.")
    calendar, stamps = table.time.calendar, table.time.stamps
    if calendar.unit == "row" or len(table) == 1:
        return Series(table.actual, table.time, table.row_numbers)
    periods = (calendar.ordinals(stamps) - calendar.ordinals(stamps[:1])) // calendar.step
    steps = np.diff(periods)
    if steps.min() != 1 or np.median(steps) > 3:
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


def period_of(series: Series, given: int | None) -> int:
    period = given or series.time.calendar.usual_period()
    if period is None:
        raise InputError("The times do not show the length of the seasonal cycle. Give it with --set period=N.")
    return period


def require_every_season(series: Series, period: int) -> None:
    unseen = np.setdiff1d(np.arange(min(period, len(series.values))), series.known % period)
    if len(unseen):
        raise InputError(
            f"The season of {series.place(int(unseen[0]))} is never observed: it is a gap in every cycle of "
            f"{period}. Supply one value for it, or choose another period."
        )
