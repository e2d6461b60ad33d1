"""The pictures for each kind of result, the main one first."""

import html
from collections.abc import Callable, Mapping, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd
import plotly.graph_objects as go

from optcomb.batch.many_results import ManyResults
from optcomb.document import MOST_POINTS, Chart, Fan, mix
from optcomb.models.catalogue import shown_as
from optcomb.results import Result
from optcomb.studies.comparison import Comparison, is_plain_mean
from optcomb.studies.frontier import Frontier
from optcomb.studies.gaps import GapStudy
from optcomb.studies.harmonics import Harmonics
from optcomb.studies.prediction import Rows
from optcomb.studies.subsets import Subsets
from optcomb.studies.sweep import ManySweeps, Sweep
from optcomb.tables.keys import id_text
from optcomb.tables.quantiles import central_pairs

BLUE, ORANGE, INK, GREY = "#1f63b5", "#d9730d", "#1c2430", "#a9b2bf"
_PALETTE = [BLUE, ORANGE, "#1a8f6b", "#a6479b", "#c7a100", "#4aa8d8", "#c23b3b", "#6b7280"]
_STYLES: dict[str, dict[str, Any]] = {
    "actual": {"colour": INK},
    "observed": {"colour": INK, "width": 1.3},
    "fitted": {"colour": BLUE},
    "marked": {"colour": BLUE, "mode": "markers"},
    "named": {},
    "single": {"colour": GREY, "width": 1, "mode": "lines", "legendgroup": "single"},
}


def inert(name: object) -> str:
    """Plotly reads a subset of HTML in every label."""
    return html.escape(str(name), quote=False)


def _figure(title: str, x: str = "", y: str = "", height: int = 360) -> Any:
    figure = go.Figure()
    figure.update_layout(
        template="simple_white",
        title={"text": title, "x": 0.01, "font": {"size": 15}},
        height=height,
        colorway=_PALETTE,
        margin={"l": 10, "r": 14, "t": 44, "b": 10},
        font={"family": "system-ui, sans-serif", "color": INK},
        legend={"orientation": "h", "yref": "container", "y": 0, "yanchor": "bottom"},
    )
    figure.update_xaxes(title_text=inert(x), automargin=True)
    figure.update_yaxes(title_text=inert(y), automargin=True)
    return figure


def _bars(title: str, names: Sequence[Any], values: Sequence[float], x: str, colours: Any = BLUE) -> Any:
    figure = _figure(title, x, height=130 + 26 * len(names))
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


def _over_time(title: str, labels: Sequence[str], y: str = "") -> tuple[Any, list[str]]:
    figure, shown = _figure(title, y=y, height=400), [inert(label) for label in labels]
    figure.update_xaxes(type="category", nticks=7, categoryorder="array", categoryarray=list(dict.fromkeys(shown)))
    return figure, shown


def _line(
    figure: Any, x: Sequence[Any], y: Any, name: str, colour: str | None = None, width: float = 2, **more: Any
) -> None:
    more.setdefault("mode", "lines+markers" if len(x) < 30 else "lines")
    figure.add_scatter(
        x=list(x), y=list(y), name=inert(name), line={"color": colour, "width": width}, marker_size=5, **more
    )


def _band(figure: Any, x: Sequence[str], lower: Sequence[Any], upper: Sequence[Any], middle: Sequence[Any]) -> None:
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
            fillcolor="rgba(217,115,13,0.18)",
            line_width=0,
            mode="lines",
            hoverinfo="skip",
        )


def _fan(figure: Any, x: Sequence[str], fan: Fan, rgb: str = "31,99,181", legend: bool = True) -> None:
    values, pairs = np.asarray(fan.values, dtype=float), central_pairs(fan.levels)
    usual = [pair for pair in pairs if pair[0] in (0.5, 0.8, 0.95)]
    known = np.flatnonzero(~np.isnan(values[:, 0])).tolist()
    for chance, lower, upper in usual if len(pairs) > 4 and len(usual) > 1 else pairs[:4]:
        figure.add_scatter(
            x=[x[row] for row in known + known[::-1]],
            y=[*values[known, upper].tolist(), *values[known[::-1], lower].tolist()],
            name=f"{100 * chance:g}%",
            fill="toself",
            fillcolor=f"rgba({rgb},{0.36 - 0.25 * chance:.2f})",
            line={"width": 12 * (len(known) == 1), "color": f"rgba({rgb},0.25)"},
            mode="lines",
            hoverinfo="skip",
            legendgroup=str(chance),
            showlegend=legend,
        )


