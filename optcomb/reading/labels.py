"""Columns of labels and codes, as numbers that rows can be grouped by."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import Ints
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.core.names import key
from optcomb.reading.dates import as_text
from optcomb.reading.grid import Grid, blank, filled_sample
from optcomb.reading.numbers import share_of_numbers
from optcomb.reading.options import ReadOptions
from optcomb.reading.spelling import UNCALCULATED, UNCALCULATED_ADVICE
from optcomb.tables.codes import TableCode

FILL_DOWN = "Labels that are written once for a group of rows are not read: repeat them in every row."


def holds_labels(cells: "pd.Series[Any]", options: ReadOptions) -> bool:
    """Text, or codes such as 03 that only look like numbers."""
    if share_of_numbers(cells, options) < 0.5:
        return True
    texts = [] if cells.dtype.kind in "fiu" else [as_text(cell) for cell in filled_sample(cells)]
    return any(re.fullmatch(r"0\d+", text) for text in texts) and all(text.isalnum() for text in texts)


def is_whole(cells: "pd.Series[Any]") -> bool:
    """Whether its first cells are whole numbers."""
    sample = filled_sample(cells)
    return bool(sample) and all(re.fullmatch(r"[-+]?\d+(\.0+)?", as_text(cell)) for cell in sample)


def codes_of(grid: Grid, column: str, fold_case: bool = False) -> tuple[Ints, list[Any]]:
    """Number a column's labels in order of appearance."""
    raw, distinct = pd.factorize(grid.columns[column])
    labels = distinct.tolist() if distinct.dtype.kind in "iu" else [as_text(label) for label in distinct.tolist()]
    if (raw < 0).any() or "" in labels:
        empty = blank(grid.columns[column])
        index = int(empty.argmax())
        remedy = FILL_DOWN
        if empty.sum() <= 2:
            remedy = Message(TableCode.EMPTY_LABEL, "Fill it in{way_out}.", way_out=grid.way_out(index))
        template = "{place}: the cell is empty. {remedy}"
        raise InputError(Message(TableCode.EMPTY_LABEL, template, place=grid.place(index, column), remedy=remedy))
    if UNCALCULATED in labels:
        raise InputError(
            f"{grid.place(int(np.argmax(raw == labels.index(UNCALCULATED))), column)}: {UNCALCULATED_ADVICE}"
        )
    merged, _ = pd.factorize(pd.Index([key(label) for label in labels] if fold_case else labels))
    first = np.unique(merged, return_index=True)[1]
    return merged[raw].astype(np.int64, copy=False), [labels[index] for index in first.tolist()]


def row_ids(parts: Iterable[Any]) -> Ints:
    """Number the distinct combinations of these columns' values, in order of appearance."""
    ids: Any = 0
    for part in parts:
        codes, distinct = pd.factorize(part, use_na_sentinel=False)
        ids = codes if np.isscalar(ids) else pd.factorize(ids * len(distinct) + codes)[0]
    return np.asarray(ids, dtype=np.int64)


def count_of(ids: Ints) -> int:
    return int(ids.max(initial=-1)) + 1
