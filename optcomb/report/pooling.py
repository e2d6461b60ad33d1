"""What a report says of partial pooling."""

import pandas as pd

from optcomb.results.document import Section, mix, show
from optcomb.results.result import Result


def median_in_words(result: Result) -> list[str]:
    if not (share := result.details.get("median_share")):
        return []
    if share == 1:
        return ["The median of the forecasts did best on past origins, so it is used in place of the weights."]
    return [
        f"Each forecast is {1 - share:.0%} that weighted sum and {share:.0%} the median, which did best in the past."
    ]


def pooling_section(result: Result, table: pd.DataFrame | None) -> list[Section]:
    """`result` is the whole of a purchase, or any one of the series."""
    if not (pooling := result.details.get("pooling")):
        return []
    strength, common = pooling["strength"], pooling.get("portfolio")
    each, whole = ("series", "the portfolio") if common else ("horizon", "the whole series")
    if strength == "full":
        lines = [f"Each {each} takes the weights of {whole}, and ignores its own."]
    elif strength:
        lines = [
            f"Each {each} leans on the weights of {whole}, which count as much as {show(strength)} origins of its own."
        ]
    else:
        lines = ["The weights are not pooled."]
    if result.specification.get("pooling") == "auto":
        lines.append("That choice did best on past origins.")
    if common:
        lines.append(f"The portfolio's weights are {mix(common)}, for the series that have all the sources.")
    used = None if table is None else table[table[["own", "pooled", "final"]].astype(float).fillna(0).any(axis=1)]
    return [Section("Pooling", lines, used, most_rows=10, holds="purchase")]
