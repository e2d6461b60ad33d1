"""The table that every model is fitted on."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError, nearest
from optcomb.services import FRAME_READER
from optcomb.tables.calendars import Timeline
from optcomb.tables.names import require


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Actuals and forecasts by period, oldest first, with NaN where a value is missing.

    Make one with `read_table`, `Table.from_frame` or `Table.from_arrays`.
    """

    names: tuple[str, ...]
    forecasts: Floats
    actual: Floats
    time: Timeline
    row_numbers: Ints
    actual_name: str = "actual"
    series_name: str | None = None
    series_ids: tuple[Any, ...] = ()
    series_codes: Ints | None = None
    """Each row's index into `series_ids`. A series' rows are adjacent."""
    cutoffs: Ints | None = None
    missing: Literal["drop", "fill"] = "drop"
    residuals: bool = False
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    was_long: bool = False
    is_pooled: bool = False
    """The rows of many series in time order, to be fitted as one."""
    source: Path | None = None

    @classmethod
    def from_frame(cls, frame: Any, **options: Any) -> "Table":
        """From a pandas or polars frame, or a dict of columns. The options are those of `read_table`."""
        table: Table = FRAME_READER.get().read_table(frame, **options)
        return table

    @classmethod
    def from_arrays(
        cls,
        actual: Any,
        forecasts: Any = None,
        *,
        names: Sequence[str] | None = None,
        time: Any = None,
        **options: Any,
    ) -> "Table":
        """From T actuals and a T×m array of forecasts, named f1, f2, ... unless `names` is given."""
        values = np.asarray(actual)
        matrix = np.empty((values.size, 0)) if forecasts is None else np.asarray(forecasts)
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if values.ndim != 1 or matrix.ndim != 2 or len(matrix) != len(values):
            raise InputError(f"Give T actuals and T×m forecasts, not shapes {values.shape} and {matrix.shape}.")
        names = [f"f{number + 1}" for number in range(matrix.shape[1])] if names is None else list(names)
        if len(set(names) - {"actual", "time"}) != matrix.shape[1] or len(names) != matrix.shape[1]:
            raise InputError(f"Give {matrix.shape[1]} distinct names, other than 'actual' and 'time'.")
        columns = {"actual": values, **dict(zip(names, matrix.T, strict=True))}
        if time is not None:
            columns["time"] = time
        timed = () if time is None else "time"
        return cls.from_frame(columns, actual="actual", forecasts=names, time=timed, **options)

    def __len__(self) -> int:
        return len(self.actual)

    def __repr__(self) -> str:
        series = f", {len(self.series_ids)} series" if self.series_name else ""
        return f"Table({len(self)} rows{series}, actual={self.actual_name!r}, forecasts={list(self.names)})"

    def take(self, rows: Any) -> "Table":
        """Some of the rows, by slice, positions or mask."""
        return replace(
            self,
            forecasts=self.forecasts[rows],
            actual=self.actual[rows],
            time=self.time.take(rows),
            row_numbers=self.row_numbers[rows],
            series_codes=None if self.series_codes is None else self.series_codes[rows],
            cutoffs=None if self.cutoffs is None else self.cutoffs[rows],
        )

    def select(self, names: Sequence[str]) -> "Table":
        """Some of the forecasts."""
        found = tuple(require(name, self.names, "forecasts", "forecast") for name in names)
        return replace(self, names=found, forecasts=self.forecasts[:, [self.names.index(name) for name in found]])

    def series(self, series_id: Any) -> "Table":
        """One series of a table that holds many."""
        texts = [str(known) for known in self.series_ids]
        if str(series_id) not in texts:
            raise InputError(f"There is no series '{series_id}'. {nearest(str(series_id), texts)}")
        return self.take(self.series_codes == texts.index(str(series_id))).without_series()

    def without_series(self) -> "Table":
        return replace(self, series_name=None, series_ids=(), series_codes=None)

    def pooled(self) -> "Table":
        return replace(self.take(np.argsort(self.time.stamps, kind="stable")), is_pooled=True)

    @cached_property
    def series_bounds(self) -> Ints:
        """Where each series starts, and the end of the last."""
        if self.series_codes is None or not len(self):
            return np.array([0, len(self)])
        return np.concatenate([[0], np.flatnonzero(np.diff(self.series_codes)) + 1, [len(self)]])

    @property
    def holds_many_series(self) -> bool:
        return len(self.series_bounds) > 2

    def each_series(self) -> Iterator["Table"]:
        return (self.take(slice(start, stop)) for start, stop in pairwise(self.series_bounds.tolist()))

    def ids_present(self) -> list[Any]:
        codes = [] if self.series_codes is None else self.series_codes[self.series_bounds[:-1]].tolist()
        return [self.series_ids[code] for code in codes]

    def place(self, row: int) -> str:
        """A row as the user knows it."""
        label = f" ({self.time.label(row)})" if self.time.columns else ""
        return f"row {self.row_numbers[row]}{label}"

    def duplicate_time(self, row: int) -> InputError:
        return InputError(
            f"Row {self.row_numbers[row]}, column '{self.time.columns[-1]}': duplicate time "
            f"{self.time.label(row)}, also in row {self.row_numbers[row - 1]}. If the file holds several series, "
            f"name their column with --series; else leave a row out with --set data.skip_rows={self.row_numbers[row]}."
        )

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the names, times and numbers, whatever format they came in."""
        digest = hashlib.sha256(repr((self.names, [str(name) for name in self.ids_present()])).encode())
        for array in (self.series_bounds, self.time.stamps, self.cutoffs):
            digest.update(b"" if array is None else np.ascontiguousarray(array, dtype="<i8").data)
        for column in (self.actual, *self.forecasts.T):
            missing = np.isnan(column)  # NaN has many bit patterns
            digest.update(np.ascontiguousarray(np.where(missing, np.nan, column) if missing.any() else column).data)
        return digest.hexdigest()

    def to_frame(self) -> pd.DataFrame:
        columns: dict[str, Any] = {}
        if self.series_name is not None and self.series_codes is not None:
            columns[self.series_name] = np.array(self.series_ids, dtype=object)[self.series_codes]
        if self.time.columns:
            columns[self.time.columns[0] if len(self.time.columns) == 1 else "time"] = self.time.labels()
        if self.cutoffs is not None:
            columns["cutoff"] = replace(self.time, stamps=self.cutoffs).labels()
        columns |= {self.actual_name: self.actual, **dict(zip(self.names, self.forecasts.T, strict=True))}
        return pd.DataFrame(columns)
