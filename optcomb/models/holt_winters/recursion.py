"""The Holt-Winters recursion with gaps. It runs on plain floats, or on arrays of many models at once."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError
from optcomb.core.messages import Message, option
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.forms import Form
from optcomb.models.holt_winters.starts import SmoothingState, detrended, first_cycle, first_few
from optcomb.tables.series import Series, require_every_season

_USE_ADDITIVE = Message(SeriesCode.NOT_POSITIVE, "Use {additive}", additive=option("model.seasonal", "additive"))


@dataclass(frozen=True, eq=False)
class Smoother:
    """A series from its first known value on, with the state after its first cycle."""

    values: Floats
    skipped: int
    """Gaps before the first known value."""
    form: Form
    start: SmoothingState
    spent: float = 0.0
    """Degrees of freedom that the start took from the one-step errors, by having seen their values."""

    @classmethod
    def of(cls, series: Series, period: int, form: Form, whole: bool = False) -> "Smoother":
        """`period` is 1 without a season. With `whole`, a detrended start is fitted on all the values."""
        known = series.known
        if form.multiplicative:
            require_positive(series, _USE_ADDITIVE)
        if len(known) == 1 and period == 1:
            raise InputError(f"The series has only one value, in {series.place(known[0])}, and 2 are needed. Add data.")
        if known[-1] - known[0] < period:
            raise InputError(
                Message(
                    SeriesCode.TOO_SHORT_FOR_PERIOD,
                    "The series is too short for period {period}: from {first} to {last} it spans {span} periods, and "
                    "{needed} are needed. Add data, or choose a shorter period or {no_season}.",
                    period=period,
                    first=series.place(known[0]),
                    last=series.place(known[-1]),
                    span=known[-1] - known[0] + 1,
                    needed=period + 1,
                    no_season=option("model.seasonal", "none"),
                )
            )
        require_every_season(series, period)
        values, skipped = series.values[known[0] :], int(known[0])
        if form.start == "first_cycle":
            return cls(values, skipped, form, first_cycle(values, period, form))
        times = known - skipped if whole else first_few(values, period)
        estimated = period if form.trend == "none" else period + 1
        spent = estimated * int((times >= period).sum()) / len(times)
        return cls(values, skipped, form, detrended(values, period, form, times), spent)

    @property
    def multiplicative(self) -> bool:
        return self.form.multiplicative

    @property
    def period(self) -> int:
        return len(self.start.seasons)

    @property
    def observed(self) -> Floats:
        """The values that are fitted: all after the first cycle."""
        return self.values[self.period :]

    def run(self, constants: Iterable[Any], history: list[Any] | None = None) -> tuple[list[Any], SmoothingState]:
        """One-step forecasts of `observed`, and the final state. At a gap the forecast stands in for the value."""
        alpha, beta, gamma, phi = constants
        zero = 0.0 * alpha
        level, trend = self.start.level + zero, self.start.trend + zero
        seasons = [season + zero for season in self.start.seasons]
        fitted, period, multiplicative = [], self.period, self.multiplicative
        trend_gain, season_gain = alpha * beta, gamma * (1 - alpha)
        for step, value in enumerate(self.observed.tolist()):
            place, trend = step % period, phi * trend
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
        return fitted, SmoothingState(level, trend, seasons[turn:] + seasons[:turn])

    def project(self, state: SmoothingState, phi: Any, horizon: int) -> Floats:
        """Forecasts of so many periods after the state."""
        steps = np.arange(horizon)
        base = state.level + np.cumsum(np.power.outer(phi, steps + 1).T, axis=0) * state.trend
        seasons = np.array(state.seasons)[steps % self.period]
        return np.asarray(base * seasons if self.multiplicative else base + seasons)

    def before_fitting(self) -> Floats:
        """The start's own estimates for the skipped gaps and the first cycle."""
        start, period = self.start, self.period
        steps = np.arange(-self.skipped, period)
        seasons = np.array(start.seasons)[steps % period]
        if self.form.start == "first_cycle":  # Its seasons hold the trend within a cycle.
            first, drift = start.level, start.trend * period * (steps // period)
        else:
            first, drift = start.level - start.trend * (period - 1), start.trend * steps
        if self.multiplicative:
            # Going back along a straight line could cross zero.
            back = first * seasons * np.exp(np.where(steps < 0, drift, 0.0) / first)
            return np.asarray(np.where(steps < 0, back, (first + drift) * seasons))
        return np.asarray(first + seasons + drift)

    def simulate(
        self, constants: Floats, state: SmoothingState, errors: Iterable[Floats], steps: int
    ) -> Iterator[Floats]:
        """Turn blocks of one-step errors, relative ones in a multiplicative model, into future paths."""
        alpha, beta, gamma, phi = constants.tolist()
        level, trend, seasons, step = state.level, state.trend, list(state.seasons), 0
        period, multiplicative = self.period, self.multiplicative
        for values in errors:
            for shock in values:
                trend = trend if phi == 1 else phi * trend
                level, season = level + trend, seasons[step % period]
                surprise = level * shock if multiplicative else shock
                value = (level + surprise) * season if multiplicative else level + surprise + season
                level, trend = level + alpha * surprise, trend + alpha * beta * surprise if beta else trend
                if gamma and step + period < steps:
                    fresh = value / level if multiplicative else value - level
                    seasons[step % period] = season + gamma * (fresh - season)
                shock[:], step = value, step + 1
            yield values


def require_positive(series: Series, remedy: Message) -> None:
    if (wrong := series.values <= 0).any():
        index = int(wrong.argmax())
        raise InputError(
            Message(
                SeriesCode.NOT_POSITIVE,
                "A multiplicative model needs positive values, but {place} is {value:g}. {remedy}, or empty the cell "
                "to treat it as a gap.",
                place=series.place(index),
                value=series.values[index],
                remedy=remedy,
            )
        )
