"""Numbers as people write them."""

import re
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from optcomb.core.arrays import Floats, Mask
from optcomb.core.errors import InputError, listed
from optcomb.core.names import key, tidy
from optcomb.reading.grid import Grid, filled_sample
from optcomb.reading.options import ReadOptions
from optcomb.reading.spelling import (
    MISSING,
    PATTERNS,
    UNCALCULATED,
    UNCALCULATED_ADVICE,
    UNITS,
    bare,
    spells_number,
    split_flag,
)


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def _missing_words(options: ReadOptions) -> frozenset[str]:
    return MISSING | {key(word) for word in options.na_values}


def _says_missing(cell: object, words: frozenset[str]) -> bool:
    return key(cell) in words or key(split_flag(tidy(cell))[0]) in words


def is_missing(cells: "pd.Series[Any]", options: ReadOptions) -> Mask:
    codes, distinct = pd.factorize(cells)
    words = _missing_words(options)
    return np.array([*(_says_missing(cell, words) for cell in distinct), True])[codes]


def share_of_numbers(cells: "pd.Series[Any]", options: ReadOptions) -> float:
    """Among a column's first filled cells; 1 for an empty column."""
    if cells.dtype.kind in "fiu":
        return 1.0
    words = _missing_words(options)
    filled = [cell for cell in filled_sample(cells) if not _says_missing(cell, words)]
    numbers = sum(
        _is_number(cell) or (isinstance(cell, str) and (spells_number(cell) or cell == UNCALCULATED)) for cell in filled
    )
    return numbers / len(filled) if filled else 1.0


def read_numbers(grid: Grid, names: Sequence[str], options: ReadOptions) -> dict[str, Floats]:
    """Parse the columns together, since one cell anywhere can show which mark is the decimal one."""
    parsed: dict[str, Floats] = {}
    written: dict[str, _Written] = {}
    marks: set[str] = set()
    for name in names:
        cells = grid.columns[name]
        if cells.dtype.kind in "fiu":
            parsed[name] = cells.to_numpy(dtype=np.float64, na_value=np.nan)
            if options.na_values:
                codes = pd.to_numeric(pd.Series(options.na_values), errors="coerce")
                parsed[name] = np.where(np.isin(parsed[name], codes), np.nan, parsed[name])
        elif (quick := _plain_column(cells, grid, options)) is not None:
            parsed[name] = quick
            marks |= {"."} if cells.head(1000).str.contains(r"\.(?:\d\d?|\d{4,})$").any() else set()
        else:
            written[name] = _Written(grid, name, options)
            marks |= set(written[name].proofs)
    for name, column in written.items():
        parsed[name] = column.values(options.decimal or column.decimal_mark(marks))
    units = {unit for column in written.values() for unit in column.units}
    if units:
        mixed = len(units) > 1
        (grid.warnings if mixed else grid.notes).append(
            f"Dropped the sign {' and '.join(sorted(units))} from numbers, without converting them."
        )
    if flags := {flag for column in written.values() for flag in column.flags} - {""}:
        grid.notes.append(f"Read numbers without their flags ({listed(sorted(flags))}).")
    for name, values in parsed.items():
        if np.fmax.reduce(values) > 1e150 or np.fmin.reduce(values) < -1e150:
            index = int(np.argmax(np.abs(values) > 1e150))
            raise InputError(
                f"{grid.place(index, name)}: {values[index]} is infinite or too large to square. Correct or "
                f"empty the cell{grid.way_out(index)}."
            )
    return {name: parsed[name] for name in names}


def _plain_column(cells: "pd.Series[Any]", grid: Grid, options: ReadOptions) -> Floats | None:
    """The quick way through a large comma-separated file of ordinary numbers."""
    if (
        grid.delimiter != ","
        or options.decimal == ","
        or options.na_values
        or not isinstance(cells.dtype, pd.StringDtype)
    ):
        return None
    text = pa.array(cells)
    try:
        numbers = pc.cast(pc.if_else(pc.is_in(text, pa.array(["", "NA"], text.type)), None, text), pa.float64())
    except pa.ArrowException:
        return None
    return np.asarray(numbers.to_numpy(zero_copy_only=False))


class _Written:
    """A column's distinct texts, and what they prove about the decimal mark."""

    def __init__(self, grid: Grid, name: str, options: ReadOptions) -> None:
        self.grid, self.name = grid, name
        cells = grid.columns[name].astype(object)
        # True and 1 are equal as keys, but only one of them is a number.
        self.codes, self.cells = pd.factorize(cells.map(lambda c: str(c) if isinstance(c, bool) else c))
        self.known = np.full(len(self.cells) + 1, np.nan)
        self.texts: dict[int, str] = {}
        self.proofs: dict[str, int] = {}
        self.unclear: list[int] = []
        self.units: set[str] = set()
        self.flags: set[str] = set()
        words = _missing_words(options)
        for code, cell in enumerate(self.cells):
            if _says_missing(cell, words) or (_is_number(cell) and f"{cell:g}" in words):
                continue
            if _is_number(cell) or key(cell).lstrip("+-") in ("inf", "infinity"):
                self.known[code] = float(cell)
                continue
            if cell == UNCALCULATED:
                raise InputError(f"{grid.place(self._index(code), name)}: {UNCALCULATED_ADVICE}")
            self.flags.add(split_flag(tidy(cell))[1])
            self.units.update(UNITS.findall(str(cell)))
            self.texts[code] = text = bare(str(cell))
            fits = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(text)]
            if not fits:
                self._fail(
                    code,
                    f"is not a number. Correct it, or treat it as missing with --set data.na_values='{cell}'. If "
                    "the column is of no use, name those that are with --set data.forecasts=A,B.",
                )
            if len(fits) == 1:
                self.proofs.setdefault(fits[0], code)
            elif "." in text or "," in text:
                self.unclear.append(code)

    def _index(self, code: int) -> int:
        return int(np.argmax(self.codes == code))

    def _fail(self, code: int, problem: str) -> None:
        raise InputError(f"{self.grid.place(self._index(code), self.name)}: '{self.cells[code]}' {problem}")

    def decimal_mark(self, marks_in_file: set[str]) -> str:
        for marks in (list(self.proofs), list(marks_in_file)):
            if len(marks) == 1 or (marks and self.proofs):
                return marks[0]
        for code in self.unclear:
            text = self.texts[code]
            if "," in text or self.grid.delimiter == ";" or marks_in_file or self._has_small_integers():
                self._fail(
                    code,
                    f"is ambiguous: {text.replace(',', '.')} or {re.sub('[.,]', '', text)}? Name the decimal "
                    "mark with --set data.decimal=, or --set data.decimal=.",
                )
        return "."

    def _has_small_integers(self) -> bool:
        """987 beside 1.234 is how thousands look, where the file's separator leaves that open."""
        return self.grid.delimiter in ("\t", "|") and any(
            re.fullmatch(r"-?\d{3}", text) for text in self.texts.values()
        )

    def values(self, mark: str) -> Floats:
        thousands = "," if mark == "." else "."
        for code, text in self.texts.items():
            if not PATTERNS[mark].fullmatch(text):
                self._fail(
                    code,
                    f"does not fit the decimal mark '{mark}' used for this column. Write all its numbers one "
                    f"way, and name the mark with --set data.decimal={mark} if need be.",
                )
            self.known[code] = float(text.replace(thousands, "").replace(mark, "."))
        return np.asarray(self.known[self.codes])
