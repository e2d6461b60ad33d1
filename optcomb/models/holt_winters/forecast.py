"""Forecasts, with intervals from simulated paths."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.errors import counted
from optcomb.core.messages import Message, option
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.fitted import Average
from optcomb.results.records import Forecast
from optcomb.tables.series import Series

_PATHS = 4000
_BLOCK_STEPS = 64


def forecasts(
    series: Series, average: Average, horizon: int, confidence: float, seed: int
) -> tuple[tuple[Forecast, ...], list[str]]:
    """And warnings, of any that have no interval."""
    labels, values = series.time.after(horizon), average.ahead(horizon).tolist()
    deviations = [fit.deviation() for fit in average.fits]
    if np.isnan(deviations).any():
        points = tuple(Forecast(time=label, value=value) for label, value in zip(labels, values, strict=True))
        warning = Message(
            SeriesCode.START_FITS_EVERY_VALUE,
            "No intervals: the start passes through every value, so none shows the errors' size. Add data.",
        )
        return points, [warning]
    # Gaps at the end add to the uncertainty, so the paths start from the last known value.
    trailing = len(series.values) - 1 - int(series.known[-1])
    spreads = _spreads(_paths(average, deviations, trailing, trailing + horizon, seed), confidence)[trailing:]
    scales = any(fit.form.multiplicative for fit in average.fits)
    if not scales and len(average.fits) > 1:
        # A light form far from the others can pull the mean outside the paths' middle.
        spreads = [
            (error, min(lower, value), max(upper, value))
            for (error, lower, upper), value in zip(spreads, values, strict=True)
        ]
    points = tuple(
        Forecast(time=label, value=value, std_error=error, lower=lower, upper=upper)
        if not scales or lower - 1e-9 * abs(value) <= value <= upper + 1e-9 * abs(value)
        else Forecast(time=label, value=value)
        for label, value, (error, lower, upper) in zip(labels, values, spreads, strict=True)
    )
    if not (bare := [point.time for point in points if point.lower is None]):
        return points, []
    warning = Message(
        SeriesCode.PATHS_DRIFT,
        "No interval for {periods}, first {first}: the multiplicative paths drift away from the forecast. Use a "
        "shorter horizon, a higher confidence, or {additive}.",
        periods=counted(len(bare), "period"),
        first=bare[0],
        additive=option("model.seasonal", "additive"),
    )
    return points, [warning]


def _paths(average: Average, deviations: list[float], trailing: int, steps: int, seed: int) -> Iterator[Floats]:
    """Each form draws its weight's share of the paths, so their disagreement widens the interval."""
    edges = np.round(np.cumsum([0.0, *average.weights]) * (_PATHS // 2)).astype(int).tolist()
    streams = [
        fit.smoother.simulate(fit.constants, fit.before(trailing), _errors(steps, seed, share, deviation), steps)
        for fit, deviation, share in zip(average.fits, deviations, map(slice, edges, edges[1:]), strict=True)
    ]
    return streams[0] if len(streams) == 1 else map(np.hstack, zip(*streams, strict=True))


def _errors(steps: int, seed: int, share: slice, deviation: float) -> Iterator[Floats]:
    """Normal, in mirrored pairs, some steps at a time."""
    for shocks in _shocks(steps, seed):
        half = shocks[:, share] * deviation
        yield np.hstack([half, -half])


def _shocks(steps: int, seed: int) -> Iterator[Floats]:
    if steps <= _BLOCK_STEPS:
        yield _first_shocks(steps, seed)
        return
    generator = np.random.default_rng(seed)
    for start in range(0, steps, _BLOCK_STEPS):
        yield generator.standard_normal((min(_BLOCK_STEPS, steps - start), _PATHS // 2))


@lru_cache(maxsize=2)
def _first_shocks(steps: int, seed: int) -> Floats:
    """Every series of a run draws the same."""
    return np.random.default_rng(seed).standard_normal((steps, _PATHS // 2))


def _spreads(blocks: Iterator[Floats], confidence: float) -> list[tuple[float, float, float]]:
    """Each step's deviation and bounds."""
    tail, spreads = min(int(_PATHS * (1 - confidence) / 2), _PATHS // 2 - 1), list[tuple[float, float, float]]()
    for paths in blocks:
        apart = paths - paths.mean(axis=1, keepdims=True)
        deviations = np.sqrt(np.vecdot(apart, apart) / _PATHS)
        paths.partition(tail)  # One rank at a time is several times quicker than two.
        paths[:, tail + 1 :].partition(-1 - tail)
        spreads += zip(deviations.tolist(), paths[:, tail].tolist(), paths[:, -1 - tail].tolist(), strict=True)
    return spreads
