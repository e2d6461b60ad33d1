"""Sections as a page shows them. A table too wide for a laptop is dealt into several, each with its labels."""

from collections.abc import Sequence
from typing import Any

from optcomb.results.document import Section, cells

_PAGE_ROWS = 200
_PAGE_WIDTH, _LETTER, _PADDING = 985, 9.2, 23
"""In pixels, for the widest of the usual fonts."""
_WRAPS_AT = 25
_NUMBERED_KEYS = ("horizon", "series", "unique_id")


def shown_sections(sections: Sequence[Section], full: bool = True) -> list[dict[str, Any]]:
    shown = []
    for section in (section for section in sections if full or section.brief):
        most, table = _PAGE_ROWS if full else section.most_rows, section.table
        tables = [] if table is None else _dealt(*cells(table, most))
        rest = 0 if table is None else max(len(table) - most, 0)
        shown.append(
            {"title": section.title, "lines": section.lines, "holds": section.holds, "tables": tables, "rest": rest}
        )
    return shown


def _kind_of_column(is_numeric: bool, longest: int) -> str:
    if is_numeric:
        return "number"
    return "long" if longest > _WRAPS_AT else "text"


def _dealt(headings: list[str], numeric: list[bool], rows: list[list[str]]) -> list[dict[str, Any]]:
    headings = [heading.removeprefix("weight_") for heading in headings]
    longest = [max((len(row[place]) for row in rows), default=0) for place in range(len(headings))]
    words = [max(map(len, heading.split()), default=0) + 1 for heading in headings]
    widths = [_PADDING + _LETTER * min(max(pair), _WRAPS_AT) for pair in zip(longest, words, strict=True)]
    figures = (place for place, heading in enumerate(headings) if numeric[place] and heading not in _NUMBERED_KEYS)
    repeated = list(range(max(next(figures, 1), 1)))
    while len(repeated) > 1 and sum(widths[place] for place in repeated) > _PAGE_WIDTH / 2:
        repeated.pop()
    parts = [repeated.copy()]
    for place in range(len(repeated), len(headings)):
        if sum(widths[column] for column in parts[-1]) + widths[place] > _PAGE_WIDTH and parts[-1] != repeated:
            parts.append(repeated.copy())
        parts[-1].append(place)
    kinds = list(map(_kind_of_column, numeric, longest))
    return [
        {
            "headings": [headings[place] for place in part],
            "kinds": [kinds[place] for place in part],
            "rows": [[row[place] for place in part] for row in rows],
        }
        for part in parts
        if headings
    ]
