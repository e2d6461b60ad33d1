"""Why a cost model is infeasible, and the smallest budget that works."""

from decimal import ROUND_CEILING, Context, Decimal

import numpy as np

from optcomb.checking.tolerances import ROUNDING
from optcomb.models.cost.model import Cost, purchase_of, with_purchase
from optcomb.proving.optimise import optimise
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.weighting import Weighting

RULES_CONFLICT = (
    "No choice of forecasts meets the rules, whatever the budget. Relax one of must_use, never_use, "
    "max_forecasts, min_weight, bounds or beat_best."
)


def rounded_up(amount: float) -> float:
    """To seven digits or to the cent, whichever is finer, and never to less than works."""
    digits = min(max(7, Decimal(amount).adjusted() + 3), 13)
    return float(Context(prec=digits, rounding=ROUND_CEILING).create_decimal(Decimal(amount * (1 - ROUNDING / 2))))


def describe_shortfall(smallest: dict[str, float], given: dict[str, float | None], together: bool) -> str:
    limits = " and ".join(f"{name} {given[name]:.13g}" for name in given if given[name] is not None)
    remedies = [f"smallest {name} that works is {amount:.13g}" for name, amount in smallest.items()]
    joint = ", and with it the " if together else "; or else the "
    return f"Infeasible with {limits}: the {joint.join(remedies)}."


def diagnose(spec: Cost, problem: Weighting, settings: SolverSettings) -> tuple[str, dict[str, float]]:
    """The message and the smallest budgets."""
    purchase = purchase_of(problem)

    def least(goal: str, **limits: float) -> Outcome:
        relaxed = with_purchase(problem, goal=goal, **limits)
        return optimise(Problem.of(spec, relaxed, repeated=True), settings)

    tried = {}
    if purchase.budget < np.inf:
        tried["budget"] = least("total", budget=np.inf)
    if purchase.input_budget < np.inf:
        tried["input_budget"] = least("input", input_budget=np.inf)
    together = len(tried) == 2 and all(outcome.objective is None for outcome in tried.values())
    if together:
        tried = {"input_budget": least("input", budget=np.inf, input_budget=np.inf)}
        if (spent := tried["input_budget"].objective) is not None:
            tried["budget"] = least("total", budget=np.inf, input_budget=spent)
    smallest = {name: rounded_up(o.objective) for name, o in tried.items() if o.objective is not None}
    if not smallest:
        unknown = any(outcome.status == "failed" for outcome in tried.values())
        return (
            "Infeasible; no budget that works was found within the time limit." if unknown else RULES_CONFLICT,
            {},
        )
    message = describe_shortfall(smallest, {"budget": spec.budget, "input_budget": spec.input_budget}, together)
    proved = all(tried[name].status == "optimal" for name in smallest)
    return message + ("" if proved else " A smaller one was not ruled out within the time limit."), smallest
