"""Predictions as pandas objects, on the rows that they were asked for."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.codes import Code
from optcomb.core.errors import InputError, OptcombWarning
from optcomb.core.messages import Message, shown
from optcomb.tables.quantiles import level_name
from optcomb.tables.table import Table


def warn_of(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(shown(note), OptcombWarning, stacklevel=3)


def require_levels(table: Table) -> Table:
    if not table.levels:
        raise InputError(
            Message(
                Code.NO_QUANTILES_TO_PREDICT,
                "Quantiles need weights fitted on quantile forecasts, and new rows of them. Use predict.",
            )
        )
    return table


def quantile_columns(values: Any, levels: Sequence[float]) -> dict[str, Any]:
    return {f"q{level_name(level)}": values[:, place] for place, level in enumerate(levels)}


def aligned_quantiles(values: Any, table: Table, frame: Any) -> pd.DataFrame:
    return pd.DataFrame(
        {name: aligned(column, table, frame) for name, column in quantile_columns(values, table.levels).items()}
    )


def aligned(values: Any, table: Table, frame: Any) -> "pd.Series[float]":
    """Predictions on the frame's own index, or else by keys, time, origin and horizon."""
    if isinstance(frame, pd.DataFrame):
        whole = np.full(len(frame), np.nan)
        whole[table.row_numbers - 1] = values
        if len(table) < len(frame) and not table.was_long:
            message = Message(
                Code.EMPTY_ROWS_NOT_COMBINED,
                "No combined forecast for {rows} empty row(s).",
                rows=len(frame) - len(table),
            )
            warnings.warn(shown(message), OptcombWarning, stacklevel=3)
        if not table.was_long:
            return pd.Series(whole, index=frame.index, name="forecast")
    index = pd.DataFrame(table.label_columns())
    if table.origins is not None and table.origins.horizon_column is None:
        index["horizon"] = table.origins.horizons
    if index.shape[1] > 1:
        return pd.Series(values, index=pd.MultiIndex.from_frame(index), name="forecast")
    return pd.Series(values, index=pd.Index(index.iloc[:, 0]) if index.shape[1] else None, name="forecast")
