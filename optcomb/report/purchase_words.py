"""A purchase in plain words: what to keep, buy or cancel, what it costs and saves, and how sure that is."""

from typing import NamedTuple, cast

from optcomb.core.errors import counted, joined
from optcomb.core.names import key
from optcomb.purchase.valuation import CONFIDENCE
from optcomb.purchase.whole import PurchaseDetails
from optcomb.report.weights import CHECK_ELSEWHERE, shift_in_words
from optcomb.results.document import amount, mix
from optcomb.results.findings import Payment, Saving
from optcomb.results.result import Result

AGAINST = {"current": "today's purchase", "free": "the free sources alone"}


_BEFORE_DEBIAS = (
    "The purchase and its costs take no account of the intercept that debias adds, so a cheaper source that is only "
    "biased may do as well: compare it with this one."
)


class _Rival(NamedTuple):
    name: str
    saving: float


def payments(result: Result) -> list[Payment]:
    """What has a price, bought or not. For one series that follows from the specification."""
    if "paid" in result.details:
        return cast(PurchaseDetails, result.details)["paid"]
    spec, used = result.specification, set(map(key, result.bought or ()))
    bundles, current = spec.get("bundles", {}), set(map(key, spec.get("current") or ()))
    prices = {key(name): price for name, price in (spec.get("prices") or {}).items()}
    fees = {key(name): fee for name, fee in (spec.get("series_prices") or {}).items()}
    members = {name: set(map(key, bundle["forecasts"])) for name, bundle in bundles.items()}
    offers = [(name, "bundle", members[name], bundle["price"]) for name, bundle in bundles.items()]
    for name in result.input.forecasts:
        bundled = any(key(name) in sources for sources in members.values())
        price = prices.get(key(name), 0.0 if bundled else spec.get("default_price") or 0.0)
        offers.append((name, "source", {key(name)}, price + fees.get(key(name), 0.0)))
    lines = (
        {
            "name": name,
            "kind": kind,
            "bought": bool(sources & used),
            "current": bool({key(name), *sources} & current),
            "price": price,
        }
        for name, kind, sources, price in offers
        if price
    )
    return cast(list[Payment], list(lines))


def free_sources(result: Result) -> list[str]:
    """Those in use that cost nothing, and belong to no bundle that does."""
    lines, bundles = payments(result), result.specification.get("bundles", {})
    paid = {key(name) for line in lines for name in bundles.get(line["name"], {}).get("forecasts", ())}
    paid |= {key(line["name"]) for line in lines if line["kind"] == "source"}
    return [name for name in result.bought or () if key(name) not in paid]


def verb(line: Payment) -> str:
    if line.get("current"):
        return "keep" if line["bought"] else "cancel"
    return "buy" if line["bought"] else "do not buy"


def actions(result: Result) -> str:
    lines = payments(result)
    by_verb = {word: [line["name"] for line in lines if verb(line) == word] for word in ("keep", "buy", "cancel")}
    clauses = [f"{word} {joined(names)}" for word, names in by_verb.items() if names]
    if not (by_verb["keep"] or by_verb["buy"]):
        clauses = [*(clauses or ["buy nothing"]), f"use the free {joined(free_sources(result))}"]
    return "; ".join(clauses)


def decision(result: Result) -> str:
    count, text = result.details.get("series_count", 1), actions(result)
    return f"For {counted(count, 'series')}, {text}." if count > 1 else f"{text[0].upper()}{text[1:]}."


def saves(saving: float) -> str:
    return f"saves {amount(saving)}" if saving >= 0 else f"loses {amount(-saving)}"


def _first_saving(result: Result) -> tuple[str, Saving] | None:
    savings = cast(PurchaseDetails, result.details).get("savings", {})
    for name, saving in savings.items():
        if abs(saving["amount"]) > 1e-9 * saving["total"]:
            return name, saving
    return None


def _rival(result: Result) -> _Rival | None:
    if first := _first_saving(result):
        name, saving = first
        return _Rival(AGAINST[name], saving["amount"])
    assert result.cost is not None
    rivals = _simple_rivals(result.baselines, result.cost.total) if "validated_loss" not in result.details else []
    return next(iter(rivals), None)


