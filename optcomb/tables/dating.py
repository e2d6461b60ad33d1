"""When the rows of a sample were, and what was known as each was forecast."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optcomb.arrays import Floats, Ints
from optcomb.tables.calendars import Timeline
from optcomb.tables.table import Table


@dataclass(frozen=True, eq=False)
class Dating:
    time: Timeline
    """Oldest first."""
    cutoffs: Ints | None = None
    series: Ints | None = None
    """Where several are pooled."""
    cycle: int | None = None
    """In periods, if it is not the calendar's."""

    @classmethod
    def of(cls, table: Table) -> "Dating":
        return cls(table.time, table.cutoffs, table.series_codes if table.is_pooled else None)

    @classmethod
    def consecutive(cls, rows: int) -> "Dating":
        return cls(Timeline(np.arange(rows)))

    def take(self, rows: Any) -> "Dating":
        cutoffs, series = (None if part is None else part[rows] for part in (self.cutoffs, self.series))
        return Dating(self.time.take(rows), cutoffs, series, self.cycle)

    @property
    def latest(self) -> Ints:
        """For each row, the last time whose actual was known at its origin."""
        before = self.time.stamps - 1
        return before if self.cutoffs is None else np.minimum(self.cutoffs, before)

    @cached_property
    def known(self) -> Ints:
        """For each row, how many of these rows had their actual by then."""
        return np.searchsorted(self.time.stamps, self.latest, side="right")

    @cached_property
    def batches(self) -> Ints:
        """Each row's number of the run of periods that were forecast with no actual arriving in between."""
        stamps = self.time.stamps
        most_known = np.maximum.accumulate(self.known)[np.searchsorted(stamps, stamps, side="right") - 1]
        return np.cumsum(np.diff(most_known, prepend=0) > 0)

    def rows_by_series(self) -> list[Ints]:
        assert self.series is not None
        order = np.argsort(self.series, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.series[order])) + 1)

    def naive_changes(self, actual: Floats) -> tuple[int, Floats]:
        """A lag, and the changes over it: one cycle of the calendar, or one period if no values lie so far apart."""
        periods = self.time.periods()
        cycle, span = self.cycle or self.time.calendar.usual_period() or 1, int(periods.max(initial=0)) + 1
        series = np.zeros(len(periods), dtype=np.int64) if self.series is None else self.series.astype(np.int64)
        places, first = np.unique(series * (span + cycle) + periods, return_index=True)
        values, earlier = actual[first], np.searchsorted(places, places - cycle)
        changes = (values - values[earlier])[places[earlier] == places - cycle]
        return (cycle, changes) if len(changes) else (1, np.diff(values)[np.diff(series[first]) == 0])

    def naive_error(self, actual: Floats) -> float:
        changes = self.naive_changes(actual)[1]
        return float(np.abs(changes).mean()) if len(changes) else 0.0
