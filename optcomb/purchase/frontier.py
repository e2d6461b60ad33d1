"""Every non-dominated pair of price and loss, for one series or many."""

import math
from dataclasses import replace
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from optcomb.checking.tolerances import ROUNDING
from optcomb.core.codes import Code
from optcomb.core.messages import Message, option
from optcomb.core.progress import Progress, silent
from optcomb.problems.weights import Purchase, without_limits
from optcomb.purchase.decision import Choice, Decision, PurchaseSolver

_NOT_EXACT = Message(
    Code.NOT_PROVED,
    "Not proved: a cheaper or more accurate choice may exist. Use an exact solver, or a longer {limit}.",
    limit=option("solver.time_limit"),
)


class Trace(NamedTuple):
    points: list[Decision]
    """By rising price, and so by falling loss."""
    exact: bool

    @property
    def choices(self) -> list[Choice]:
        return [point.choice for point in self.points if point.choice is not None]


def trace(solver: PurchaseSolver, rules: Purchase, progress: Progress = silent) -> Trace:
    """The budgets and `beat_best` do not apply: they only choose among the points."""
    rules = without_limits(rules)
    points, exact = solver.search_frontier(rules) or _by_lowering_the_budget(solver, rules, progress)
    return Trace([_as_point(point, exact) for point in points], exact)


def _as_point(decision: Decision, exact: bool) -> Decision:
    assert decision.choice is not None
    outcome = replace(decision.outcome, objective=decision.choice.cost.total, bound=None)
    if not exact:
        check = outcome.check and outcome.check.model_copy(update={"proof": None})
        outcome = replace(outcome, status="feasible", message=_NOT_EXACT, check=check)
    return replace(decision, outcome=outcome)


def _by_lowering_the_budget(solver: PurchaseSolver, rules: Purchase, progress: Progress) -> tuple[list[Decision], bool]:
    """Minimise the loss, then again with just less to spend, until nothing is affordable."""
    prices = [Decimal(repr(price)) for price in (*rules.prices.tolist(), *rules.bundle_prices.tolist())]
    places = max(-int(price.as_tuple().exponent) for price in prices)
    # No two purchases differ in price by less than the prices' common divisor.
    tick = math.gcd(*(int(price.scaleb(places)) for price in prices)) / 10**places if places < 300 else 0.0
    points: list[tuple[float, Decision]] = []
    budget, exact, most = np.inf, True, 0.0
    while budget * (1 + ROUNDING) >= rules.fixed_cost + rules.prices.min():
        decision = solver.best(replace(rules, input_budget=budget))
        exact = exact and decision.is_proved
        if (choice := decision.choice) is None:
            break
        points = [
            *(point for point in points if solver.is_clearly_less(point[0], choice.loss)),
            (choice.loss, decision),
        ]
        budget, most = choice.price - max(tick / 2, 5 * ROUNDING * choice.price, 1e-300), max(most, choice.price)
        progress(most - choice.price, most - rules.fixed_cost)
    return [decision for _, decision in reversed(points)], exact
