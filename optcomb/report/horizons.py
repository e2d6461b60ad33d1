"""The words and tables for what differs by horizon."""

import pandas as pd

from optcomb.core.errors import counted
from optcomb.report.purchase_words import decision
from optcomb.report.weights import bad_news
from optcomb.results.comparison import Comparison
from optcomb.results.document import Section, mix
from optcomb.results.result import Result, tidy_row


def headline(result: Result) -> str:
    count = counted(len(result.horizon_results or ()), "horizon")
    if not result.horizon_weights:
        return f"Use the {result.method} rule for each of {count}.{bad_news(result)}"
    buy = "" if result.bought is None else f"{decision(result)} "
    weights = mix(result.weight_by_name or {})
    return f"{buy}Use a set of weights for each of {count}: on average {weights}.{bad_news(result)}"


def by_horizon(result: Result) -> Section:
    results = result.horizon_results or {}
    table = pd.DataFrame(
        [
            {"horizon": h, "rows": one.input.rows, **tidy_row(one), "interval ±": one.half_width}
            for h, one in results.items()
        ]
    )
    weights = [f"weight_{name}" for name in result.input.forecasts if f"weight_{name}" in table]
    table[weights] = table[weights].fillna(0.0)
    unwanted = ["reason", "bought", "error_cost", *(["status"] if table["status"].nunique() == 1 else [])]
    table = table[[*table.columns.drop([*weights, *unwanted], errors="ignore"), *weights]].dropna(axis=1, how="all")
    lines = ["Weights are the mean over the seasons."] if any(one.seasonal_weights for one in results.values()) else []
    name = result.loss.name if result.loss else "loss"
    return Section("By horizon", lines, table.rename(columns={"loss_value": name}), most_rows=60, holds="purchase")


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
