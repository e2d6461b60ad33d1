"""Rows of forecasts as a result that can be shown and saved."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.codes import Code
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.messages import Message, Spelling
from optcomb.results.aligning import quantile_columns
from optcomb.results.many import ManyResults
from optcomb.results.result import FrameResult, Result
from optcomb.tables.quantiles import interval
from optcomb.tables.table import Table

SAVING = Spelling('result.save("result.json")', "`optcomb solve --out`")


class ForecastRows(FrameResult):
    rows_key = "forecast"


def predicted_rows(saved: Any, source: Any, options: dict[str, Any]) -> ForecastRows:
    if not isinstance(saved, ManyResults | Result):
        template = "This file holds a study, not one set of weights. Save a result with {remedy}."
        raise InputError(Message(Code.WRONG_METHOD, template, remedy=SAVING))
    example = saved if isinstance(saved, Result) else saved._example
    if example.solved and not example.input.forecasts:
        return _after_newer_values(saved.update(source, **options))
    if isinstance(saved, ManyResults):
        table, values, half_widths, fallbacks, warnings, quantiles = saved._predict(source, options)
    else:
        table = saved._read_new_rows(source, options)
        (values, _, warnings), half_widths, fallbacks = saved._combine(table), saved._half_widths(table), []
        quantiles = saved._quantiles(table) if table.levels else np.empty(0)
    labels, ahead = table.label_columns(), table.origins
    keys = {name: labels[name] for name in table.series_keys}
    if not keys and table.series_name:
        keys = {"series": labels[table.series_name]}
    frame = pd.DataFrame({**keys, "time": table.time.labels()})
    if ahead is not None:
        frame = frame.assign(origin=ahead.time.labels(), horizon=ahead.horizons)
    frame["value"] = values
    if table.levels:
        if bounds := interval(quantiles, table.levels, example.specification["confidence"]):
            frame = frame.assign(lower=bounds[0], upper=bounds[1])
        frame = frame.assign(**quantile_columns(quantiles, table.levels))
    elif not np.isnan(half_widths).all():
        frame = frame.assign(lower=values - half_widths, upper=values + half_widths)
    if any(fallbacks):
        frame["fallback"] = fallbacks
    made = int((~np.isnan(values)).sum())
    about = {
        "title": "predict",
        "headline": f"Combined forecasts for {made:,} of {counted(len(values), 'row')}.",
        "time": "time",
        "series": next(iter(keys), None),
        **({"keys": list(keys)} if table.series_keys else {}),
        "warnings": [*table.warnings, *warnings],
        "notes": list(table.notes),
    }
    return ForecastRows(frame, about)


def _after_newer_values(newer: Result | ManyResults) -> ForecastRows:
    if isinstance(newer, Result):
        points = [point.model_dump(include={"time", "value", "lower", "upper"}) for point in newer.forecast]
        frame, keys = pd.DataFrame(points).astype(dict.fromkeys(("value", "lower", "upper"), float)), []
    else:
        frame, keys = newer.forecasts().drop(columns="std_error"), list(newer._input.key_columns([]))
    about = {
        "title": "predict",
        "headline": f"{counted(len(frame), 'forecast')} after the newer values, with the saved parameters.",
        "time": "time",
        "series": next(iter(keys), None),
        **({"keys": keys} if len(keys) > 1 else {}),
        "warnings": list(newer.warnings),
        "notes": list(newer.notes),
    }
    return ForecastRows(frame.dropna(axis=1, how="all"), about)


def rolling_rows(forecasts: Table, notes: tuple[str, ...]) -> ForecastRows:
    frame = replace(forecasts, actual_name="actual", time=replace(forecasts.time, columns=("time",))).to_frame()
    headline = (
        f"One-step forecasts by {listed(forecasts.names)} for {counted(len(frame), 'period')}, the last one in the "
        "future."
    )
    return ForecastRows(
        frame,
        {
            "title": "rolling",
            "headline": headline,
            "time": "time",
            "warnings": list(forecasts.warnings),
            "notes": list(notes),
        },
    )
