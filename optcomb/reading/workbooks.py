"""Excel workbooks."""

import io
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from optcomb.core.errors import InputError, listed
from optcomb.core.messages import Message, option
from optcomb.core.names import find, require
from optcomb.reading.grid import Grid, grid_from_rows
from optcomb.reading.options import ReadOptions
from optcomb.reading.workbook_faults import scan
from optcomb.tables.codes import TableCode


def read_workbook(raw: bytes, options: ReadOptions) -> Grid:
    try:
        faults = scan(raw)
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if options.sheet is not None:
            names = [_sheet_named(options.sheet, book.sheet_names)]
        else:
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
            if options.actuals_sheet is not None and options.actuals_path is None:
                names = [name for name in names if name != _sheet_named(options.actuals_sheet, book.sheet_names)]
        for name in names:
            rows: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for (row, column), text in faults.by_sheet.get(name, {}).items():
                rows += [[] for _ in range(row - len(rows))]  # The reader leaves out what it takes for empty.
                rows[row - 1] += [""] * (column - len(rows[row - 1]))
                rows[row - 1][column - 1] = text
            if options.sheet is not None or _holds_a_table(rows) or name == names[-1]:
                grid = grid_from_rows(rows, options)
                grid.from_1904 = faults.from_1904
                if len(names) > 1:
                    grid.notes.append(
                        Message(
                            TableCode.SHEET_CHOSEN,
                            "Took sheet '{name}' of {names} (choose with {sheet}).",
                            name=name,
                            names=listed(names),
                            sheet=option("data.sheet"),
                        )
                    )
                return grid
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ElementTree.ParseError) as error:
        raise InputError(
            f"The workbook cannot be opened ({error}). Save it again as xlsx, without a password."
        ) from None
    template = "The workbook has no visible sheet. Name one with {sheet}."
    raise InputError(Message(TableCode.NO_VISIBLE_SHEET, template, sheet=option("data.sheet")))


def _sheet_named(wanted: str, names: list[str]) -> str:
    if find(wanted, names) is None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    return require(wanted, names, "sheet", "sheet")


def _holds_a_table(rows: list[list[Any]]) -> bool:
    return sum(isinstance(cell, int | float) for row in rows[:200] for cell in row) > 1 or (
        sum(sum(cell != "" for cell in row) > 2 for row in rows[:200]) > 1
    )
