"""Times as they were written, for setting two columns side by side. Each alone may have been simplified."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optcomb.core.arrays import Ints
from optcomb.tables.calendars import DAY, Calendar, Timeline

_MOMENTS = Calendar("second", pattern="{date} {time}")


@dataclass(frozen=True, eq=False)
class Written(Timeline):
    local: Any = None
    """With the time of day, which `stamps` lacks if every row shares it."""
    utc: Any = None
    """None if no offset was written."""

    def take(self, rows: Any) -> "Written":
        utc = None if self.utc is None else self.utc[rows]
        return Written(self.stamps[rows], self.calendar, self.columns, None, self.local[rows], utc)


def simplified(time: Timeline) -> Timeline:
    return Timeline(time.stamps, time.calendar, time.columns, time.texts)


def clock_of(time: Timeline) -> tuple[int, int | None]:
    """What `simplified` loses: the time of day that every row shares, and how far the times are ahead of UTC."""
    if not isinstance(time, Written) or not len(time.stamps):
        return 0, None
    shared = 0 if time.calendar.unit == "second" else int(time.local[0] - time.stamps[0])
    return shared, None if time.utc is None else int(time.stamps[0] + shared - time.utc[0])


def on_one_clock(first: Timeline, second: Timeline) -> tuple[Ints, Ints]:
    """Both in UTC if both say their offset, and else as the wall clock showed them."""
    moments = [getattr(time, "utc", None) for time in (first, second)]
    if moments[0] is not None and moments[1] is not None:
        return moments[0], moments[1]
    return getattr(first, "local", first.stamps), getattr(second, "local", second.stamps)


def with_time_of_day(time: Timeline, calendar: Calendar) -> Timeline:
    """A few new rows may all share their time of day, though the fitted ones did not."""
    if calendar.unit != "second" or time.calendar.unit == "second" or not isinstance(time, Written):
        return time
    return Written(time.local, calendar, time.columns, None, time.local, time.utc)


def beside(made: Timeline, target: Timeline) -> Timeline:
    """Origins on their targets' clock."""
    if target.calendar.unit == "second":
        earlier, later = on_one_clock(made, target)
        stamps = target.stamps - (later - earlier)
    else:
        stamps = getattr(made, "local", made.stamps)
        if not ((stamps - getattr(target, "local", target.stamps)) % DAY).any():
            return made
    return made if np.array_equal(stamps, made.stamps) else Timeline(stamps, _MOMENTS, made.columns)
