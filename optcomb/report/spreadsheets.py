"""CSV and workbooks. A name from a user's file stays text, and never becomes a formula."""

import math
import re
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
import xlsxwriter

from optcomb.document import Document, is_empty, show
from optcomb.errors import InputError

_SHEET_ROWS = 1_048_575


def _inert(value: Any) -> Any:
    """Spreadsheets run a CSV cell that starts like a formula; a leading apostrophe stops that."""
    risky = (
        isinstance(value, str)
        and value.lstrip().startswith(("=", "+", "-", "@"))
        and not re.fullmatch(r"[-+]\d+", value)
    )
    return f"'{value}" if risky else value


def write_csv(frame: pd.DataFrame, path: Path, separator: str = ",") -> None:
    safe = frame.apply(lambda column: column if column.dtype.kind in "fiub" else column.map(_inert))
    safe.rename(columns=_inert).to_csv(path, index=False, sep=separator, lineterminator="\n")


def write_parquet(frame: pd.DataFrame, path: Path) -> None:
    mixed = [name for name in frame if frame[name].dtype == object and frame[name].dropna().map(type).nunique() > 1]
    frame.astype(dict.fromkeys(mixed, "string")).to_parquet(path, index=False)


def write_workbook(document: Document, data: pd.DataFrame, path: Path) -> None:
    if len(data) > _SHEET_ROWS:
        raise InputError(f"{len(data):,} rows do not fit a worksheet. Write .csv or .parquet.")
    with xlsxwriter.Workbook(str(path)) as book:
        bold = book.add_format({"bold": True, "text_wrap": True, "valign": "top"})
        wrapped = book.add_format({"text_wrap": True, "valign": "top"})
        summary = book.add_worksheet("Summary")
        summary.set_column(0, 0, 85)
        lines = [(document.headline, bold), *((f"Warning: {text}", wrapped) for text in document.warnings)]
        for section in document.sections:
            if section.lines:
                lines += [("", wrapped), (section.title, bold), *((line, wrapped) for line in section.lines)]
        for row, (text, style) in enumerate([*lines, ("", wrapped), *((note, wrapped) for note in document.notes)]):
            summary.write_string(row, 0, text, style)
        sheets = [(section.title, section.table) for section in document.sections if section.table is not None]
        if not any(table.equals(data) for _, table in sheets):
            sheets.append(("Data", data))
        for title, table in sheets:
            _write_sheet(book, re.sub(r"[\[\]:*?/\\]", " ", title)[:31].strip(), table)


def _write_sheet(book: Any, title: str, table: pd.DataFrame) -> None:
    sheet = book.add_worksheet(title)
    heading = {"bold": True, "bottom": 1, "bg_color": "#E8EEF6"}
    left, right = book.add_format(heading), book.add_format({**heading, "align": "right", "indent": 2})
    weight = book.add_format({"num_format": "0.00000"})
    for column, (name, values) in enumerate(table.items()):
        width = max([len(str(name)), *(len(show(value)) for value in values.head(200))])
        sheet.set_column(column, column, min(max(width + 5, 12), 70))
        sheet.write_string(0, column, str(name), right if values.dtype.kind in "fiu" else left)
        style = weight if str(name).startswith("weight") else None
        for row, value in enumerate(values.tolist(), start=1):
            if isinstance(value, bool):
                sheet.write_string(row, column, show(value))
            elif isinstance(value, Real) and math.isfinite(value):
                sheet.write_number(row, column, value, style)
            elif not is_empty(value):
                sheet.write_string(row, column, str(value))
    sheet.freeze_panes(1, 0)
    sheet.autofilter(0, 0, len(table), max(table.shape[1] - 1, 0))
