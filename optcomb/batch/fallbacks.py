"""Forecasts for a series that has no weights or model of its own, because it is new or could not be fitted."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from optcomb.batch.chunks import Part
from optcomb.batch.many_results import ManyResults
from optcomb.errors import InputError
from optcomb.fitting.assembly import forecast_points
from optcomb.models.base.series_method import forecasts_one_series
from optcomb.records import Forecast
from optcomb.results import Result
from optcomb.tables.sample import future_rows
from optcomb.tables.table import Table


def has_failures(part: Part) -> bool:
    return any(result["status"] == "failed" for result in part.data["results"].values())


def add_fallbacks(results: ManyResults, spec: Any, chunks: Iterable[tuple[Part, Table]]) -> None:
    """They stay `failed`, and gain a forecast with its `fallback` in the details."""
    for part, table in chunks:
        bounds = table.series_bounds
        for index, data in part.data["results"].items():
            if data["status"] == "failed":
                with suppress(InputError):  # Its rows may be as unfit for this.
                    points, how = _stand_in(results, spec, table.take(slice(*bounds[int(index) : int(index) + 2])))
                    if any(point.value is not None for point in points):
                        result = Result.model_validate(data)
                        said = (
                            *result.warnings,
                            f"It could not be fitted, so its forecast is {how}, with no interval.",
                        )
                        data.update(
                            result.with_(
                                forecast=points, details=result.details | {"fallback": how}, warnings=said
                            ).to_data()
                        )
                    elif points:
                        data["warnings"].append("It has no forecast: none of the sources in use has a value for it.")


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
