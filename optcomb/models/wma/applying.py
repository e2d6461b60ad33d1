"""A saved moving average carried on over newer values, with nothing fitted again."""

from typing import cast

import numpy as np

from optcomb.core.errors import InputError, counted
from optcomb.core.messages import Message
from optcomb.models.base.series_method import carried_on, past_of
from optcomb.models.codes import SeriesCode
from optcomb.models.wma.inference import Predictor, WMADetails, forecasts
from optcomb.models.wma.windows import lag_names, recent_values
from optcomb.results.result import Result
from optcomb.tables.series import joined, series_warnings
from optcomb.tables.table import Table


def applied(saved: Result, table: Table) -> Result:
    details, options = cast(WMADetails, saved.details), saved.specification
    assert saved.weight_by_name is not None and saved.lagrange is not None and saved.lagrange.dof is not None
    lags, dof, rows = details["lags"], saved.lagrange.dof, saved.input.rows
    series, _, notes, warnings = joined(past_of(saved, np.array(details.get("recent", []), dtype=float)), table)
    if (recent := recent_values(series.values, lags)) is None:
        kept = "those that the result keeps come later" if "recent" in details else "this result keeps none"
        raise InputError(
            f"The saved window needs {counted(lags, 'value')} in a row, but the table has no such run, and {kept}. "
            "Add the earlier values to the table."
        )
    root = np.array(details["covariance_root"], dtype=float) if "covariance_root" in details else None
    if root is None and rows > dof:
        notes.append(
            Message(
                SeriesCode.NO_SAVED_COVARIANCE,
                "This result lacks the weights' covariance, so the interval takes the fit's mean for x'Cx.",
            )
        )
    weights = np.array([saved.weight_by_name[name] for name in lag_names(lags)])
    predictor = Predictor(weights, details["s2"], dof, root, (rows - dof) / rows)
    points, about_interval = forecasts(
        series, predictor, options["horizon"], options["confidence"], options.get("threshold")
    )
    result = carried_on(saved, table, series, notes, [*series_warnings(table), *warnings, *about_interval])
    # For the report's chart.
    nothing = np.empty((len(series.values), 0))
    result._table = Table((), nothing, series.values, series.time, series.row_numbers, table.actual_name)
    return result.with_(forecast=points, details={**details, "recent": recent})
