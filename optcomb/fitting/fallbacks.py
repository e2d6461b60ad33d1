"""Forecasts for a series that has no weights or model of its own, because it is new or could not be fitted."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from optcomb.core.errors import InputError, listed
from optcomb.fitting.assembly import forecast_points
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.models.base.series_method import forecasts_one_series
from optcomb.results.many import ManyResults
from optcomb.results.records import Forecast
from optcomb.results.result import Result
from optcomb.tables.sample import future_rows
from optcomb.tables.table import Table


def _lacks_horizons(result: dict[str, Any]) -> list[int]:
    fitted = result.get("horizon_results")
    return (
        sorted({point["horizon"] for point in result["forecast"] if str(point["horizon"]) not in fitted})
        if fitted
        else []
    )


def has_failures(part: ChunkResult) -> bool:
    return any(result["status"] == "failed" or _lacks_horizons(result) for result in part.data["results"].values())


def add_fallbacks(results: ManyResults, spec: Any, chunks: Iterable[tuple[ChunkResult, Table]]) -> None:
    """They keep their status, and gain a forecast with its `fallback` in the details."""
    for part, table in chunks:
        bounds = table.series_bounds
        for index, data in part.data["results"].items():
            if data["status"] == "failed" or _lacks_horizons(data):
                with suppress(InputError):  # Its rows may be as unfit for this.
                    _fill_in(data, *_stand_in(results, spec, table.take(slice(*bounds[int(index) : int(index) + 2]))))


def _fill_in(data: dict[str, Any], points: tuple[Forecast, ...], how: str) -> None:
    if not any(point.value is not None for point in points):
        data["warnings"] += ["It has no forecast: none of the sources in use has a value for it."] * bool(points)
        return
    result = Result.model_validate(data)
    text, details = f"It could not be fitted, so its forecast is {how}, with no interval.", dict[str, Any](fallback=how)
    if result.solved:
        lacking = details["fallback_horizons"] = _lacks_horizons(data)
        points = tuple(
            other if own.horizon in lacking else own for own, other in zip(result.forecast, points, strict=True)
        )
        text = f"At horizon {listed(lacking)} its forecast is {how}, with no interval."
    data.update(
        result.with_(forecast=points, details=result.details | details, warnings=(*result.warnings, text)).to_data()
    )


def _stand_in(results: ManyResults, spec: Any, table: Table) -> tuple[tuple[Forecast, ...], str]:
    if forecasts_one_series(spec):
        known = table.take(~np.isnan(table.actual))
        labels = known.time.after(spec.periods_ahead(table)) if len(known) else []
        return tuple(Forecast(time=label, value=known.actual[-1]) for label in labels), "its last value"
    future = future_rows(table)
    values, how = results._fallback(future)
    return forecast_points(
        future.time.labels(), values, np.zeros((len(future), 0), dtype=bool), (), None, future.origins
    ), how
