"""What a report says of a purchase."""

from collections.abc import Mapping
from typing import Any, cast

import pandas as pd

from optcomb.document import STATUS, Section, money, share, show
from optcomb.errors import counted, listed
from optcomb.findings import Explanation, Saving
from optcomb.models.base.weights_report import loss_in_words
from optcomb.models.cost.summary import Details
from optcomb.portfolio.appraisal import CONFIDENCE
from optcomb.results import Result

_AGAINST = {"current": "today's purchase", "free": "the free sources alone"}


def headline(result: Result) -> str:
    assert result.cost is not None
    if "paid" in result.details:
        return _shared_headline(result, cast(Details, result.details))
    weights = result.weight_by_name or {}
    names = sorted(result.bought or (), key=lambda name: -weights[name])
    bought = listed((f"{name} (weight {share(weights[name])})" for name in names), 6)
    return f"Buy {bought}, for a total cost of {money(result.cost.total)}: {STATUS[result.status]}."


def _shared_headline(result: Result, details: Details) -> str:
    assert result.cost is not None
    verbs: dict[str, list[str]] = {"keep": [], "buy": [], "cancel": []}
    for line in details["paid"]:
        if line["bought"] or line.get("current"):
            verbs["cancel" if not line["bought"] else "keep" if line.get("current") else "buy"].append(line["name"])
    actions = "; ".join(f"{verb} {listed(names, 6)}" for verb, names in verbs.items() if names) or "buy nothing"
    text = (
        f"For {counted(details['series_count'], 'series')}, {actions}. That pays {money(result.cost.input)}, for a "
        f"total cost of {money(result.cost.total)} with the errors: {STATUS[result.status]}."
    )
    for name, saving in list(details.get("savings", {}).items())[:1]:
        if abs(saving["amount"]) > 1e-9 * saving["total"]:
            text += f" It {_saves(saving['amount'])} against {_AGAINST[name]}"
            later = details["holdout"]["savings"].get(name) if "holdout" in details else None
            later = saving.get("held_out") if later is None else later
            text += (
                f", but on held-out rows it {_saves(later)}."
                if later is not None and later < 0 < saving["amount"]
                else "."
            )
    return text


def _saves(amount: float) -> str:
    return f"saves {money(amount)}" if amount >= 0 else f"loses {money(-amount)}"


def sections(result: Result) -> list[Section]:
    details = cast(Details, result.details)
    found = [_paid(details), _cost(result, details), _savings(details), _held_out(details)]
    return [*filter(None, found), *([_explained(result.explanation)] if result.explanation else [])]


def _paid(details: Details) -> Section | None:
    if not details.get("paid"):
        return None
    table = pd.DataFrame(details["paid"]).rename(columns={"series": "series using it", "fee": "fee per series"})
    order = ["name", "kind", "current", "bought", "price", "fee per series", "series using it", "paid"]
    return Section("Purchase", table=table[[name for name in order if name in table]], most_rows=100)


def _cost(result: Result, details: Details) -> Section:
    cost, spec = result.cost, result.specification
    assert cost is not None
    at = "" if "paid" in details else f", at {loss_in_words(result)}"
    lines = [f"Total {money(cost.total)} = input {money(cost.input)} + error {money(cost.error)}{at}."]
    if "paid" in details or spec.get("price_periods") or spec.get("validate"):
        lines += _arithmetic(result, details)
    if compared := details.get("purchases_compared"):
        every = "all" if result.status == "optimal" else "only"
        lines.append(
            f"Errors are priced on rows that did not fit the weights, for {every} {counted(compared, 'purchase')}."
        )
    if result.binding is not None:
        lines.append(f"Limits met with no slack: {listed(result.binding) or 'none'}.")
    return Section("Cost", lines)


def _arithmetic(result: Result, details: Details) -> list[str]:
    spec, rates = result.specification, result.specification.get("error_cost")
    loss = result.details.get("validated_loss", result.loss and result.loss.value)
    if (
        not isinstance(rates, dict)
        or loss is None
        or result.loss is None
        or result.cost is None
        or result.details.get("edited")
    ):
        return []
    named = f"{result.loss.name} {show(loss)}"
    terms = [
        f"{show(rates[kind], 10)} × {what}"
        for kind, what in (("linear", named), ("quadratic", f"({named})²"))
        if rates.get(kind)
    ]
    factors = [f"{show(spec['price_periods'])} periods"] if spec.get("price_periods") else []
    if "series_value" in details:
        count, value = details["series_count"], details["series_value"]
        factors.append(counted(count, "series") if value == count else f"{show(value)} (the series' values)")
    factors.append(terms[0] if len(terms) == 1 else f"({' + '.join(terms) or 0})")
    mean = " That loss is the series' average, by their values." if details.get("series_count", 1) > 1 else ""
    return [f"Error {money(result.cost.error)} = {' × '.join(factors)}.{mean}"]


def _saving_row(name: str, saving: Saving, validated: bool) -> dict[str, Any]:
    row = {"against": _AGAINST[name], "its total": saving["total"], "saving": saving["amount"]}
    row |= {"from": saving.get("lower"), "to": saving.get("upper")}
    return row if validated else row | {"on held-out rows": saving.get("held_out")}


def _savings(details: Details) -> Section | None:
    rows = [_saving_row(name, one, "purchases_compared" in details) for name, one in details.get("savings", {}).items()]
    lines = []
    if "same_decision" in details:
        lines = [f"{details['same_decision']:.0%} of resamples of the past periods make the same decision."]
        lines += [f"{CONFIDENCE:.0%} of them give a saving between 'from' and 'to'."] * bool(rows)
    table = pd.DataFrame(rows).dropna(axis=1, how="all") if rows else None
    return Section("Saving", [" ".join(lines)] if lines else [], table) if rows or lines else None


def _held_out(details: Details) -> Section | None:
    if "holdout" not in details:
        return None
    test = details["holdout"]
    lines = [f"At the errors of those rows, the total is {money(test['total'])}."]
    lines += [f"Against {_AGAINST[name]}, it {_saves(amount)}." for name, amount in test["savings"].items()]
    return Section(f"On {counted(test['rows'], 'row')} not used for deciding", lines)


def _explained(explanation: Explanation) -> Section:
    items: Mapping[str, Any] = {
        **{f"{name} (bundle)": one for name, one in explanation.get("bundles", {}).items()},
        **explanation["forecasts"],
    }
    rows = [
        {
            "forecast": name,
            "bought": one["bought"],
            "price": one["price"],
            "flip price": one["flip_price"],
            "remark": one.get("reason"),
            "gain most": listed(
                (f"{series} {show(gain, 3)}" for series, gain in list(one.get("gains", {}).items())[:3])
            )
            or None,
        }
        for name, one in items.items()
    ]
    lines = ["A forecast is bought below its flip price and not above it, all else being equal."]
    for name, saving in explanation["saving_if_lifted"].items():
        lines.append(f"{name} binds: lifting it would save {money(saving)}." if saving else f"{name} costs nothing.")
    if not explanation["proved"]:
        lines.append("These figures rest on searches that were not proved optimal.")
    return Section("What would change the decision", lines, pd.DataFrame(rows).dropna(axis=1, how="all"), most_rows=100)
