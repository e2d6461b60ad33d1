"""Excel workbooks."""

import io
import re
import zipfile
import zlib
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from optcomb.errors import InputError, listed
from optcomb.reading.grid import Grid, grid_from_rows
from optcomb.reading.options import ReadOptions
from optcomb.tables import limits
from optcomb.tables.names import find, require

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*?(?<!/)>')
_ERROR = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*t="e")[^>]*?r="([A-Z]{1,3})(\d+)"[^>]*(?<!/)>.{0,2000}?v>(#[^<]*)<', re.DOTALL
)
_SAVE_AS = "Save the table as CSV or Parquet."


def read_workbook(raw: bytes, options: ReadOptions) -> Grid:
    try:
        errors = _scan(raw) if raw.startswith(b"PK") else {}
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if options.sheet is not None:
            names = [_sheet_named(options.sheet, book.sheet_names)]
        else:
            names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == SheetVisibleEnum.Visible]
        for name in names:
            rows: list[list[Any]] = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for (row, column), text in errors.get(name, {}).items():
                if row <= len(rows) and column <= len(rows[0]):
                    rows[row - 1][column - 1] = text
            if options.sheet is not None or _holds_a_table(rows) or name == names[-1]:
                grid = grid_from_rows(rows, options)
                if len(names) > 1:
                    grid.notes.append(f"Took sheet '{name}' of {listed(names)} (choose with --sheet).")
                return grid
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ElementTree.ParseError) as error:
        raise InputError(
            f"The workbook cannot be opened ({error}). Save it again as xlsx, without a password."
        ) from None
    raise InputError("The workbook has no visible sheet. Name one with --sheet.")


def _sheet_named(wanted: str, names: list[str]) -> str:
    if find(wanted, names) is None and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    return require(wanted, names, "sheet", "sheet")


def _holds_a_table(rows: list[list[Any]]) -> bool:
    return sum(isinstance(cell, int | float) for row in rows[:200] for cell in row) > 1 or (
        sum(sum(cell != "" for cell in row) > 2 for row in rows[:200]) > 1
    )


def _scan(raw: bytes) -> dict[str, dict[tuple[int, int], str]]:
    """Refuse an oversized workbook, and find by sheet the error cells, which the reader would show as empty."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.refuse_past(unpacked, limits.UNPACKED_BYTES, "Unpacked workbook size in bytes", _SAVE_AS)
        sheets = [member for member in archive.namelist() if "worksheets/" in member and member.endswith(".xml")]
        errors = {member.rpartition("/")[2]: found for member in sheets if (found := _scan_sheet(archive, member))}
        parts = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        if not errors or not set(parts) <= set(archive.namelist()):
            return {}
        book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
    files = {link.get("Id"): link.get("Target", "").rpartition("/")[2] for link in links}
    return {
        sheet.get("name", ""): errors.get(files.get(value, ""), {})
        for sheet in book.iterfind(".//{*}sheet")
        for attribute, value in sheet.attrib.items()
        if attribute.endswith("}id")
    }


def _scan_sheet(archive: zipfile.ZipFile, member: str) -> dict[tuple[int, int], str]:
    """A sheet is loaded as a full rectangle, so one far-off cell in a small file can ask for gigabytes."""
    rows, columns, carried, errors = 0, 0, b"", {}
    with archive.open(member) as sheet:
        while block := sheet.read(1 << 22):
            text, carried = carried + block, block[-2500:]
            if cells := _CELL.findall(text):
                rows = max(rows, *{int(row) for _, row in cells})
                columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
            for letters, row, error in _ERROR.findall(text) if b't="e"' in text else ():
                errors[int(row), _column_number(letters)] = error.decode(errors="replace")
    remedy = f"Delete stray cells far from the table. {_SAVE_AS}"
    limits.refuse_past(rows * columns, limits.SHEET_CELLS, "Cells spanned by a sheet", remedy)
    return errors


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
