"""What the workbook reader does not show: error cells, formulas with no result, and the dates' epoch."""

import io
import re
import zipfile
from dataclasses import dataclass, field
from xml.etree import ElementTree

from optcomb.reading.spelling import UNCALCULATED
from optcomb.tables import limits

Cells = dict[tuple[int, int], str]
"""Text by row and column, both from 1."""

_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})(\d+)"[^>]*?(?<!/)>')
_WHOLE_CELL = re.compile(rb"<(?:\w+:)?c ([^>]*)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_PLACE = re.compile(rb'\br="([A-Z]{1,3})(\d+)"')
_VALUE = re.compile(rb"<(?:\w+:)?v>([^<]*)<")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_SAVE_AS = "Save the table as CSV or Parquet."


@dataclass
class Faults:
    by_sheet: dict[str, Cells] = field(default_factory=dict)
    from_1904: bool = False


def scan(raw: bytes) -> Faults:
    return _scan_xlsx(raw) if raw.startswith(b"PK") else _scan_xls(raw)


def _scan_xls(raw: bytes) -> Faults:
    import xlrd

    try:
        book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)
    except Exception:  # The reader itself then says what is wrong with the file.
        return Faults()
    errors = {
        sheet.name: {
            (row + 1, column + 1): xlrd.error_text_from_code.get(cell.value, "#ERROR")
            for row in range(sheet.nrows)
            for column, cell in enumerate(sheet.row(row))
            if cell.ctype == xlrd.XL_CELL_ERROR
        }
        for sheet in book.sheets()
    }
    return Faults(errors, bool(book.datemode))


def _scan_xlsx(raw: bytes) -> Faults:
    """It also refuses an oversized workbook."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        limits.refuse_past(unpacked, limits.UNPACKED_BYTES, "Unpacked workbook size in bytes", _SAVE_AS)
        parts = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        present = set(parts) <= set(archive.namelist())
        book, links = (ElementTree.fromstring(archive.read(part) if present else "<none/>") for part in parts)
        stale = _is_set(book, "calcPr", "fullCalcOnLoad")
        sheets = [member for member in archive.namelist() if "worksheets/" in member and member.endswith(".xml")]
        by_file = {member.rpartition("/")[2]: _scan_sheet(archive, member, stale) for member in sheets}
    files = {link.get("Id"): link.get("Target", "").rpartition("/")[2] for link in links}
    by_sheet = {
        sheet.get("name", ""): by_file.get(files.get(value, ""), {})
        for sheet in book.iterfind(".//{*}sheet")
        for attribute, value in sheet.attrib.items()
        if attribute.endswith("}id")
    }
    return Faults(by_sheet, _is_set(book, "workbookPr", "date1904"))


def _is_set(book: ElementTree.Element, tag: str, attribute: str) -> bool:
    return any(element.get(attribute) in ("1", "true") for element in book.iterfind(f".//{{*}}{tag}"))


def _scan_sheet(archive: zipfile.ZipFile, member: str, stale: bool) -> Cells:
    """A sheet is loaded as a full rectangle, so one far-off cell in a small file can ask for gigabytes.

    A `stale` workbook asks to be calculated when it is opened. Its writer may have stored 0 for every formula.
    """
    rows, columns, carried, with_results = 0, 0, b"", set()
    faults: Cells = {}
    zeros: Cells = {}
    with archive.open(member) as sheet:
        while block := sheet.read(1 << 22):
            text, carried = carried + block, block[-(1 << 16) :]  # No formula is longer.
            if cells := _CELL.findall(text):
                rows = max(rows, *{int(row) for _, row in cells})
                columns = max(columns, *map(_column_number, {letters for letters, _ in cells}))
            if b't="e"' not in text and not _FORMULA.search(text):
                continue
            for attributes, content in _WHOLE_CELL.findall(text):
                is_error = b't="e"' in attributes
                if (is_error or _FORMULA.search(content)) and (address := _PLACE.search(attributes)):
                    place = int(address[2]), _column_number(address[1])
                    value = stored[1] if (stored := _VALUE.search(content)) else b""
                    if is_error and value:
                        faults[place] = value.decode(errors="replace")
                    elif not value and b't="str"' not in attributes:
                        faults[place] = UNCALCULATED
                    elif stale and value == b"0":
                        zeros[place] = UNCALCULATED
                    else:
                        with_results.add(place[1])
    remedy = f"Delete stray cells far from the table. {_SAVE_AS}"
    limits.refuse_past(rows * columns, limits.SHEET_CELLS, "Cells spanned by a sheet", remedy)
    return faults | {place: text for place, text in zeros.items() if place[1] not in with_results}


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