def _with_future(title: str, result: Result, past: Sequence[str]) -> tuple[Any, list[str]]:
    points = list({point.time: point for point in result.forecast}.values())  # Each period's latest origin.
    figure, labels = _over_time(title, [*past, *(point.time for point in points)], result.input.actual)
    if points:
        future, values = labels[len(past) :], [point.value for point in points]
        if levels := next((list(map(float, point.quantiles)) for point in points if point.quantiles), None):
            rows = [list(point.quantiles.values()) if point.quantiles else [np.nan] * len(levels) for point in points]
            _fan(figure, future, Fan(levels, rows), "217,115,13", legend=not past)
        else:
            _band(figure, future, [point.lower for point in points], [point.upper for point in points], values)
        _line(figure, future, values, "forecast", ORANGE)
    return figure, labels[: len(past)]


def _heatmap(title: str, x: str, weights: dict[str, dict[str, float]]) -> Any:
    table = pd.DataFrame(weights)
    signed = bool((table < 0).any().any())
    figure = _figure(title, x, height=150 + 28 * len(table))
    figure.add_heatmap(
        z=table.to_numpy().tolist(),
        x=list(weights),
        y=[inert(name) for name in table.index],
        colorscale="RdBu" if signed else "Blues",
        zmid=0 if signed else None,
        colorbar_thickness=12,
        xgap=1,
        ygap=1,
    )
    return figure.update_xaxes(type="category").update_yaxes(type="category", autorange="reversed")


def _shortest_horizon(rows: Mapping[str, Any]) -> tuple[Callable[[Sequence[Any]], list[Any]], str]:
    """One line cannot show a period twice. This picks the rows to draw from each list, and says which."""
    horizons = rows["horizon"] if len(set(rows["time"])) < len(rows["time"]) and "horizon" in rows else None
    if horizons is None:
        return list, ""
    least = min(horizons)
    return lambda values: [
        value for value, own in zip(values, horizons, strict=True) if own == least
    ], f", horizon {least}"


def _drawn(chart: Chart, result: Result) -> Any:
    if chart.axis:
        figure, positions = _figure(chart.title, chart.axis, height=280), list(chart.positions)
    elif chart.unit:
        figure, positions = _over_time(chart.title, chart.positions, chart.unit)
    else:
        figure, positions = _with_future(chart.title, result, chart.positions)
    if chart.fan:
        _fan(figure, positions, chart.fan)
    for line in chart.lines:
        x = positions if line.at is None else np.array(positions)[line.at].tolist()
        name, style = line.name, _STYLES[line.role]
        if line.role == "single":  # They share one entry of the legend.
            name, style = "single forecasts", style | {"showlegend": line is chart.lines[0], "hovertext": inert(name)}
        _line(figure, x, line.values, name, **style)
    return figure


@singledispatch
def figures(result: Any) -> list[Any]:
    return []


@figures.register
def _result(result: Result) -> list[Any]:
    if not result.solved:
        return []
    found = []
    if result.horizon_weights:
        found.append(
            _heatmap("Weights by horizon", "horizon", {str(h): own for h, own in result.horizon_weights.items()})
        )
    elif result.seasonal_weights:
        found.append(
            _heatmap(
                "Weights by season", "", dict(zip(result.season_names or (), result.seasonal_weights, strict=True))
            )
        )
    elif result.weight_by_name:
        weights = result.weights if len(result.weights) <= 30 else result.weights[result.weights != 0].head(60)
        found.append(_bars("Weights", list(weights.index), weights.tolist(), "weight"))
    found += [_drawn(chart, result) for chart in shown_as(result).charts(result, result._table)]
    if not found and result.forecast:
        found.append(_with_future("Forecast", result, [])[0])
    if test := result.test:
        drawn, which = _shortest_horizon(test)
        figure, labels = _over_time(f"Rows not used for fitting{which}", drawn(test["time"]), result.input.actual)
        _line(figure, labels, drawn(test["actual"]), "actual", INK)
        _line(figure, labels, drawn(test["forecast"]), "combination", BLUE)
        found.append(figure)
    return found


