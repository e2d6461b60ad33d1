"""A purchase's saving in plain words: how large it is, how sure, and whether one source alone would do."""

from typing import NamedTuple, cast

from optcomb.core.codes import Code
from optcomb.core.errors import counted, joined
from optcomb.core.messages import Message, option
from optcomb.purchase.outlook import CONFIDENCE
from optcomb.purchase.whole import PurchaseDetails
from optcomb.results.document import amount
from optcomb.results.findings import Saving
from optcomb.results.result import Result

_AGAINST = {"current": "today's purchase", "free": "the free sources alone", "everything": "buying everything"}
_ON_FITTED_ROWS = Message(
    Code.SAVING_IN_SAMPLE,
    "These figures are measured on the rows that chose the purchase, so new data is likely to cost more. Use "
    "{validate} for a forecast of the saving.",
    validate=option("model.validate", True),
)


class Rival(NamedTuple):
    name: str
    saving: float


def against(name: str, source: str | None = None) -> str:
    """`source` is the best single one."""
    return _AGAINST.get(name) or (f"the best single source ({source})" if source else "the best single source")


def saves(saving: float, expected: bool = False) -> str:
    verb = "save" if saving >= 0 else "lose"
    return f"{f'should {verb}' if expected else f'{verb}s'} {amount(abs(saving))}"


def savings_in(result: Result) -> dict[str, Saving]:
    return cast(PurchaseDetails, result.details).get("savings", {})


def is_forecast(result: Result) -> bool:
    return "replayed_origins" in result.details


def _was_folded(result: Result) -> bool:
    """A saved result of a release that validated on folds, and had no pooling."""
    return "purchases_compared" in result.details and "pooling" not in result.specification


def _matters(saving: Saving) -> bool:
    return abs(saving["amount"]) > 1e-9 * saving["total"]


def _first_saving(result: Result) -> tuple[str, Saving] | None:
    return next(((name, saving) for name, saving in savings_in(result).items() if _matters(saving)), None)


def main_rival(result: Result) -> Rival | None:
    assert result.cost is not None
    if first := _first_saving(result):
        name, saving = first
        is_free_too = name == "free" and not result.cost.input
        return Rival(
            "all the free sources together" if is_free_too else against(name, saving.get("name")), saving["amount"]
        )
    rivals = [] if "validated_loss" in result.details else _simple_rivals(result, result.baselines, result.cost.total)
    return next(iter(rivals), None)


def outcome_against(rival: Rival, result: Result) -> str:
    """A purchase that won the replay only narrowly may be forecast to lose by a little."""
    first = _first_saving(result)
    if is_forecast(result) and first and first[1]["amount"] < 0 <= first[1].get("held_out", -1.0):
        return f"should do about as well as {rival.name}"
    return f"{saves(rival.saving, is_forecast(result))} against {rival.name}"


def _simple_rivals(result: Result, scores: object, total: float) -> list[Rival]:
    """From a Result's `baselines` or `test`. They have no intercept, so they are no match for a purchase with one."""
    if not isinstance(scores, dict) or result.details.get("with_intercept"):
        return []
    best, named = scores["best_single"], {}
    if "best_single" not in savings_in(result):
        named[f"using only the most accurate forecast ({best['name']})"] = best
    named["the plain mean of them all"] = scores["mean"]
    totals = {name: score["cost"]["total"] for name, score in named.items() if "cost" in score}
    return [Rival(name, theirs - total) for name, theirs in totals.items() if abs(theirs - total) > 1e-9 * total]


def on_held_out_rows(result: Result) -> list[Rival]:
    """Those of a holdout if there is one, and else each run of fitted rows in turn."""
    details, savings = cast(PurchaseDetails, result.details), savings_in(result)
    if "holdout" in details:
        later = details["holdout"]["savings"]
    elif result.test or "purchases_compared" in details:
        later = {}
    else:
        later = {name: saving.get("held_out", 0.0) for name, saving in savings.items()}
    rivals = [
        Rival(against(name, savings[name].get("name")), saved)
        for name, saved in later.items()
        if name in savings and abs(saved) > 1e-9 * savings[name]["total"]
    ]
    if result.test and "cost" in result.test:
        rivals += _simple_rivals(result, result.test, result.test["cost"]["total"] or 0.0)
    return rivals


def _beside_best_single(result: Result) -> list[str]:
    if (single := savings_in(result).get("best_single")) is None:
        return []
    name, first = single["name"], _first_saving(result)
    if result.bought == (name,):
        return [f"{name} is the best single source, and no combination is worth more than it costs."]
    if not single["as_good"]:
        stated = first is not None and first[0] == "best_single"
        gain = saves(single["amount"], is_forecast(result))
        return [] if stated else [f"Against the best single source, {name}, it {gain}."]
    if single["amount"] < 0 and single.get("held_out", -1.0) < 0 and _matters(single):
        return [
            f"{name} alone would cost {amount(-single['amount'])} less in all, but your limits or rules exclude it."
        ]
    return [f"The best single source, {name}, is as good: the evidence does not show that this purchase beats it."]


def range_of_saving(result: Result) -> list[str]:
    """The one statement of how sure the headline's saving is."""
    if not (is_forecast(result) and (first := _first_saving(result)) and "lower" in first[1]):
        return []
    periods, ends = result.specification.get("price_periods") or 1, (first[1]["lower"], first[1]["upper"])
    ahead = "the next period" if periods == 1 else f"the next {periods:g} periods"
    lower, upper = (amount(round(end) if ends[1] - ends[0] > 100 else end) for end in ends)
    return [f"Over {ahead}, the saving should lie between {lower} and {upper} ({CONFIDENCE:.0%} sure)."]


def saving_sentences(result: Result) -> list[str]:
    sentences = _beside_best_single(result)
    if len(later := on_held_out_rows(result)) > 1 or (later and later[0].saving >= 0):
        sentences.append(f"On held-out rows it {joined(f'{saves(one.saving)} against {one.name}' for one in later)}.")
    if is_forecast(result):
        origins = counted(result.details["replayed_origins"], "past origin")
        sentences.append(f"The purchases were judged on {origins}, from what was known at each.")
        for name, trial in cast(PurchaseDetails, result.details).get("trials", {}).items():
            sentences.append(f"{name} could be tested at only {trial['origins']} of them.")
    elif _was_folded(result):
        sentences.append("Errors were priced on rows that did not fit the weights.")
    elif result.specification.get("validate"):
        sentences.append("These figures are measured on the rows that chose the purchase.")
    else:
        sentences.append(_ON_FITTED_ROWS)
    return sentences
