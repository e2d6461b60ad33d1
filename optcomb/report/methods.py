"""What a report says of each method. It needs only the saved result, so it is looked up by the method's name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from optcomb.core.errors import counted, listed
from optcomb.fitting.catalogue import built_in_name
from optcomb.models.auto.model import AutoDetails
from optcomb.models.base.spec import Spec, built_in_base, name_of
from optcomb.models.holt_winters import report as holt_winters
from optcomb.models.online import Online
from optcomb.models.wma import report as wma
from optcomb.report import purchase_tables, purchase_words, weights
from optcomb.results.document import MOST_POINTS, Chart, Line, Section, mix, show
from optcomb.results.result import Result
from optcomb.tables.table import Table


def _multipliers(result: Result) -> list[str]:
    if not (result.lagrange and (duals := result.lagrange.constraints)):
        return []
    shown = {name: value for name, value in duals.items() if value or len(duals) <= 12}
    values = listed(f"{name} {show(value)}" for name, value in shown.items())
    return [f"Multipliers (objective per unit of the right-hand side): {values}."] if shown else []


def _nothing(result: Result) -> list[str]:
    return []


@dataclass(frozen=True)
class Presentation:
    """Each is for a solved result."""

    headline: Callable[[Result], str] = weights.headline
    lead: Callable[[Result], list[str]] = weights.lead
    """Sentences on what it gains, and how sure that is."""
    sections: Callable[[Result], list[Section]] = weights.sections
    charts: Callable[[Result, Table | None], list[Chart]] = weights.charts
    """The table is None for a result that was saved."""
    evidence: Callable[[Result], list[str]] = _multipliers
    symbols: str = "y: actuals.  F: forecasts.  E = F − y.  w: weights."
    """What the letters in its equations stand for."""


def _of_rule(in_words: str) -> Presentation:
    def headline(result: Result) -> str:
        return f"Take the {in_words} of each row's forecasts{weights.shift_in_words(result)}.{weights.bad_news(result)}"

    return Presentation(headline)


def _auto_sections(result: Result) -> list[Section]:
    if result.seasonal_weights or "reason" not in result.details:
        return weights.sections(result)
    reason = cast(AutoDetails, result.details)["reason"]
    return weights.sections(result, [f"Before pooling: {reason}" if "pooling" in result.details else reason])


def _hellwig_sections(result: Result) -> list[Section]:
    if "capacities" not in result.details:  # It has seasons, or has only borrowed its weights.
        return weights.sections(result)
    columns = {"capacity h": result.details["capacities"], "correlation r": result.details["correlations"]}
    return weights.sections(result, [f"Integral capacity H = {show(result.details['integral_capacity'])}."], columns)


def _cost_sections(result: Result) -> list[Section]:
    return [*purchase_tables.sections(result), *([] if "paid" in result.details else weights.sections(result))]


def _cost_charts(result: Result, table: Table | None) -> list[Chart]:
    return [] if "paid" in result.details else weights.charts(result, table)


def _online_headline(result: Result) -> str:
    shares, shift = mix(result.weight_by_name or {}), weights.shift_in_words(result)
    return f"For the next period, weight {shares}{shift}.{weights.bad_news(result)}"


def _online_lead(result: Result) -> list[str]:
    if "pooling" in result.details:
        return weights.lead(result)
    rows, loss = counted(result.input.rows, "row"), weights.loss_in_words(result, 4)
    learnt = f"Learning by {result.specification['rule']} as the actuals came, it had {loss} over {rows}"
    return [*weights.held_out(result), f"{learnt}{weights.beside_baselines(result)}."]


def _online_sections(result: Result) -> list[Section]:
    lines = ["Regret bounds how much less total loss that forecast alone would have had."]
    return weights.sections(result, lines, {"regret": result.details.get("regret", {})})


def _online_charts(result: Result, table: Table | None) -> list[Chart]:
    if table is None or result.horizon_results or result.input.rows < 2:
        return []
    options = {name: result.specification[name] for name in ("rule", "loss", "over", "under")}
    if "<function" in options["loss"]:  # It learnt by squares.
        del options["loss"]
    estimator = Online(**options)._estimator()
    sample = estimator.only_sample(table)
    shown = slice(None, None, sample.rows // MOST_POINTS + 1)
    path, labels = estimator.run(sample).path[1:][shown], sample.when.time.take(shown).labels()
    heaviest = np.sort(np.argsort(-path.sum(axis=0), kind="stable")[:8])
    lines = [Line(sample.names[column], path[:, column], "named") for column in heaviest]
    return [Chart("Weights after each row", labels, lines, unit="weight")]


def _series_headline(result: Result) -> str:
    first, confidence = result.forecast[0], result.specification["confidence"]
    interval = "" if first.lower is None else f" ({confidence:.0%} interval {show(first.lower)} to {show(first.upper)})"
    verdict = {
        None: "",
        True: ", which is precise enough (admissible)",
        False: ", which is too uncertain (not admissible)",
    }[first.admissible]
    # Periods before a series begins are no gaps.
    gaps = len(result.filled or ()) - result.details.get("series", {}).get("kind", []).count("extrapolated")
    filled = f"; {counted(gaps, 'gap')} filled" if gaps else ""
    return f"The forecast for {first.time} is {show(first.value)}{interval}{verdict}{filled}."


def _wma_charts(result: Result, table: Table | None) -> list[Chart]:
    return [] if table is None else [wma.against_actuals(result, table)]


def _holt_winters_charts(result: Result, table: Table | None) -> list[Chart]:
    return holt_winters.charts(result)


_PRESENTATIONS = {
    "auto": Presentation(sections=_auto_sections),
    "cost": Presentation(purchase_words.headline, purchase_words.lead, _cost_sections, _cost_charts),
    "hellwig": Presentation(sections=_hellwig_sections),
    "holt_winters": Presentation(_series_headline, _nothing, holt_winters.sections, _holt_winters_charts, symbols=""),
    "median": _of_rule("median"),
    "online": Presentation(
        _online_headline,
        _online_lead,
        _online_sections,
        _online_charts,
        symbols="y: the actual.  f: the row's forecasts.  w: weights.  η: learning rates.",
    ),
    "quantile": Presentation(symbols="y: actuals.  w: weights."),
    "trimmed": _of_rule("trimmed mean"),
    "winsorized": _of_rule("winsorized mean"),
    # Its multipliers have a section of their own.
    "wma": Presentation(_series_headline, _nothing, wma.sections, _wma_charts, evidence=_nothing, symbols=""),
}


def presentation_of(result: Result) -> Presentation:
    return _PRESENTATIONS.get(built_in_name(result), Presentation())


def symbols_of(kind: type[Spec]) -> str:
    return _PRESENTATIONS.get(name_of(built_in_base(kind)), Presentation()).symbols
