"""Rows of forecasts as a result that can be shown and saved."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.batch.many_results import ManyResults
from optcomb.errors import InputError, counted, listed
from optcomb.results import FrameResult, Result
from optcomb.tables.table import Table


class Rows(FrameResult):
    rows_key = "forecast"


def predicted_rows(saved: Any, source: Any, options: dict[str, Any]) -> Rows:
    if isinstance(saved, ManyResults):
        table, values, warnings = saved._predict(source, options)
    elif isinstance(saved, Result):
        table = saved._read_new_rows(source, options)
        values, _, warnings = saved._combine(table)
    else:
        raise InputError("This file holds a study, not one set of weights. Save a result with `optcomb solve --out`.")
    frame = pd.DataFrame({"time": table.time.labels(), "value": values})
    if table.series_name:
        frame.insert(0, "series", table.to_frame()[table.series_name])
    if isinstance(saved, Result) and (reach := saved.half_width) is not None:
        frame = frame.assign(lower=values - reach, upper=values + reach)
    made = int((~np.isnan(values)).sum())
    about = {
        "title": "predict",
        "headline": f"Combined forecasts for {made:,} of {counted(len(values), 'row')}.",
        "time": "time",
        "series": "series" if table.series_name else None,
        "warnings": [*table.warnings, *warnings],
        "notes": list(table.notes),
    }
    return Rows(frame, about)


def rolling_rows(forecasts: Table, notes: tuple[str, ...]) -> Rows:
    frame = replace(forecasts, actual_name="actual", time=replace(forecasts.time, columns=("time",))).to_frame()
    headline = (
        f"One-step forecasts by {listed(forecasts.names)} for {counted(len(frame), 'period')}, the last one in the "
        "future."
    )
    return Rows(
        frame,
        {
            "title": "rolling",
            "headline": headline,
            "time": "time",
            "warnings": list(forecasts.warnings),
            "notes": list(notes),
        },
    )
