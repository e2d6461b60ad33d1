"""What a report says of any combination's weights."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from optcomb.document import MOST_POINTS, STATUS, Chart, Fan, Line, Section, mix, show
from optcomb.results import Result
from optcomb.tables.sample import future_start
from optcomb.tables.table import Table


def loss_in_words(result: Result) -> str:
    assert result.loss is not None
    return f"{result.loss.name} {show(result.loss.value)}"


def headline(result: Result) -> str:
    ending = f"for {loss_in_words(result)} in sample: {STATUS[result.status]}."
    if result.details.get("own_objective") and result.objective is not None:
        ending = f"for an objective of {show(result.objective)} ({loss_in_words(result)}): {STATUS[result.status]}."
    if result.seasonal_weights:
        return f"Use a set of {result.method} weights for each of {len(result.seasonal_weights)} seasons, {ending}"
    shift = f" and add {show(result.intercept)}" if result.intercept else ""
    return f"Weight {mix(result.weight_by_name or {})}{shift}, {ending}"


def sections(
    result: Result, lines: Sequence[str] = (), columns: Mapping[str, dict[str, float]] | None = None
) -> list[Section]:
    """`lines` and `columns`, which are by forecast, are a method's own additions to one set of weights."""
    if not result.weight_by_name:
        return []
    if result.seasonal_weights:
        table = pd.DataFrame(list(result.seasonal_weights)).add_prefix("weight_")
        table.insert(0, "season", list(result.season_names or ()))
        if result.seasonal_intercepts:
            table["intercept"] = result.seasonal_intercepts
        return [Section("Weights by season", table=table, most_rows=60)]
    table = result.to_frame()
    for heading, values in (columns or {}).items():
        table[heading] = table["forecast"].map(values)
    return [Section("Weights", list(lines), table, most_rows=100)]


def _drawn_rows(result: Result, table: Table, title: str) -> tuple[Table, str]:
    past = table.take(slice(future_start(table)))
    if past.origins is not None and (np.diff(past.time.stamps) == 0).any():  # One line cannot show every horizon.
        shortest = min(result.horizon_results or past.origins.horizons.tolist())
        past, title = past.take(past.origins.horizons == shortest), f"{title}, horizon {shortest}"
    return past.take(slice(-MOST_POINTS, None)), title


def fan_against_actuals(result: Result, table: Table) -> Chart:
    past, title = _drawn_rows(result, table, "Combined quantiles against actuals")
    lines = [Line("actual", past.actual, "actual"), Line("median", result._combine(past, True)[0], "fitted")]
    return Chart(title, past.time.labels(), lines, fan=Fan(table.levels, result._quantiles(past, True)))


def against_actuals(result: Result, table: Table) -> Chart:
    past, title = _drawn_rows(result, table, "Forecasts against actuals")
    lines = [Line(name, past.forecasts[:, column], "single") for column, name in enumerate(past.names[:30])]
    lines.append(Line("actual", past.actual, "actual"))
    lines.append(Line("combination", result._combine(past, same_calendar=True)[0], "fitted"))
    return Chart(title, past.time.labels(), lines)
