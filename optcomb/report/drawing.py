"""The kinds of chart, in one style."""

import html
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from optcomb.report.colours import BLUE, INK, ORANGE, OTHERS, colours_of, see_through
from optcomb.results.document import Chart, Fan, is_money
from optcomb.results.result import Result
from optcomb.tables.quantiles import central_pairs

MONEY_AXIS = {"separatethousands": True, "exponentformat": "none"}
_STYLES: dict[str, dict[str, Any]] = {
    "actual": {"colour": INK},
    "observed": {"colour": INK, "width": 1.3},
    "fitted": {"colour": BLUE, "width": 2.5},
    "marked": {"colour": BLUE, "mode": "markers"},
    "named": {},
    "single": {"width": 1, "mode": "lines", "opacity": 0.45, "meta": "single"},
}


def inert(name: object) -> str:
    """Plotly reads a subset of HTML in every label."""
    return html.escape(str(name), quote=False)


def _in_full(heading: str) -> dict[str, Any]:
    return MONEY_AXIS if is_money(heading) else {}


def new_figure(title: str, x: str = "", y: str = "", height: int = 360) -> Any:
    figure = go.Figure()
    figure.update_layout(
        template="simple_white",
        title={"text": title, "x": 0.01, "font": {"size": 15}},
        height=height,
        colorway=OTHERS,
        margin={"l": 10, "r": 14, "t": 44, "b": 10},
        font={"family": "system-ui, sans-serif", "color": INK},
        legend={"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
    )
    figure.update_xaxes(title_text=inert(x), automargin=True, **_in_full(x))
    figure.update_yaxes(title_text=inert(y), automargin=True, **_in_full(y))
    return figure


def bars(title: str, names: Sequence[Any], values: Sequence[float], x: str, colours: Any = BLUE) -> Any:
    figure = new_figure(title, x, height=130 + 26 * len(names))
    figure.add_bar(
        x=list(values),
        y=[inert(name) for name in names],
        orientation="h",
        marker_color=colours,
        texttemplate="%{x:.3~f}",
        textposition="auto",
        hovertemplate="%{y}: %{x}<extra></extra>",
    )
    return figure.update_yaxes(type="category", autorange="reversed")


def weight_bars(title: str, weights: "pd.Series[float]", names: Sequence[str]) -> Any:
    colours = colours_of(names)
    shown = weights if len(weights) <= 30 else weights[weights != 0].head(60)
    figure = bars(
        title, list(shown.index), shown.tolist(), "weight", [colours.get(str(name), BLUE) for name in shown.index]
    )
    figure.update_traces(texttemplate="%{x:.1%}", hovertemplate="%{y}: %{x:.2%}<extra></extra>")
    return figure.update_xaxes(tickformat=".0%")


def over_time(title: str, labels: Sequence[str], y: str = "") -> tuple[Any, list[str]]:
    figure, shown = new_figure(title, y=y, height=400), [inert(label) for label in labels]
    figure.update_xaxes(type="category", nticks=7, categoryorder="array", categoryarray=list(dict.fromkeys(shown)))
    return figure, shown


def add_line(
    figure: Any, x: Sequence[Any], y: Any, name: str, colour: str | None = None, width: float = 2, **more: Any
) -> None:
    more.setdefault("mode", "lines+markers" if len(x) < 30 else "lines")
    figure.add_scatter(
        x=list(x), y=list(y), name=inert(name), line={"color": colour, "width": width}, marker_size=5, **more
    )


def add_band(figure: Any, x: Sequence[str], lower: Sequence[Any], upper: Sequence[Any], middle: Sequence[Any]) -> None:
    known = [index for index, value in enumerate(lower) if value is not None]
    if len(known) == 1:
        at = known[0]
        error = {
            "type": "data",
            "array": [upper[at] - middle[at]],
            "arrayminus": [middle[at] - lower[at]],
            "color": ORANGE,
        }
        figure.add_scatter(
            x=[x[at]], y=[middle[at]], error_y=error, mode="markers", marker_color=ORANGE, showlegend=False
        )
    elif known:
        figure.add_scatter(
            x=[x[i] for i in known + known[::-1]],
            y=[upper[i] for i in known] + [lower[i] for i in known[::-1]],
            name="interval",
            fill="toself",
            fillcolor=see_through(ORANGE, 0.18),
            line_width=0,
            mode="lines",
            hoverinfo="skip",
        )


def add_fan(figure: Any, x: Sequence[str], fan: Fan, colour: str = BLUE, legend: bool = True) -> None:
    values, pairs = np.asarray(fan.values, dtype=float), central_pairs(fan.levels)
    usual = [pair for pair in pairs if pair[0] in (0.5, 0.8, 0.95)]
    known = np.flatnonzero(~np.isnan(values[:, 0])).tolist()
    for chance, lower, upper in usual if len(pairs) > 4 and len(usual) > 1 else pairs[:4]:
        figure.add_scatter(
            x=[x[row] for row in known + known[::-1]],
            y=[*values[known, upper].tolist(), *values[known[::-1], lower].tolist()],
            name=f"{100 * chance:g}%",
            fill="toself",
            fillcolor=see_through(colour, 0.36 - 0.25 * chance),
            line={"width": 12 if len(known) == 1 else 0, "color": see_through(colour, 0.25)},
            mode="lines",
            hoverinfo="skip",
            legendgroup=str(chance),
            showlegend=legend,
        )


def with_future(title: str, result: Result, past: Sequence[str]) -> tuple[Any, list[str]]:
    points = list({point.time: point for point in result.forecast}.values())  # Each period's latest origin.
    figure, labels = over_time(title, [*past, *(point.time for point in points)], result.input.actual)
    if points:
        future, values = labels[len(past) :], [point.value for point in points]
        if levels := next((list(map(float, point.quantiles)) for point in points if point.quantiles), None):
            rows = [list(point.quantiles.values()) if point.quantiles else [np.nan] * len(levels) for point in points]
            add_fan(figure, future, Fan(levels, rows), ORANGE, legend=not past)
        else:
            add_band(figure, future, [point.lower for point in points], [point.upper for point in points], values)
        add_line(figure, future, values, "forecast", ORANGE)
    return figure, labels[: len(past)]


def heatmap(title: str, x: str, weights: dict[str, dict[str, float]]) -> Any:
    table = pd.DataFrame(weights)
    signed = bool((table < 0).any().any())
    figure = new_figure(title, x, height=150 + 28 * len(table))
    figure.add_heatmap(
        z=table.to_numpy().tolist(),
        x=list(weights),
        y=[inert(name) for name in table.index],
        colorscale="RdBu" if signed else "Blues",
        zmid=0 if signed else None,
        colorbar={"thickness": 12, "tickformat": ".0%"},
        hovertemplate="%{y}, %{x}: %{z:.1%}<extra></extra>",
        xgap=1,
        ygap=1,
    )
    return figure.update_xaxes(type="category").update_yaxes(type="category", autorange="reversed")


def shortest_horizon(rows: Mapping[str, Any]) -> tuple[Callable[[Sequence[Any]], list[Any]], str]:
    """One line cannot show a period twice. This picks the rows to draw from each list, and says which."""
    horizons = rows["horizon"] if len(set(rows["time"])) < len(rows["time"]) and "horizon" in rows else None
    if horizons is None:
        return list, ""
    least = min(horizons)

    def drawn(values: Sequence[Any]) -> list[Any]:
        return [value for value, horizon in zip(values, horizons, strict=True) if horizon == least]

    return drawn, f", horizon {least}"


def drawn_chart(chart: Chart, result: Result) -> Any:
    if chart.axis:
        figure, positions = new_figure(chart.title, chart.axis, height=280), list(chart.positions)
    elif chart.unit:
        figure, positions = over_time(chart.title, chart.positions, chart.unit)
        figure.update_yaxes(tickformat=".0%" if chart.unit == "weight" else None)
    else:
        figure, positions = with_future(chart.title, result, chart.positions)
    colours = colours_of(result.input.forecasts)
    if chart.fan:
        add_fan(figure, positions, chart.fan)
    for line in chart.lines:
        x = positions if line.at is None else np.array(positions)[line.at].tolist()
        style = dict(_STYLES[line.role])
        if line.role in ("single", "named"):
            style["colour"] = colours[line.name]
        if line.role == "single" and len(chart.lines) > 12:
            style["showlegend"] = False
        add_line(figure, x, line.values, line.name, **style)
    return figure
