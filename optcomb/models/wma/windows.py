"""A series' windows as a problem of weights on the simplex, and the choice of the window's length."""

from typing import TypedDict

import numpy as np

from optcomb.algorithms.convex.squared_batch import least_squares_weights
from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints, column_norms
from optcomb.core.errors import InputError
from optcomb.core.messages import Message, Spelling
from optcomb.kernels.compiling import compiled
from optcomb.kernels.least_squares import least_size
from optcomb.kernels.quadratic import new_point
from optcomb.kernels.windows import rolling_errors
from optcomb.models.codes import SeriesCode
from optcomb.problems.weights import WeightProblem
from optcomb.tables.expanding import factors_at
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample, excess_of

_LARGE = 200_000
_ORIGINS_A_CALL = 2000
_RECENT = 24
"""Enough values by which to know the series again in a table without times."""


class WindowChoice(TypedDict, total=False):
    rmse_by_lags: dict[str, float]
    validation_rows: int


def lag_names(lags: int) -> list[str]:
    return [f"lag_{lag}" for lag in range(1, lags + 1)]


def plain_averages(values: Floats, lags: int) -> Floats:
    """For each window of `lags` values, the averages of its last k, k−1, …, 1."""
    newest_first = np.cumsum(values[..., ::-1], axis=-1) / np.arange(1, lags + 1)
    return newest_first[..., ::-1]


def complete_windows(values: Floats, lags: int) -> tuple[Floats, Ints]:
    """The errors of the plain averages, and the periods they forecast, wherever nothing is missing."""
    if len(values) <= lags:
        return np.empty((0, lags)), np.empty(0, dtype=np.int64)
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    errors = plain_averages(windows[:, :-1] - windows[:, -1:], lags)
    complete = ~np.isnan(errors).any(axis=1)
    return errors[complete], np.flatnonzero(complete) + lags


def averages_problem(values: Floats, lags: int) -> tuple[WeightProblem, Floats]:
    """The same problem as weights κⱼvⱼ on the simplex, and the values that it forecasts."""
    errors, periods = complete_windows(values, lags)
    if len(errors) < lags:
        raise InputError(
            Message(
                SeriesCode.TOO_SHORT_FOR_LAGS,
                "Too few rows for lags = {lags}: it needs {lags} runs of {run} values without a gap "
                "({needed} values in a row), and the series has {runs}. Use fewer lags or more data.",
                lags=lags,
                run=lags + 1,
                needed=2 * lags,
                runs=len(errors),
            )
        )
    sample = Sample(tuple(f"mean of last {count}" for count in range(lags, 0, -1)), errors, np.zeros(len(errors)))
    return WeightProblem(sample, Loss("rmse"), np.zeros(lags), np.full(lags, np.inf)), values[periods]


def lagged_values(values: Floats, lags: int) -> Sample:
    """The complete windows, with each lag as a forecast."""
    periods = complete_windows(values, lags)[1]
    return Sample(tuple(lag_names(lags)), values[periods[:, None] - np.arange(1, lags + 1)], values[periods])


def _runs(values: Floats) -> Ints:
    """Known values in a row, up to each period."""
    index = np.arange(len(values))
    return np.asarray(index - np.maximum.accumulate(np.where(np.isnan(values), index, -1)))


def choose_lags(values: Floats, most: int) -> tuple[int, WindowChoice]:
    """The window with the least rolling one-step RMSE. All windows are scored on the same rows."""
    runs = _runs(values)
    while most > 1 and (runs > most).sum() < max(2 * most, 4):
        most -= 1
    common = np.flatnonzero(runs > most)
    if len(common) < 4:
        raise InputError(
            Message(
                SeriesCode.TOO_SHORT_TO_CHOOSE_LAGS,
                "Too few rows to choose the window by out-of-sample error. Give it with {remedy}.",
                remedy=Spelling("lags=N", "--set lags=N"),
            )
        )
    scored = common[len(common) // 2 :]
    scores, rolling = {}, _rolling_in_kernel if most**2 * len(scored) > _LARGE else _rolling
    # A window's averages are the same, whichever longer window they are part of.
    padded = np.lib.stride_tricks.sliding_window_view(np.append(np.full(most, np.nan), values), most + 1)
    every = plain_averages(padded[:, :-1] - padded[:, -1:], most)
    with progress.doing("choosing the window") as say:
        for lags in range(1, most + 1):
            periods = np.flatnonzero(runs > lags)
            errors = rolling(every[periods, -lags:], periods, np.searchsorted(periods, scored))
            scores[lags] = float(np.sqrt((errors**2).mean()))
            say(f"window {lags} of {most}")
    best = next(lags for lags, score in scores.items() if score <= min(scores.values()) * (1 + 1e-9))
    return best, {
        "rmse_by_lags": {str(lags): score for lags, score in scores.items()},
        "validation_rows": len(scored),
    }


def _rolling(errors: Floats, periods: Ints, rows: Ints) -> Floats:
    """The error in each of these rows, under the best weights for the rows before it."""
    names, shares = tuple(lag_names(errors.shape[1])), np.empty((len(rows), errors.shape[1]))
    for some, factors in factors_at(errors, periods, np.zeros_like(rows), rows, 1.0):
        shares[some] = least_squares_weights(Sample(names, factors, np.zeros(factors.shape[:2])), free=False).weights
    if np.isnan(shares).any():  # Some failed their check.
        return _rolling_in_kernel(errors, periods, rows)
    return np.asarray((errors[rows] * shares).sum(axis=1))


def _rolling_in_kernel(errors: Floats, periods: Ints, rows: Ints) -> Floats:
    lags, sizes = errors.shape[1], column_norms(errors)
    scale, point, one_step = float(least_size(sizes)), new_point(lags), np.empty(len(rows))
    point.high[:], point.weights[sizes.argmin()] = np.inf, 1.0
    state = np.zeros((lags, lags)), np.zeros(lags, dtype=np.int64), np.zeros(lags), point
    scaled = np.array(errors / scale, order="C")
    for start in range(0, len(rows), _ORIGINS_A_CALL):
        some = slice(start, start + _ORIGINS_A_CALL)
        compiled(rolling_errors)(scaled, rows[some], *state, one_step[some])
    return one_step * scale


def recent_values(values: Floats, lags: int) -> list[float | None] | None:
    """The end of a series, back to its last full window, which decides all later forecasts. None if it has none."""
    runs = _runs(values)
    if not len(ends := np.flatnonzero(runs >= lags)):
        return None
    stop = int(np.flatnonzero(runs)[-1]) + 1
    kept = values[max(min(int(ends[-1]) + 1 - lags, stop - _RECENT), 0) : stop]
    return [value if value == value else None for value in kept.tolist()]


def continued(values: Floats, lag_weights: Floats) -> tuple[Floats, Floats]:
    """One-step forecasts, and the series with each gap replaced by its forecast. `lag_weights` is newest first."""
    filled, forecasts, lags = values.copy(), np.full(len(values), np.nan), len(lag_weights)
    total = 1 + excess_of(lag_weights)
    for period in range(lags, len(values)):
        newest = filled[period - 1]
        forecasts[period] = total * newest + (filled[period - lags : period][::-1] - newest) @ lag_weights
        if np.isnan(filled[period]):
            filled[period] = forecasts[period]
    return forecasts, filled
