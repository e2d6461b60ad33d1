"""What a report says of a Holt-Winters model."""

from typing import cast

import pandas as pd

from optcomb.document import MOST_POINTS, Chart, Line, Section, show
from optcomb.models.holt_winters.forecast import Details
from optcomb.results import Result


def sections(result: Result) -> list[Section]:
    details = cast(Details, result.details)
    assert result.loss is not None
    constants = ", ".join(f"{name} {show(value, 4)}" for name, value in (result.parameters or {}).items())
    lines = [
        f"{result.specification['seasonal'].capitalize()}, period {details['period']}: {constants}.",
        f"One-step {result.loss.name} {show(result.loss.value)}, SSE {show(details['sse'])}, on "
        f"{result.input.rows:,} values.",
        f"Final level {show(details['final']['level'])}, trend {show(details['final']['trend'])}.",
    ]
    found = [Section("Model", lines)]
    if "ranking" in details:
        found.append(
            Section(
                f"Best of {details['grid_size']:,} grid models",
                table=pd.DataFrame(details["ranking"]),
                most_rows=5,
            )
        )
    if result.filled:
        filled = pd.DataFrame({"time": list(result.filled), "interpolated": list(result.filled.values())})
        found.append(Section("Filled gaps", table=filled, most_rows=12))
    return found


def charts(result: Result) -> list[Chart]:
    details = cast(Details, result.details)
    series = pd.DataFrame(details["series"]).tail(MOST_POINTS)
    gaps, seasons = (series["kind"] == "interpolated").to_numpy(), details["final"]["seasons"]
    lines = [Line("observed", series["value"].mask(gaps), "observed")]
    if gaps.any():
        lines.append(Line("interpolated", series["value"][gaps], "marked", gaps))
    return [
        Chart("The series, its filled gaps and the forecast", series["time"].tolist(), lines),
        Chart("Seasonal pattern", range(1, len(seasons) + 1), [Line("season", seasons, "fitted")], "periods ahead"),
    ]
