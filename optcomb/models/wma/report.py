"""What a report says of a moving average."""

from typing import cast

import numpy as np
import pandas as pd

from optcomb.core.errors import counted
from optcomb.models.wma.inference import WMADetails
from optcomb.models.wma.windows import continued
from optcomb.results.document import MOST_POINTS, Chart, Line, Section, residual, show
from optcomb.results.result import Result
from optcomb.tables.series import series_of
from optcomb.tables.table import Table


def sections(result: Result) -> list[Section]:
    details, lagrange = cast(WMADetails, result.details), result.lagrange
    assert lagrange is not None
    weights = (
        result.to_frame()
        .rename(columns={"forecast": "lag"})
        .assign(std_error=list(details["standard_errors"].values()))
    )
    lines = [
        f"lag_1 is the newest value. SSE {show(details['sse'])}, s² {show(details['s2'])}, {lagrange.dof} "
        "degrees of freedom."
    ]
    if result.status == "formula":
        lines.append("The weights and these figures are those of the saved fit.")
    if "rmse_by_lags" in details:
        lines.append(
            f"{counted(details['lags'], 'lag')} had the least one-step RMSE on {details['validation_rows']} "
            "held-out rows."
        )
    words = []
    if lagrange.multiplier is not None:
        side = "above" if lagrange.multiplier < 0 else "below"
        words.append(
            f"λ = {show(lagrange.multiplier)} is the change of the least SSE per unit of the weights' sum"
            + (f": weights that summed to just {side} one would fit better." if lagrange.multiplier else ".")
        )
    words.append(
        "An active constraint holds two weights equal, or the oldest at zero. Its μ is the SSE saved per unit by which "
        "it is allowed to be broken; a large μ means that the data pull against the order."
    )
    words.append(f"Multipliers: {details['multiplier_source']}.")
    if "residuals" in details:
        words.append(
            "Optimality residuals: " + ", ".join(residual(*pair) for pair in details["residuals"].items()) + "."
        )
    order = pd.DataFrame({"constraint": list(lagrange.bounds), "μ": list(lagrange.bounds.values())})
    order.insert(1, "active", order["constraint"].isin(details["active"]))
    return [Section("Weights", lines, weights), Section("Order constraints", words, order[::-1])]


def against_actuals(result: Result, table: Table) -> Chart:
    series = series_of(table)
    series, shown = series.head(int(series.known[-1]) + 1), slice(-MOST_POINTS, None)
    fitted = continued(series.values, np.asarray(result.weights, dtype=float))[0]
    lines = [Line("actual", series.values[shown], "actual"), Line("fitted", fitted[shown], "fitted")]
    return Chart("One-step forecasts against actuals", series.time.labels()[shown], lines)