@figures.register
def _frontier(points: Frontier) -> list[Any]:
    solved = [(point.cost.input, point.loss, point) for point in points if point.cost and point.loss]
    if not solved:
        return []
    figure = _figure("What each budget buys", "input cost", solved[0][1].name)
    figure.add_scatter(
        x=[cost for cost, _, _ in solved],
        y=[loss.value for _, loss, _ in solved],
        mode="lines+markers",
        line={"shape": "hv", "color": BLUE},
        marker_size=9,
        hovertext=[inert(mix(point.weight_by_name or {})) for _, _, point in solved],
        name="frontier",
        showlegend=False,
    )
    return [figure]


@figures.register
def _sweep(results: Sweep) -> list[Any]:
    table, keys = results.to_frame(), list(results[0].scenario or {})
    value = "total_cost" if "total_cost" in table else "loss_value"
    if value not in table:
        return []
    title = value.replace("_", " ")
    numeric = [key for key in keys if table[key].dtype.kind in "fiu" and table[key].notna().all()]
    x = max(numeric, key=lambda key: table[key].nunique(), default=None)
    others = [key for key in keys if key != x]
    labels = (
        table[others]
        .astype(object)
        .map(str)
        .apply(lambda row: ", ".join(f"{key} = {row[key]}" for key in others), axis=1)
        if others
        else pd.Series(title, index=table.index)
    )
    if x is None or labels.nunique() > min(8, len(table) / 2):
        names = [", ".join(map(str, (result.scenario or {}).values())) for result in results[:40]]
        return [_bars(f"{title.capitalize()} by scenario", names, table[value].head(40).tolist(), title)]
    figure = _figure(f"{title.capitalize()} by scenario", x, title, height=400)
    for label, rows in table.sort_values(x).groupby(labels, sort=False):
        _line(figure, rows[x].tolist(), rows[value], str(label))
    return [figure]


@figures.register
def _comparison(comparison: Comparison) -> list[Any]:
    loss, named, ratio = comparison._yardstick
    table = comparison.summary().dropna(subset=ratio).sort_values(ratio).head(40)
    colours = [BLUE if kind == "combination" else GREY for kind in table["kind"]]
    bars = _bars(
        f"Backtest {named} against the mean's",
        table["method"].tolist(),
        table[ratio].tolist(),
        "ratio (grey: single forecasts)",
        colours,
    )
    found = [bars.add_vline(1, line_dash="dot", line_width=1, opacity=1)]
    timed = sorted(
        (entry for entry in comparison.entries if "half_width" in entry or "quantiles" in entry),
        key=lambda entry: entry["losses"][loss] or 0.0,
    )
    if not (by_horizon := comparison.by_horizon()).empty:
        figure = _figure(f"By horizon: {named} against the mean's", "horizon", "ratio", height=400)
        for method, own in by_horizon[by_horizon["kind"] == "combination"].groupby("method", sort=False):
            _line(figure, own["horizon"].tolist(), own[ratio], str(method))
        found.append(figure)
    if not timed:
        return found
    best, (drawn, which) = timed[0], _shortest_horizon(timed[0])
    figure, labels = _over_time(f"Backtest of {inert(best['method'])}{which}", drawn(best["time"]))
    forecast = drawn(best["forecast"])
    if quantiles := best.get("quantiles"):
        _fan(
            figure,
            labels,
            Fan(list(map(float, quantiles)), np.transpose([*map(drawn, quantiles.values())])),
            "217,115,13",
        )
    else:
        pairs = list(zip(forecast, drawn(best["half_width"]), strict=True))
        lower, upper = ([None if reach is None else value + sign * reach for value, reach in pairs] for sign in (-1, 1))
        _band(figure, labels, lower, upper, forecast)
    _line(figure, labels, drawn(best["actual"]), "actual", INK)
    _line(figure, labels, forecast, "forecast", ORANGE)
    found.append(figure)
    for entry in [entry for entry in timed if "weights" in entry and not is_plain_mean(entry)][:4]:
        title = f"Weights over time: {inert(entry['method'])}{which}"
        figure, labels = _over_time(title, drawn(entry["time"]), "weight")
        for name, weights in sorted(entry["weights"].items(), key=lambda pair: -np.abs(pair[1]).sum())[:8]:
            _line(figure, labels, drawn(weights), name)
        found.append(figure)
    return found


