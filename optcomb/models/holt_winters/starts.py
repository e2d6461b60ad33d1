"""The state after a series' first cycle, from which the recursion starts. Without a season, a cycle is one value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.models.holt_winters.forms import Form

_CYCLES = 3
_VALUES = 10
"""The detrended start takes so many cycles, and more if they hold fewer values than this."""
_ROUNDS = 10
_NO_TREND_SHOWN = "The series is too short: no season is observed twice, so it shows no trend. Add data."


@dataclass(frozen=True, eq=False)
class SmoothingState:
    level: Any
    trend: Any
    seasons: list[Any]
    """The next period's season first."""


def first_cycle(values: Floats, period: int, form: Form) -> SmoothingState:
    """Level: the first cycle's mean. Seasons: its values over, or minus, that. Trend: the step to the next cycle."""
    multiplicative = form.multiplicative
    cycles = np.append(values, np.full(-len(values) % period, np.nan)).reshape(-1, period)
    first = cycles[0].copy()
    for season in np.flatnonzero(np.isnan(first)):
        # Borrow the season's first known value, brought back to the first cycle's level.
        later = int(np.argmax(~np.isnan(cycles[:, season])))
        shared = ~np.isnan(cycles[0] + cycles[later])
        old = cycles[0, shared].mean() if shared.any() else np.nanmean(cycles[0])
        new = cycles[later, shared].mean() if shared.any() else old + _yearly_change(cycles) * later
        first[season] = cycles[later, season]
        if not multiplicative:
            first[season] += old - new
        elif new > 0:
            first[season] = first[season] * old / new
    level = float(first.mean())
    if form.trend == "none":
        change = 0.0
    elif not np.isnan(cycles[1]).any():
        change = cycles[1].mean() - level
    elif not np.isnan(cycles[1, 0]):
        change = cycles[1, 0] - first[0]
    else:
        change = _yearly_change(cycles)
    return SmoothingState(level, float(change) / period, (first / level if multiplicative else first - level).tolist())


def _yearly_change(cycles: Floats) -> float:
    """The mean change per cycle between each season's first two known values."""
    changes = [
        (column[known[1]] - column[known[0]]) / (known[1] - known[0])
        for column in cycles.T
        if len(known := np.flatnonzero(~np.isnan(column))) > 1
    ]
    if not changes:
        raise InputError(_NO_TREND_SHOWN)
    return float(np.mean(changes))


def first_few(values: Floats, period: int) -> Ints:
    """The periods of each season's first few known values, however far its gaps push them."""
    known = np.append(~np.isnan(values), np.zeros(-len(values) % period, dtype=bool)).reshape(-1, period)
    return np.flatnonzero(known & (known.cumsum(axis=0) <= max(_CYCLES, -(-_VALUES // period))))


def detrended(values: Floats, period: int, form: Form, times: Ints) -> SmoothingState:
    """A line and the seasons, fitted together on the values at `times`. It is exact if they follow such a pattern."""
    y, season = values[times], times % period
    counts = np.bincount(season)
    mean_time, mean = np.bincount(season, times) / counts, np.bincount(season, y) / counts
    # The slope comes from changes within each season, which the seasonal pattern cannot enter.
    apart, late = times - mean_time[season], mean_time - times.mean()
    rise, run = np.bincount(season, apart * (y - mean[season])), np.bincount(season, apart * apart)
    if not run.any() and form.trend != "none":
        raise InputError(_NO_TREND_SHOWN)
    if form.multiplicative:
        # For y = (1 + g·t)·s, a season has mean = (1 + g·late)·s and rise = g·s·run.
        size = mean @ run - late @ rise
        line = 1 + late * (rise.sum() / size if size > 0 else 0.0)
        seasons = mean / line if line.min() > 0 else mean
        seasons = seasons / seasons.mean()
        rise = rise / seasons
    else:
        seasons = mean - late * (rise.sum() / (run.sum() or 1.0))
        seasons = seasons - seasons.mean()
    slope = float(rise.sum() / (run.sum() or 1.0))
    if np.ptp(mean_time) > period:
        seasons = _beside_their_neighbours(y, times, seasons, slope, form.multiplicative)
    plain = y / seasons[season] if form.multiplicative else y - seasons[season]
    slope = 0.0 if form.trend == "none" else slope
    # The line goes through the earliest values, since a series that bends would leave it far from them.
    early = slice(max(period, 3))
    centre, middle = float(plain[early].mean()), float(times[early].mean())
    if form.multiplicative and min(centre - slope * middle, centre + slope * (period - middle)) <= 0:
        slope = 0.0
    return SmoothingState(centre + slope * (period - 1 - middle), slope, seasons.tolist())


def _beside_their_neighbours(y: Floats, times: Ints, seasons: Floats, slope: float, multiplicative: bool) -> Floats:
    """Gaps can leave a season in a part of the series that the line misses. So give each cycle a level of its own."""
    cycle, season = np.divmod(times, len(seasons))
    cycle = np.unique(cycle, return_inverse=True)[1]
    for _ in range(_ROUNDS):
        plain = y / seasons[season] if multiplicative else y - seasons[season]
        levels = (np.bincount(cycle, plain - slope * times) / np.bincount(cycle))[cycle] + slope * times
        if not multiplicative:
            seasons = np.bincount(season, y - levels) / np.bincount(season)
        elif levels.min() > 0:
            seasons = np.bincount(season, y) / np.bincount(season, levels)
    return np.asarray(seasons / seasons.mean() if multiplicative else seasons - seasons.mean())
