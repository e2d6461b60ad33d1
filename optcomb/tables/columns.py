"""Arrays, or pandas objects that align by their index, as the columns of a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.errors import InputError


def as_columns(
    actual: Any, forecasts: Any, names: Sequence[str] | None, time: Any
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The columns, and the options that give their roles."""
    if isinstance(actual, pd.DataFrame) and actual.shape[1] == 1:
        actual = actual.iloc[:, 0]
    if isinstance(forecasts, dict):
        forecasts = pd.DataFrame(forecasts)
    if isinstance(forecasts, pd.Series):
        forecasts = forecasts.to_frame("f1" if forecasts.name is None else forecasts.name)
    if isinstance(actual, pd.Series) and isinstance(forecasts, pd.DataFrame):
        actual, forecasts, time = _aligned(actual, forecasts, time)
    indexes = [part.index for part in (actual, forecasts) if isinstance(part, pd.Series | pd.DataFrame)]
    if time is None:
        time = next(
            (index for index in indexes if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex) and index.is_unique),
            None,
        )
    if names is None and isinstance(forecasts, pd.DataFrame) and forecasts.columns.dtype.kind not in "iu":
        names = [str(name) for name in forecasts.columns]
    values = np.asarray(actual)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    matrix = np.empty((values.size, 0)) if forecasts is None else np.asarray(forecasts)
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if values.ndim != 1 or matrix.ndim != 2 or len(matrix) != len(values):
        raise InputError(f"Give T actuals and T×m forecasts, not shapes {values.shape} and {matrix.shape}.")
    names = [f"f{number + 1}" for number in range(matrix.shape[1])] if names is None else list(names)
    if len(set(names) - {"actual", "time"}) != matrix.shape[1] or len(names) != matrix.shape[1]:
        raise InputError(f"Give {matrix.shape[1]} distinct names, other than 'actual' and 'time'.")
    label = getattr(actual, "name", None)
    actual_name = label if isinstance(label, str) and label.strip() and label not in (*names, "time") else "actual"
    columns = {actual_name: values, **dict(zip(names, matrix.T, strict=True))}
    if time is not None:
        columns["time"] = time.array if isinstance(time, pd.Series | pd.Index) else time
    return columns, {"actual": actual_name, "forecasts": names, "time": () if time is None else "time"}


def _is_unlabelled(index: "pd.Index[Any]") -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _aligned(actual: "pd.Series[Any]", forecasts: pd.DataFrame, time: Any) -> tuple[Any, Any, Any]:
    """On the forecasts' rows. Bare row numbers on one side, beside labels on the other, go by position."""
    ours, theirs = actual.index, forecasts.index
    numbered = [index.dtype.kind in "iu" for index in (ours, theirs)]
    if ours.equals(theirs) or (numbered[0] != numbered[1] and any(map(_is_unlabelled, (ours, theirs)))):
        return actual, forecasts, time
    if not ours.is_unique or not theirs.isin(ours).any():
        cause = "share no label" if ours.is_unique else "differ, and the actuals' repeats a label"
        raise InputError(
            f"The indexes of the actuals and the forecasts {cause}, so they cannot be aligned. To pair them by "
            "position, pass actual.to_numpy()."
        )
    if isinstance(time, pd.Series) and time.index.equals(ours):
        time = time.reindex(theirs)
    return actual.reindex(theirs), forecasts, time
