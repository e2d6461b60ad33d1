"""What a backtest says of a shared purchase: the money that it spent and lost, beside simpler purchases."""

from collections.abc import Iterator

import pandas as pd

from optcomb.core.errors import counted, joined
from optcomb.report.saving_words import against
from optcomb.results.comparison import Comparison, Entry, MoneyOverTime
from optcomb.results.document import Section, amount


def label_of(name: str, way: MoneyOverTime) -> str:
    if name == "decision":
        return "the decision"
    sources = dict.fromkeys(source for bought in way["bought"] for source in bought)
    return against(name, ", then ".join(sources))


def money_sentences(comparison: Comparison) -> Iterator[str]:
    for entry in comparison.entries:
        if money := entry.get("money"):
            ours, which = money["decision"], "" if entry["method"] == "cost" else f" by {entry['method']}"
            origins = counted(len(ours["origin"]), "origin")
            text = f"Over {origins}, the purchase{which} cost {amount(ours['total'])} in prices and errors."
            parts = [_beside(label_of(name, way), way, ours) for name, way in money.items() if name != "decision"]
            yield f"{text} It {parts[0]}." if parts else text
            if parts[1:]:
                yield f"It {joined(parts[1:])}."


def _beside(label: str, rival: MoneyOverTime, ours: MoneyOverTime) -> str:
    saved = rival["total"] - ours["total"]
    if abs(saved) <= 1e-9 * ours["total"]:
        return f"matched {label}"
    return f"{'saved' if saved > 0 else 'lost'} {amount(abs(saved))} against {label}"


def money_sections(comparison: Comparison) -> Iterator[Section]:
    for entry in comparison.entries:
        if money := entry.get("money"):
            totals = [
                {
                    "purchase": label_of(name, way),
                    "spent": sum(way["spent"]),
                    "lost": sum(way["lost"]),
                    "total": way["total"],
                }
                for name, way in money.items()
            ]
            lines = ["'spent' is what was paid for forecasts, and 'lost' is what their errors cost."]
            yield Section(f"Money spent and lost ({entry['method']})", lines, pd.DataFrame(totals))
        if entry.get("purchases"):
            yield _by_origin(entry)


def _by_origin(entry: Entry) -> Section:
    purchases = entry["purchases"]
    table = pd.DataFrame(purchases).assign(bought=[", ".join(one["bought"]) for one in purchases])
    if decision := entry.get("money", {}).get("decision"):
        table = table.drop(columns="input_cost").assign(spent=decision["spent"], lost=decision["lost"])
    lines = [
        "At each renewal the purchase was decided from the actuals known by then. In between, only its weights changed."
    ]
    return Section(f"What was bought ({entry['method']})", lines, table, most_rows=40)
