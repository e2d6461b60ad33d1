"""Documents as terminal text. Nothing from a user's file is read as markup or as a control sequence."""

import io
import re

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from optcomb.report.document import Document, Section, cells

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def literal(text: str, style: str = "") -> Text:
    return Text(_CONTROL.sub("\ufffd", text), style=style)


def console(stderr: bool = False) -> Console:
    made = Console(stderr=stderr, highlight=False, markup=False, emoji=False)
    if not made.is_terminal:
        made.width = 400  # A pipe has no edge, so keep each line whole.
    return made


def _table(section: Section) -> Table:
    assert section.table is not None
    headings, numeric, rows = cells(section.table, section.most_rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading, is_number in zip(headings, numeric, strict=True):
        title = heading.removeprefix("weight_") if heading.startswith("weight_") else heading
        table.add_column(literal(title), justify="right" if is_number else "left", overflow="fold", no_wrap=is_number)
    for row in rows:
        table.add_row(*map(literal, row))
    return table


def print_document(document: Document, out: Console) -> None:
    out.print(literal(document.headline, "bold"), soft_wrap=True)
    for section in filter(lambda section: section.brief, document.sections):
        out.print()
        out.print(literal(section.title, "bold"), soft_wrap=True)
        if section.table is not None:
            out.print(_table(section))
            if (rest := len(section.table) - section.most_rows) > 0:
                out.print(literal(f"... and {rest:,} more rows; --out or --json has them all.", "dim"))
        for line in section.lines:
            out.print(literal(line), soft_wrap=True)
    if document.notes:
        out.print()
    for note in document.notes:
        out.print(literal(note, "dim"), soft_wrap=True)


def as_text(document: Document) -> str:
    buffer = io.StringIO()
    print_document(document, Console(file=buffer, width=120, color_system=None, force_jupyter=False))
    return "\n".join([buffer.getvalue().rstrip(), *(f"Warning: {literal(text).plain}" for text in document.warnings)])
