"""The Holt-Winters recursion with gaps. It runs on plain floats, or on arrays of many models at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.tables.series import Series, require_every_season

_BLOCK_STEPS = 64


@dataclass(frozen=True, eq=False)
class State:
    level: Any
    trend: Any
    seasons: list[Any]
    """The next period's season first."""


@dataclass(frozen=True, eq=False)
class Smoother:
    """A series from its first known value on, with the state after its first cycle."""

    values: Floats
    skipped: int
    """Gaps before the first known value."""
    multiplicative: bool
    start: State

    @classmethod
    def of(cls, series: Series, period: int, multiplicative: bool) -> "Smoother":
        known = series.known
        if multiplicative and (series.values[known] <= 0).any():
            index = int(known[np.argmax(series.values[known] <= 0)])
            raise InputError(
                f"A multiplicative model needs positive values, but {series.place(index)} is "
                f'{series.values[index]:g}. Use seasonal = "additive", or empty the cell to treat it as a gap.'
            )
        if known[-1] - known[0] < period:
            raise InputError(
                f"The series is too short for period {period}: from {series.place(known[0])} to "
                f"{series.place(known[-1])} it spans {known[-1] - known[0] + 1} periods, and {period + 1} are "
                "needed. Add data, or choose a shorter period."
            )
        require_every_season(series, period)
        values = series.values[known[0] :]
        return cls(values, int(known[0]), multiplicative, _start(values, period, multiplicative))

    @property
    def period(self) -> int:
        return len(self.start.seasons)

    @property
    def observed(self) -> Floats:
        """The values that are fitted: all after the first cycle."""
        return self.values[self.period :]

    def run(self, alpha: Any, beta: Any, gamma: Any, history: list[Any] | None = None) -> tuple[list[Any], State]:
        """One-step forecasts of `observed`, and the final state. At a gap the forecast stands in for the value."""
        zero = 0.0 * alpha
        level, trend = self.start.level + zero, self.start.trend + zero
        seasons = [season + zero for season in self.start.seasons]
        fitted, period, multiplicative = [], self.period, self.multiplicative
        trend_gain, season_gain = alpha * beta, gamma * (1 - alpha)
        for step, value in enumerate(self.observed.tolist()):
            place = step % period
            level, season = level + trend, seasons[place]
            forecast = level * season if multiplicative else level + season
            fitted.append(forecast)
            if value == value:  # not NaN
                surprise = value / season - level if multiplicative else value - forecast
                level, trend = level + alpha * surprise, trend + trend_gain * surprise
                change = gamma * (value / level - season) if multiplicative else season_gain * surprise
                seasons[place] = season + change
            if history is not None:
                history.append((level, trend, seasons[place]))
        turn = len(fitted) % period
        return fitted, State(level, trend, seasons[turn:] + seasons[:turn])

    def project(self, state: State, steps: Any) -> Floats:
        """Forecasts so many periods after the state; zero or fewer steps go back in time."""
        steps = np.asarray(steps)
        base = state.level + np.multiply.outer(steps, state.trend)
        seasons = np.array(state.seasons)[(steps - 1) % self.period]
        return np.asarray(base * seasons if self.multiplicative else base + seasons)

    def before_fitting(self) -> Floats:
        """The start's own estimates for the skipped gaps and the first cycle."""
        first_cycle = self.project(State(self.start.level, 0.0, self.start.seasons), np.arange(1, self.period + 1))
        back = np.arange(-self.skipped, 0)
        drift = self.start.trend * self.period * (back // self.period)
        if self.multiplicative:
            # Going back along a straight line could cross zero.
            return np.concatenate([first_cycle[back % self.period] * np.exp(drift / self.start.level), first_cycle])
        return np.concatenate([first_cycle[back % self.period] + drift, first_cycle])

    def simulate(
        self, constants: Floats, state: State, deviation: float, steps: int, paths: int, seed: int
    ) -> Iterator[Floats]:
        """Future paths with normal one-step errors, relative ones in a multiplicative model; some steps at a time."""
        alpha, beta, gamma = constants
        level, trend, seasons, step = state.level, state.trend, list(state.seasons), 0
        for shocks in _shocks(steps, paths, seed):
            values = shocks * deviation
            for shock in values:
                level, season = level + trend, seasons[step % self.period]
                surprise = level * shock if self.multiplicative else shock
                value = (level + surprise) * season if self.multiplicative else level + surprise + season
                level, trend = level + alpha * surprise, trend + alpha * beta * surprise
                if step + self.period < steps:
                    fresh = value / level if self.multiplicative else value - level
                    seasons[step % self.period] = season + gamma * (fresh - season)
                shock[:], step = value, step + 1
            yield values


def _shocks(steps: int, paths: int, seed: int) -> Iterator[Floats]:
    if steps <= _BLOCK_STEPS:
        yield _first_shocks(steps, paths, seed)
        return
    generator = np.random.default_rng(seed)
    for start in range(0, steps, _BLOCK_STEPS):
        yield _mirrored(generator, min(_BLOCK_STEPS, steps - start), paths)


@lru_cache(maxsize=2)
def _first_shocks(steps: int, paths: int, seed: int) -> Floats:
    """Every series of a run draws the same."""
    return _mirrored(np.random.default_rng(seed), steps, paths)


def _mirrored(generator: np.random.Generator, steps: int, paths: int) -> Floats:
    half = generator.standard_normal((steps, paths // 2))
    return np.hstack([half, -half])


def _start(values: Floats, period: int, multiplicative: bool) -> State:
    """Level: the first cycle's mean. Seasons: its values over, or minus, that. Trend: the step to the next cycle."""
    cycles = np.append(values, np.full(-len(values) % period, np.nan)).reshape(-1, period)
    first = cycles[0].copy()
    for season in np.flatnonzero(np.isnan(first)):
        # Borrow the season's first known value, brought back to the first cycle's level.
        later = int(np.argmax(~np.isnan(cycles[:, season])))
        shared = ~np.isnan(cycles[0] + cycles[later])
        old = cycles[0, shared].mean() if shared.any() else np.nanmean(cycles[0])
        new = cycles[later, shared].mean() if shared.any() else old + _yearly_change(cycles) * later
        first[season] = cycles[later, season] * old / new if multiplicative and new > 0 else cycles[later, season]
        first[season] += 0.0 if multiplicative else old - new
    level = float(first.mean())
    if not np.isnan(cycles[1]).any():
        change = cycles[1].mean() - level
    else:
        change = cycles[1, 0] - first[0] if not np.isnan(cycles[1, 0]) else _yearly_change(cycles)
    return State(level, float(change) / period, (first / level if multiplicative else first - level).tolist())


def _yearly_change(cycles: Floats) -> float:
    """The mean change per cycle between each season's first two known values."""
    changes = [
        (column[known[1]] - column[known[0]]) / (known[1] - known[0])
        for column in cycles.T
        if len(known := np.flatnonzero(~np.isnan(column))) > 1
    ]
    if not changes:
        raise InputError("The series is too short: no season is observed twice, so it shows no trend. Add data.")
    return float(np.mean(changes))
