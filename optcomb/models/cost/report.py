"""What a report says of a purchase."""

import pandas as pd

from optcomb.document import STATUS, Section, money, share
from optcomb.errors import listed
from optcomb.findings import Explanation
from optcomb.models.base.weights_report import loss_in_words
from optcomb.results import Result


def headline(result: Result) -> str:
    assert result.cost is not None
    weights = result.weight_by_name or {}
    names = sorted(result.bought or (), key=lambda name: -weights[name])
    bought = listed((f"{name} (weight {share(weights[name])})" for name in names), 6)
    return f"Buy {bought}, for a total cost of {money(result.cost.total)}: {STATUS[result.status]}."


def sections(result: Result) -> list[Section]:
    cost = result.cost
    assert cost is not None
    lines = [
        f"Total {money(cost.total)} = input {money(cost.input)} + error {money(cost.error)}, at "
        f"{loss_in_words(result)}."
    ]
    if result.binding is not None:
        lines.append(f"Limits met with no slack: {listed(result.binding) or 'none'}.")
    return [Section("Cost", lines), *([_explained(result.explanation)] if result.explanation else [])]


def _explained(explanation: Explanation) -> Section:
    rows = [
        {
            "forecast": name,
            "bought": one["bought"],
            "price": one["price"],
            "flip price": one["flip_price"],
            "remark": one.get("reason"),
        }
        for name, one in explanation["forecasts"].items()
    ]
    lines = ["A forecast is bought below its flip price and not above it, all else being equal."]
    for name, saving in explanation["saving_if_lifted"].items():
        lines.append(f"{name} binds: lifting it would save {money(saving)}." if saving else f"{name} costs nothing.")
    if not explanation["proved"]:
        lines.append("These figures rest on searches that were not proved optimal.")
    return Section("What would change the decision", lines, pd.DataFrame(rows).dropna(axis=1, how="all"), most_rows=100)
