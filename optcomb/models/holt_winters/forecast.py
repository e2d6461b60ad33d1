"""What given constants make of a series: its states, its filled gaps, and forecasts with simulated intervals."""

from statistics import NormalDist
from typing import Any, NotRequired, TypedDict

import numpy as np

from optcomb.arrays import Floats
from optcomb.losses import Loss
from optcomb.models.holt_winters.recursion import Smoother, State
from optcomb.records import Forecast, LossValue
from optcomb.tables.series import Series

CONSTANTS = ("alpha", "beta", "gamma")
_PATHS = 4000
_RANKED = 1000
"""Rows of the ranked grid that a result keeps."""


class SavedState(TypedDict):
    level: float
    trend: float
    seasons: list[float]


class Details(TypedDict):
    period: int
    sse: float
    start: SavedState
    final: SavedState
    series: dict[str, list[Any]]
    """Columns, with a row per period."""
    grid_size: NotRequired[int]
    ranking: NotRequired[dict[str, list[float]]]


class Fitted:
    def __init__(self, series: Series, smoother: Smoother, constants: Floats) -> None:
        self.series, self.smoother, self.constants = series, smoother, constants
        self._history: list[Any] = []
        alpha, beta, gamma = constants.tolist()
        self._steps, self._final = smoother.run(alpha, beta, gamma, self._history)
        self._fitted, self._known = np.array(self._steps), ~np.isnan(smoother.observed)
        self._errors = (self._fitted - smoother.observed)[self._known]
        self._gaps, self._labels = np.isnan(series.values), series.time.labels()
        self._values = np.where(self._gaps, np.concatenate([smoother.before_fitting(), self._fitted]), series.values)

    def loss(self, measure: Loss) -> LossValue:
        return LossValue(name=measure.name, value=float(measure(self._errors, self.smoother.observed[self._known])))

    def filled(self) -> dict[str, float]:
        return {self._labels[index]: float(self._values[index]) for index in np.flatnonzero(self._gaps)}

    def details(self, grid: Floats, losses: Floats) -> Details:
        unfitted: list[Any] = [None] * (len(self._values) - len(self._fitted))
        states = zip(("level", "trend", "season"), zip(*self._history, strict=True), strict=True)
        details: Details = {
            "period": self.smoother.period,
            "sse": float(self._errors @ self._errors),
            "start": _saved(self.smoother.start),
            "final": _saved(self._final),
            "series": {
                "time": self._labels,
                "value": self._values.tolist(),
                "kind": np.where(self._gaps, "interpolated", "observed").tolist(),
                "fitted": unfitted + self._steps,
                **{name: unfitted + list(column) for name, column in states},
            },
        }
        if len(grid) > 1:
            columns = dict(zip(CONSTANTS, grid[:_RANKED].T.tolist(), strict=True))
            details["grid_size"], details["ranking"] = len(grid), columns | {"loss": losses[:_RANKED].tolist()}
        return details

    def forecast(self, horizon: int, confidence: float, seed: int) -> tuple[Forecast, ...]:
        series, smoother, final = self.series, self.smoother, self._final
        shocks = self._errors / self._fitted[self._known] if smoother.multiplicative else self._errors
        deviation = float(np.sqrt(np.mean(shocks**2)))
        # Gaps at the end add to the uncertainty, so the paths start from the last known value.
        trailing = len(series.values) - 1 - int(series.known[-1])
        turn = -trailing % smoother.period
        last = State(final.level - trailing * final.trend, final.trend, final.seasons[turn:] + final.seasons[:turn])
        tail, spreads = min(int(_PATHS * (1 - confidence) / 2), _PATHS // 2 - 1), []
        near = -NormalDist().inv_cdf((tail + 1) / _PATHS) - 0.3  # The bounds likely lie beyond so many deviations.
        for paths in smoother.simulate(self.constants, last, deviation, trailing + horizon, _PATHS, seed):
            means = paths.mean(axis=1)
            apart = paths - means[:, None]
            deviations = np.sqrt(np.einsum("sp,sp->s", apart, apart) / _PATHS)
            for row, mean, spread in zip(paths, means.tolist(), deviations.tolist(), strict=True):
                low, high = row[row < mean - near * spread], row[row > mean + near * spread]
                spreads.append((spread, _ranked(low, row, tail, tail), _ranked(high, row, tail, -1 - tail)))
        columns = smoother.project(final, np.arange(1, horizon + 1)), *np.array(spreads[trailing:]).T
        return tuple(
            Forecast(time=label, value=value, std_error=error, lower=lower, upper=upper)
            if not smoother.multiplicative or lower - 1e-9 * abs(value) <= value <= upper + 1e-9 * abs(value)
            else Forecast(time=label, value=value)
            for label, (value, error, lower, upper) in zip(
                series.time.after(horizon), np.array(columns).T.tolist(), strict=True
            )
        )


def _ranked(few: Floats, every: Floats, tail: int, rank: int) -> float:
    """From the `few` that are outermost, if they are enough."""
    pool = few if len(few) > tail else every.copy()
    pool.partition(rank)
    return float(pool[rank])


def _saved(state: State) -> SavedState:
    return {"level": state.level, "trend": state.trend, "seasons": state.seasons}
