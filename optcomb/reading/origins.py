"""Which column is the target time, which the origin and which the horizon, and what was known at each origin."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Ints, distinct
from optcomb.errors import InputError
from optcomb.reading import roles
from optcomb.reading.grid import Grid, blank
from optcomb.reading.labels import count_of, is_whole, row_ids
from optcomb.reading.numbers import read_numbers
from optcomb.reading.options import ReadOptions
from optcomb.reading.timing import read_timeline, read_with_cutoffs
from optcomb.tables.calendars import Calendar, Timeline
from optcomb.tables.names import plain, require
from optcomb.tables.origins import Origins

_ORIGIN = re.compile(
    r"cutoff|origin(?!al)|issue|vintage|^ref(erence)?(date|time)|^asof|^(run|init|base)(date|time)|snapshot|^made"
)
_TARGET = re.compile(r"target|valid|deliver|forecastfor")
_AFTERWARDS = re.compile(r"publish|releas|updat|load|modif|export|extract|creat")
_HORIZON = re.compile(r"horizon|horyzont|leadtime|ahead")
_MAYBE_HORIZON = ("h", "lead", "lag", "step", "steps", "fh")
_MOST_BACKCASTS = 0.25
_LONGEST = 10_000


@dataclass(frozen=True, eq=False)
class Timing:
    time: Timeline
    origins: Origins | None = None
    cutoffs: Ints | None = None
    """For each row, the latest time whose actual was known at its origin."""

    def columns(self) -> list[str]:
        own = () if self.origins is None else (self.origins.column, self.origins.horizon_column)
        return list(dict.fromkeys([*self.time.columns, *filter(None, own)]))

    def take(self, rows: Any) -> "Timing":
        if self.origins is None or self.cutoffs is None:
            return Timing(self.time.take(rows))
        return Timing(self.time.take(rows), self.origins.take(rows), self.cutoffs[rows])

    def parts(self) -> list[Any]:
        """What tells one row of a series from another."""
        own = [] if self.origins is None else [self.origins.time.stamps]
        return [self.time.stamps if self.time.texts is None else self.time.texts, *own]


def names_origin(column: str) -> bool:
    return _ORIGIN.search(plain(column)) is not None


def names_horizon(column: str) -> bool:
    return _HORIZON.search(plain(column)) is not None


def find_timing(
    grid: Grid, free: Sequence[str], options: ReadOptions, others: Sequence[str], fitted: Calendar | None
) -> Timing:
    """`others` are the columns that name a series or a source. `fitted` is the calendar of weights to be applied."""
    columns = list(grid.columns)
    given = options.origin_column and require(options.origin_column, columns, "origin_column")
    origin = given or (roles.first_named(free, ["cutoff"]) if given is None else None)
    horizon = options.horizon_column and require(options.horizon_column, columns, "horizon_column")
    free = [name for name in free if name not in (origin, horizon)]
    time = roles.find_time(grid, [name for name in free if not names_origin(name)], options)
    time = time or roles.find_time(grid, free, options)
    roles.refuse_labelled_totals(grid, [name for name in time or columns[:1] if name not in others])
    free = [name for name in free if name not in time]
    made: Timeline | None
    if origin and len(time) == 1 and plain(origin) == "cutoff":
        target, made = read_with_cutoffs(grid, time[0], origin, options)
    else:
        target, made = read_timeline(grid, time, options), read_timeline(grid, [origin], options) if origin else None
    if given is None and made is None and target.understood:
        target, made = _second_date(grid, free, target, options)
    if horizon is None and (target.understood or made is not None):
        horizon = _horizon_column(grid, [name for name in free if made is None or name not in made.columns], options)
        horizon = (
            horizon if made is not None or (horizon and _spreads_origins(grid, horizon, target, options)) else None
        )
    if made is None and not horizon:
        return Timing(target)
    if made is None and options.time is None and _date_is_origin(grid, free, target, str(horizon), options):
        target, made = Timeline(target.stamps), target
    return _completed(grid, target, made, horizon or None, free, options, fitted)


def _second_date(
    grid: Grid, free: Sequence[str], time: Timeline, options: ReadOptions
) -> tuple[Timeline, Timeline | None]:
    """The target and the origin, if another column of dates makes such a pair with `time`."""
    dated = [
        name
        for name in free
        if roles.holds_times(grid.columns[name]) or (names_origin(name) and is_whole(grid.columns[name]))
    ]
    for name in sorted(dated, key=lambda name: not names_origin(name)):
        if blank(grid.columns[name]).any() and not names_origin(name):
            continue
        other = read_timeline(grid, [name], options)
        if not other.understood or other.calendar.dated != time.calendar.dated:
            continue
        if _is_origin_of(other, time):
            return time, other
        repeats = count_of(row_ids([time.stamps, other.stamps])) > len(distinct(time.stamps))
        may_swap = options.time is None and len(time.columns) == 1 and not _AFTERWARDS.search(plain(name))
        stays = plain(time.columns[0]) in roles.TIME and not (repeats or _TARGET.search(plain(name)))
        if may_swap and not (stays or names_origin(name)) and np.ptp(other.stamps) and _is_origin_of(time, other):
            return other, time
    return time, None


def _is_origin_of(made: Timeline, target: Timeline) -> bool:
    ahead = target.calendar.periods_between(made.stamps, target.stamps)
    if (ahead < 0).mean() > _MOST_BACKCASTS:
        return False
    times = distinct(target.stamps)
    if names_origin(made.columns[0]) or count_of(row_ids([target.stamps, made.stamps])) > len(times):
        return True
    # With one for each target, it may only be that period's own start, or the month or week that holds it.
    spacing = np.median(np.diff(times)) if len(times) > 1 else np.inf
    return bool(ahead.min() > 0 and (target.stamps - made.stamps).max() >= 0.9 * spacing)


def _small_whole(grid: Grid, name: str, options: ReadOptions) -> Ints | None:
    if not is_whole(grid.columns[name]):
        return None
    try:
        values = read_numbers(grid, [name], options)[name]
    except InputError:
        return None
    return values.astype(np.int64) if (np.abs(values) <= _LONGEST).all() and (values % 1 == 0).all() else None


def _horizon_column(grid: Grid, free: Sequence[str], options: ReadOptions) -> str | None:
    named = [name for name in free if names_horizon(name)]
    named += [name for name in free if plain(name) in _MAYBE_HORIZON]
    for name in named:
        values = _small_whole(grid, name, options)
        if values is not None and (names_horizon(name) or _runs_unbroken(values)):
            return name
    return None


def _runs_unbroken(values: Ints) -> bool:
    """0 or 1 to some last horizon, each about as often: no forecast of counts looks so."""
    found, counts = np.unique(values, return_counts=True)
    return bool(found[0] in (0, 1) and (np.diff(found) == 1).all() and 2 * counts.min() >= max(counts.max(), 3))


def _spreads_origins(grid: Grid, horizon: str, time: Timeline, options: ReadOptions) -> bool:
    """Steps from a single origin only number the rows. A doubtful name must also explain why times repeat."""
    values = _small_whole(grid, horizon, options)
    assert values is not None
    several = count_of(row_ids([time.stamps, values])) > len(distinct(time.stamps))
    return several or (names_horizon(horizon) and bool(np.ptp(time.calendar.advance(time.stamps, -values))))


def _date_is_origin(grid: Grid, free: Sequence[str], time: Timeline, horizon: str, options: ReadOptions) -> bool:
    """For one column of dates beside a horizon. The rows of one target share their actual; failing that, by name."""
    if not time.understood:
        return False
    actual = options.actual or roles.find_actual([*free, "", ""])
    values = _small_whole(grid, horizon, options)
    if actual and actual in free and values is not None:
        seen = read_numbers(grid, [actual], options)[actual]
        known = ~np.isnan(seen)
        as_target, as_origin = (
            count_of(row_ids([stamps[known], seen[known]]))
            for stamps in (time.stamps, time.calendar.advance(time.stamps, values))
        )
        if min(as_target, as_origin) < 0.9 * max(as_target, as_origin):
            return as_origin < as_target
    return names_origin(time.columns[0])


def _completed(
    grid: Grid,
    target: Timeline,
    made: Timeline | None,
    horizon: str | None,
    free: Sequence[str],
    options: ReadOptions,
    fitted: Calendar | None,
) -> Timing:
    """From any two of target, origin and horizon."""
    labels = None if horizon is None else _small_whole(grid, horizon, options)
    if horizon is not None and labels is None:
        raise InputError(f"horizon_column: '{horizon}' must hold a whole number of periods in every row.")
    known = target if target.columns or made is None else made
    if not known.understood or (made and (not made.understood or made.calendar.dated != known.calendar.dated)):
        raise InputError(
            "Origins and horizons need times that are dates or period numbers, of one kind in both columns. Name "
            "them with --time and --set data.origin_column=NAME."
        )
    calendar = fitted if fitted and fitted.dated == known.calendar.dated and fitted.unit != "row" else known.calendar
    if not target.columns:
        if labels is None or made is None:
            raise InputError("The table has origins, but no target times or horizons. Name the time with --time.")
        grid.warnings.append(
            f"Took each target as '{made.columns[0]}' plus '{horizon}', counted in the origins' spacing "
            f"({calendar.describe()}). If that is not the horizon's unit, add a column of target times."
        )
        target = Timeline(calendar.advance(made.stamps, labels), calendar, ("time",))
    elif made is None:
        assert labels is not None
        made = Timeline(calendar.advance(target.stamps, -labels), calendar)
    ahead = calendar.periods_between(made.stamps, target.stamps)
    if labels is None and options.horizon_column is None and np.ptp(ahead):
        unused = (name for name in free if name not in (*made.columns, *target.columns))
        horizon = next((name for name in unused if _equals(grid, name, ahead, options)), None)
    origins = Origins(made, ahead if labels is None else labels, horizon)
    if made.columns and plain(made.columns[0]) == "cutoff":
        return Timing(target, origins, made.stamps)
    # The origin's own period is not known if it is not yet over, or if anybody still forecasts it.
    unknown = np.maximum(calendar.advance(target.stamps, -ahead) != made.stamps, 1 - min(int(ahead.min()), 1))
    return Timing(target, origins, calendar.advance(target.stamps, -ahead - unknown))


def _equals(grid: Grid, name: str, ahead: Ints, options: ReadOptions) -> bool:
    head = pd.to_numeric(grid.columns[name].head(20).astype(object), errors="coerce")
    values = _small_whole(grid, name, options) if np.array_equal(head, ahead[:20]) else None
    return values is not None and np.array_equal(values, ahead)


def without_idle_origins(timing: Timing, series: Ints | None, options: ReadOptions) -> Timing:
    """A date that never changes within a series, such as a product's launch, is no origin unless it is named so."""
    origins = timing.origins
    if origins is None or origins.column is None or options.origin_column or names_origin(origins.column):
        return timing
    codes = np.zeros(len(origins.horizons), dtype=np.int64) if series is None else series
    idle = count_of(row_ids([codes, origins.time.stamps])) == count_of(codes) and origins.horizon_column is None
    return replace(timing, origins=None, cutoffs=None) if idle else timing
