"""Why a cost model is infeasible, and the smallest budget that works."""

from decimal import ROUND_CEILING, Context, Decimal
from typing import Any, NamedTuple, Protocol

import numpy as np

from optcomb.checking.tolerances import ROUNDING
from optcomb.purchase.options import Priced


class Least(NamedTuple):
    amount: float | None
    """None if nothing meets the limits."""
    proved: bool = True


class Minimiser(Protocol):
    def __call__(self, goal: str, **limits: float) -> Least:
        """The least "total" or "input" cost, with these limits in place of the buyer's."""


def rules_conflict(spec: Priced) -> str:
    own = f", or the constraints of {spec.method}" if spec.has_custom_formulation() else ""
    return (
        "No choice of forecasts meets the rules, whatever the budget. Relax one of must_use, never_use, "
        f"max_forecasts, min_weight, bounds or beat_best{own}."
    )


def rounded_up(amount: float) -> float:
    """To seven digits or to the cent, whichever is finer, and never to less than works."""
    digits = min(max(7, Decimal(amount).adjusted() + 3), 13)
    return float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(Decimal(amount * (1 - ROUNDING / 2))))


def shortfall(spec: Priced, least: Minimiser) -> dict[str, Any]:
    """A Result's `message` and `smallest_budget`. `least` may solve, or look along a frontier."""
    tried = {}
    if spec.budget is not None:
        tried["budget"] = least("total", budget=np.inf)
    if spec.input_budget is not None:
        tried["input_budget"] = least("input", input_budget=np.inf)
    together = len(tried) == 2 and all(found.amount is None for found in tried.values())
    if together:
        tried = {"input_budget": least("input", budget=np.inf, input_budget=np.inf)}
        if (spent := tried["input_budget"].amount) is not None:
            tried["budget"] = least("total", budget=np.inf, input_budget=spent)
    smallest = {name: rounded_up(found.amount) for name, found in tried.items() if found.amount is not None}
    if not smallest:
        unknown = "Infeasible; no budget that works was found within the time limit."
        return {"message": rules_conflict(spec) if all(found.proved for found in tried.values()) else unknown}
    given = {"budget": spec.budget, "input_budget": spec.input_budget}
    limits = " and ".join(f"{name} {amount:.13g}" for name, amount in given.items() if amount is not None)
    remedies = [f"smallest {name} that works is {amount:.13g}" for name, amount in smallest.items()]
    message = (
        f"Infeasible with {limits}: the {(', and with it the ' if together else '; or else the ').join(remedies)}."
    )
    if not all(tried[name].proved for name in smallest):
        message += " A smaller one was not ruled out within the time limit."
    return {"message": message, "smallest_budget": smallest}
