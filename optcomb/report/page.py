"""One self-contained HTML page, and the smaller fragment that a notebook shows."""

import json
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from optcomb.core.messages import shown
from optcomb.report.describe import describe
from optcomb.report.page_tables import shown_sections
from optcomb.results.document import MOST_POINTS, Holds
from optcomb.results.many import ManyResults
from optcomb.results.records import library_versions
from optcomb.results.result import Result, ResultList

_MOST_DRAWN = 60
"""A frontier of more points, or a thousand times as many rows in all, has only each point's weights drawn."""


@cache
def _templates() -> Environment:
    loader = PackageLoader("optcomb.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)


def fragment(result: Any) -> str:
    document = describe(result)
    return (
        _templates()
        .get_template("fragment.html")
        .render(document=document, sections=shown_sections(document.sections, full=False))
    )


def _plain(figure: Any, holds: Holds = "always") -> dict[str, Any]:
    """All of a page's figures share one template."""
    data: dict[str, Any] = json.loads(figure.to_json())
    del data["layout"]["template"]
    return data | {"holds": holds}


def _other_purchases(points: ResultList, sliders: dict[str, Any]) -> list[list[dict[str, Any]]]:
    """Give each point of the sliders its figures, and return its sections."""
    from optcomb.report.figures import figures, weight_figures

    few = len(points) <= _MOST_DRAWN and len(points) * min(points[0].input.rows, MOST_POINTS) <= 1000 * _MOST_DRAWN
    for point, on_slider in zip(points, sliders["points"], strict=True):
        on_slider["figures"] = list(map(_plain, figures(point) if few else weight_figures(point)))
        for figure in on_slider["figures"]:
            figure["data"] = [trace for trace in figure["data"] if trace.get("meta") != "single"]
    return [shown_sections([part for part in describe(point).sections if part.holds == "purchase"]) for point in points]


def _varied(result: Result) -> list[str]:
    return [key.removeprefix("model.").partition(".")[0] for key in result.scenario or ()]


def page(result: Any) -> str:
    from plotly.offline import get_plotlyjs

    from optcomb.report.drawing import new_figure
    from optcomb.report.equations import equations
    from optcomb.report.explorer import explorer
    from optcomb.report.figures import figures
    from optcomb.report.finder import finder

    document, explored = describe(result), explorer(result)
    pictures, sliders, others = figures(result), None, []
    if isinstance(explored, tuple):
        points, sliders = explored
        sliders["figure"] = _plain(figures(points)[0])
        sliders["warnings"] = list(map(shown, sliders["warnings"]))  # The page looks for the document's among them.
        if sliders["isFrontier"]:
            pictures = []
        if sliders["decides"]:
            others = _other_purchases(points, sliders)
    first = result[0] if isinstance(result, ResultList) and len(result) else getattr(result, "portfolio", result)
    searchable = isinstance(result, ManyResults) and getattr(first, "solved", True)
    if searchable and not result.weights.size:
        pictures = []  # Their statuses need no chart.
    return (
        _templates()
        .get_template("page.html")
        .render(
            document=document,
            sections=shown_sections(document.sections),
            sliders=sliders,
            other_sections=others,
            no_sliders=shown(explored) if isinstance(explored, str) else None,
            finder=finder(result) if searchable else None,
            figures=[_plain(picture, "purchase") for picture in pictures],
            template=json.loads(new_figure("").to_json())["layout"]["template"],
            plotly=get_plotlyjs() if pictures or sliders or searchable else "",
            equations=equations(first.specification, _varied(first)) if isinstance(first, Result) else "",
            sha256=first.input.sha256 if isinstance(first, Result) else None,
            versions=library_versions(),
        )
    )
