"""Documents as terminal text. Nothing from a user's file is read as markup or as a control sequence."""

import io
import re

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from optcomb.core.messages import Message, Spelling, shown
from optcomb.report.codes import ReportCode
from optcomb.results.document import Document, Section, cells

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def literal(text: str, style: str = "") -> Text:
    return Text(_CONTROL.sub("\ufffd", text), style=style)


def console(stderr: bool = False) -> Console:
    made = Console(stderr=stderr, highlight=False, markup=False, emoji=False)
    if not made.is_terminal:
        made.width = 400  # A pipe has no edge, so keep each line whole.
    return made


def _rich_table(headings: list[str], numeric: list[bool], rows: list[list[str]]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for heading, is_number in zip(headings, numeric, strict=True):
        table.add_column(literal(heading), justify="right" if is_number else "left")
    for row in rows:
        table.add_row(*map(literal, row))
    return table


def _lines(headings: list[str], numeric: list[bool], rows: list[list[str]]) -> list[str]:
    """At the table's natural width: squeezing would cut numbers or drop columns."""
    buffer = io.StringIO()
    unbounded = Console(file=buffer, width=1_000_000, color_system=None, force_jupyter=False)
    unbounded.print(_rich_table(headings, numeric, rows))
    return [line.rstrip() for line in buffer.getvalue().splitlines()]


def _table_lines(section: Section, width: int) -> list[str]:
    """If too wide, break the headings, and then move the longest text below its row."""
    assert section.table is not None
    headings, numeric, rows = cells(section.table, section.most_rows)
    headings = [heading.removeprefix("weight_") for heading in headings]
    lines = _lines(headings, numeric, rows)
    if max(map(cell_len, lines)) > width:
        headings = [re.sub(r"(?<=[_.])(?=[^_.]*$)", "\n", heading) for heading in headings]
        lines = _lines(headings, numeric, rows)
    sizes = [0 if is_number else max((len(row[at]) for row in rows), default=0) for at, is_number in enumerate(numeric)]
    if max(map(cell_len, lines)) <= width or max(sizes) < 20 or len(sizes) < 2:
        return lines
    moved = sizes.index(max(sizes))
    del headings[moved], numeric[moved]
    below = [row.pop(moved) for row in rows]
    lines = _lines(headings, numeric, rows)
    pairs = zip(lines[-len(rows) :], below, strict=True)
    return lines[: -len(rows)] + [f"{line}\n    {text}".rstrip() for line, text in pairs]


def _more_rows(count: int) -> Message:
    outputs = Spelling(".to_frame() or .save()", "--out or --json")
    return Message(
        ReportCode.MORE_ROWS, "... and {count:,} more rows; {outputs} has them all.", count=count, outputs=outputs
    )


def print_document(document: Document, out: Console) -> None:
    out.print(literal(document.headline, "bold"), soft_wrap=True)
    if document.lead:
        out.print(literal(" ".join(document.lead)), soft_wrap=not out.is_terminal)
    for section in filter(lambda section: section.brief, document.sections):
        out.print()
        out.print(literal(section.title, "bold"), soft_wrap=True)
        if section.table is not None:
            out.print(literal("\n".join(_table_lines(section, out.width))), soft_wrap=True)
            if (rest := len(section.table) - section.most_rows) > 0:
                out.print(literal(shown(_more_rows(rest)), "dim"))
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