def _simple_rivals(scores: object, total: float) -> list[_Rival]:
    """From a Result's `baselines` or `test`."""
    if not isinstance(scores, dict):
        return []
    best = scores["best_single"]
    named = {
        f"using only the most accurate forecast ({best['name']})": best,
        "the plain mean of them all": scores["mean"],
    }
    totals = {name: score["cost"]["total"] for name, score in named.items() if "cost" in score}
    return [_Rival(name, theirs - total) for name, theirs in totals.items() if abs(theirs - total) > 1e-9 * total]


def _on_held_out_rows(result: Result) -> list[_Rival]:
    """Those of --holdout if there are any, and else each run of fitted rows in turn."""
    details, savings = cast(PurchaseDetails, result.details), cast(PurchaseDetails, result.details).get("savings", {})
    if "holdout" in details:
        later = details["holdout"]["savings"]
    elif result.test or "purchases_compared" in details:
        later = {}
    else:
        later = {name: saving.get("held_out", 0.0) for name, saving in savings.items()}
    rivals = [
        _Rival(AGAINST[name], saved) for name, saved in later.items() if abs(saved) > 1e-9 * savings[name]["total"]
    ]
    if result.test and "cost" in result.test:
        rivals += _simple_rivals(result.test, result.test["cost"]["total"] or 0.0)
    return rivals


def headline(result: Result) -> str:
    assert result.cost is not None
    periods = result.specification.get("price_periods")
    text = f"{decision(result)} That costs {amount(result.cost.input) if result.cost.input else 'nothing'}"
    text += f" for {periods:g} periods" if periods and periods != 1 and result.cost.input else ""
    if result.specification.get("debias"):  # The savings are those without it, and so not of what is delivered.
        return text + "."
    if rival := _rival(result):
        text += f" and, counting errors, {saves(rival.saving)} against {rival.name}"
    if worse := next((one for one in _on_held_out_rows(result) if one.saving < 0), None):
        text += ". On" if rival and rival.saving < 0 else ". But on"
        text += f" held-out rows it {saves(worse.saving)} against {worse.name}"
    return text + "."


def use_of_sources(result: Result) -> list[str]:
    free, many = free_sources(result), result.details.get("series_count", 1) > 1
    pays = any(line["bought"] for line in payments(result))
    sentences = [f"Use the free {joined(free)} too."] if free and pays else []
    weights = mix(result.weight_by_name or {})
    if many or result.horizon_results:
        return [*sentences, f"On average, weight {weights}."]
    return [*sentences, f"Weight {weights}{shift_in_words(result)}."]


def lead(result: Result) -> list[str]:
    assert result.cost is not None
    details, cost = cast(PurchaseDetails, result.details), result.cost
    sentences = [*use_of_sources(result), f"Errors cost {amount(cost.error)}, which makes {amount(cost.total)} in all."]
    if result.specification.get("debias"):
        return [*sentences, _BEFORE_DEBIAS]
    if (first := _first_saving(result)) and "lower" in first[1]:
        ends = f"{amount(first[1]['lower'])} and {amount(first[1]['upper'])}"
        sentences.append(f"Had the past gone differently, the saving would lie between {ends} ({CONFIDENCE:.0%} sure).")
    if "same_decision" in details and details.get("purchases_compared") != 1:
        sentences.append(f"{details['same_decision']:.0%} of resamples of the past make the same decision.")
    if len(later := _on_held_out_rows(result)) > 1 or (later and later[0].saving >= 0):
        sentences.append(f"On held-out rows it {joined(f'{saves(one.saving)} against {one.name}' for one in later)}.")
    if "purchases_compared" in details:
        sentences.append("Errors were priced on rows that did not fit the weights.")
    elif not (later or result.test or "holdout" in details):
        sentences.append(CHECK_ELSEWHERE)
    if result.status != "optimal":
        sentences.append("It is not proved that no other purchase is better.")
    return sentences