@figures.register
def _subsets(study: Subsets) -> list[Any]:
    figure = _figure("Subsets that beat the plain mean", "forecasts in the subset", "%")
    for method, row in study.shares.drop(columns="all").iterrows():
        figure.add_bar(x=list(row.index), y=row.tolist(), name=inert(method))
    return [figure.update_xaxes(type="category")]


@figures.register
def _harmonics(study: Harmonics) -> list[Any]:
    table, figure = study.to_frame(), _figure("Share of seasonal variance", "cycle length in periods", "%")
    for wave in ("sine", "cosine"):
        figure.add_bar(x=[f"{cycle:.4g}" for cycle in table["cycle"]], y=table[wave].tolist(), name=wave)
    return [figure.update_layout(barmode="stack").update_xaxes(type="category")]


@figures.register
def _gaps(study: GapStudy) -> list[Any]:
    loss = study.about["loss"]
    figure = _figure("Errors of the best-fitting models", f"interpolation {loss}", f"extrapolation {loss}")
    for period, rows in study.to_frame().groupby("period", sort=False):
        constants = [f"{a:g}, {b:g}, {c:g}" for a, b, c in rows[["alpha", "beta", "gamma"]].to_numpy()]
        figure.add_scatter(
            x=rows["interpolation"].tolist(),
            y=rows["extrapolation"].tolist(),
            mode="markers",
            name=f"period {period}",
            hovertext=constants,
        )
    return [figure]


@figures.register
def _many(results: ManyResults) -> list[Any]:
    means = results.weights.mean().dropna().sort_values(ascending=False).head(40)
    if not len(means):
        return [_bars("Series by status", list(results.summary), list(results.summary.values()), "series")]
    return [_bars("Mean weight over the series", list(means.index), means.tolist(), "weight")]


@figures.register
def _many_sweeps(sweeps: ManySweeps) -> list[Any]:
    counts = sweeps.to_frame()["status"].value_counts()
    return [_bars("Scenarios by status", list(counts.index), counts.tolist(), "scenarios")]


@figures.register
def _rows(rows: Rows) -> list[Any]:
    table, series = rows.to_frame(), rows.about.get("series")
    keys = rows.about.get("keys") or [series] * bool(series)
    table = table[(table[keys] == table[keys].iloc[0]).all(axis=1)]
    if "origin" in table and "horizon" in table:  # Each period from its latest origin.
        known = table.dropna(subset="value")
        table = known.loc[known.groupby("time", sort=False)["horizon"].idxmin()]
    table = table.tail(MOST_POINTS)
    time = rows.about.get("time")
    title = "Forecasts" + (f" for {inert(id_text(tuple(table[keys].iloc[0])))}" if series else "")
    figure, labels = _over_time(title, table[time].tolist() if time else [str(row + 1) for row in table.index])
    if len((quantiles := table.filter(regex=r"^q0\.\d+$")).columns):
        _fan(figure, labels, Fan([float(name[1:]) for name in quantiles.columns], quantiles))
        table = table[["value"]]
    for name in table.select_dtypes("float"):
        _line(figure, labels, table[name], str(name), width=1.3)
    return [figure]
