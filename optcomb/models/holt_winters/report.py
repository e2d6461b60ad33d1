"""What a report says of a Holt-Winters model."""

from typing import cast

import pandas as pd

from optcomb.models.holt_winters.forms import CONSTANTS, Form
from optcomb.models.holt_winters.saved import HoltWintersDetails, forms_of
from optcomb.results.document import MOST_POINTS, Chart, Line, Section, show
from optcomb.results.result import Result


def sections(result: Result) -> list[Section]:
    details, forms = cast(HoltWintersDetails, result.details), forms_of(result)
    assert result.loss is not None
    form, final = Form(**forms[0]["form"]), details["final"]
    constants = ", ".join(f"{name} {show(value, 4)}" for name, value in (result.parameters or {}).items())
    period = "" if form.seasonal == "none" else f" of period {len(final['seasons'])}"
    trend = "" if form.trend == "none" else f", trend {show(final['trend'])}"
    main = f"{form.describe()}{period}: {constants}."
    loss = "undefined" if result.loss.value is None else show(result.loss.value)
    lines = [
        f"An average of {len(forms)} forms. The heaviest has {main}" if len(forms) > 1 else main.capitalize(),
        f"One-step {result.loss.name} {loss}, SSE {show(details['sse'])}, on {result.input.rows:,} values, from the "
        f"{form.start} start.",
        f"Final level {show(final['level'])}{trend}.",
    ]
    parts = [Section("Model", lines)]
    if len(forms) > 1:
        rows = [{**one["form"], "weight": one["weight"], **one["parameters"], "loss": one["loss"]} for one in forms]
        columns = ["trend", "seasonal", "weight", *CONSTANTS, "loss"]
        parts.append(Section("Forms", table=pd.DataFrame(rows, columns=columns).dropna(axis=1, how="all")))
    if "ranking" in details:
        parts.append(
            Section(
                f"Best of {details['grid_size']:,} grid models",
                table=pd.DataFrame(details["ranking"]),
                most_rows=5,
            )
        )
    if result.filled:
        filled = pd.DataFrame({"time": list(result.filled), "interpolated": list(result.filled.values())})
        before = details["series"]["kind"].count("extrapolated")
        if before < len(filled):
            parts.append(Section("Filled gaps", table=filled[before:], most_rows=12))
        if before:
            early = filled[:before].rename(columns={"interpolated": "extrapolated"})
            parts.append(Section("Before the series begins", table=early, brief=False))
    return parts


def charts(result: Result) -> list[Chart]:
    details = cast(HoltWintersDetails, result.details)
    series = pd.DataFrame(details["series"]).tail(MOST_POINTS)
    lines = [Line("observed", series["value"].where(series["kind"] == "observed"), "observed")]
    for kind in ("interpolated", "extrapolated"):
        if (rows := (series["kind"] == kind).to_numpy()).any():
            lines.append(Line(kind, series["value"][rows], "marked", rows))
    drawn = [Chart("The series, its filled gaps and the forecast", series["time"].tolist(), lines)]
    if len(seasons := details["final"]["seasons"]) > 1:
        pattern = [Line("season", seasons, "fitted")]
        drawn.append(Chart("Seasonal pattern", range(1, len(seasons) + 1), pattern, "periods ahead"))
    return drawn
