"""The words and tables for what differs by horizon."""

import pandas as pd

from optcomb.document import STATUS, Section
from optcomb.errors import counted, listed
from optcomb.models.base.weights_report import loss_in_words
from optcomb.results import Result, tidy_row
from optcomb.studies.comparison import Comparison


def headline(result: Result) -> str:
    count = counted(len(result.horizon_results or ()), "horizon")
    what = f"a set of {result.method} weights" if result.horizon_weights else f"the {result.method} rule"
    buy = "" if result.bought is None else f"Buy {listed(result.bought, 6)}. "
    return f"{buy}Use {what} for each of {count}, for {loss_in_words(result)} in sample: {STATUS[result.status]}."


def by_horizon(result: Result) -> Section:
    found = result.horizon_results or {}
    table = pd.DataFrame(
        [
            {"horizon": h, "rows": one.input.rows, **tidy_row(one), "interval ±": one.half_width}
            for h, one in found.items()
        ]
    )
    weights = [f"weight_{name}" for name in result.input.forecasts if f"weight_{name}" in table]
    table[weights] = table[weights].fillna(0.0)
    unwanted = ["reason", "bought", "error_cost", *(["status"] if table["status"].nunique() == 1 else [])]
    table = table[[*table.columns.drop([*weights, *unwanted], errors="ignore"), *weights]].dropna(axis=1, how="all")
    lines = ["Weights are the mean over the seasons."] if any(one.seasonal_weights for one in found.values()) else []
    name = result.loss.name if result.loss else "loss"
    return Section("By horizon", lines, table.rename(columns={"loss_value": name}), most_rows=60)


def backtest_by_horizon(comparison: Comparison) -> list[Section]:
    table = comparison.by_horizon()
    if table.empty:
        return []
    table, (_, named, ratio) = table[table["kind"] == "combination"], comparison._yardstick
    ratios = table.pivot(index="horizon", columns="method", values=ratio)[table["method"].unique()].round(3)
    rows = table.groupby("horizon")["rows"].max()
    shown = pd.concat([rows, ratios], axis=1).reset_index()
    return [
        Section(f"{named[0].upper()}{named[1:]} over the plain mean's, by horizon", table=shown, most_rows=60),
        Section("Every loss by horizon", table=comparison.by_horizon().dropna(axis=1, how="all"), brief=False),
    ]
