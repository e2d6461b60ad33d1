"""One self-contained HTML page, and the smaller fragment that a notebook shows."""

import json
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from optcomb.document import Document, cells
from optcomb.records import library_versions
from optcomb.report.describe import describe
from optcomb.results import Result, ResultList

_PAGE_ROWS = 200


@cache
def _templates() -> Environment:
    loader = PackageLoader("optcomb.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def _sections(document: Document, full: bool) -> list[dict[str, Any]]:
    sections = []
    for section in document.sections:
        if full or section.brief:
            most = _PAGE_ROWS if full else section.most_rows
            table = None if section.table is None else cells(section.table, most)
            rest = 0 if section.table is None else max(len(section.table) - most, 0)
            sections.append({"title": section.title, "lines": section.lines, "table": table, "rest": rest})
    return sections


def fragment(result: Any) -> str:
    document = describe(result)
    return _templates().get_template("fragment.html").render(document=document, sections=_sections(document, False))


def page(result: Any) -> str:
    from plotly.offline import get_plotlyjs

    from optcomb.report.equations import equations
    from optcomb.report.explorer import explorer
    from optcomb.report.figures import figures

    document, found = describe(result), explorer(result)
    pictures, sliders = figures(result), None
    if isinstance(found, tuple):
        points, sliders = found
        sliders["figure"] = json.loads(figures(points)[0].to_json())
        pictures = [] if points is result else pictures
    first = result[0] if isinstance(result, ResultList) and len(result) else getattr(result, "portfolio", result)
    return (
        _templates()
        .get_template("page.html")
        .render(
            document=document,
            sections=_sections(document, True),
            sliders=sliders,
            no_sliders=found if isinstance(found, str) else None,
            figures=[json.loads(picture.to_json()) for picture in pictures],
            plotly=get_plotlyjs() if pictures or sliders else "",
            equations=equations(first.specification) if isinstance(first, Result) else "",
            sha256=first.input.sha256 if isinstance(first, Result) else None,
            versions=library_versions(),
        )
    )
