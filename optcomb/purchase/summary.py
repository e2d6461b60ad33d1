"""What there is to say of a purchase as a whole: its status, what is paid, what it saves and what would change it."""

from dataclasses import replace
from typing import Any, TypedDict

import numpy as np

from optcomb.algorithms.portfolio.solver import Decision, PortfolioSolver
from optcomb.core import clock
from optcomb.core.arrays import Mask
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.errors import listed
from optcomb.problems.weights import Purchase
from optcomb.purchase import valuation
from optcomb.purchase.panel import Panel
from optcomb.purchase.shared_solving import Solved
from optcomb.purchase.shortfall import Least, shortfall
from optcomb.results.document import money
from optcomb.results.findings import Explanation, HeldOutCost, Payment, PricedFlip, Saving
from optcomb.results.outcome import Outcome
from optcomb.results.records import Check

_GAINERS = 5


class PurchaseDetails(TypedDict, total=False):
    series_count: int
    series_value: float
    """Their sum."""
    paid: list[Payment]
    purchases_compared: int
    savings: dict[str, Saving]
    same_decision: float
    holdout: HeldOutCost


def outcome_of(solved: Solved) -> Outcome:
    decision, weights = solved.decision, solved.weights
    if weights is None or solved.cost is None:
        advice = "a longer time_limit" if OUT_OF_TIME in (decision.doubt or "") else "solver auto, or looser rules"
        reason = f"No solution was found ({solved.solver.name}: {decision.doubt}). Try {advice}."
        return Outcome(
            decision.status,
            decision.doubt if decision.doubt and decision.doubt.endswith(".") else reason,
            solver=solved.solver,
        )
    doubt = decision.doubt and (
        decision.doubt
        if decision.doubt.endswith(".")
        else f"Not proved optimal by {solved.solver.name}: {decision.doubt}."
    )
    objective = solved.cost.total if decision.objective is None else decision.objective
    bound = (
        decision.bound if decision.bound is None or decision.objective is not None else min(decision.bound, objective)
    )
    check = Check(feasibility=float(np.abs(weights.sum(axis=1) - 1).max()), proof=decision.proof)
    return Outcome(
        decision.status,
        doubt,
        weights.mean(axis=0),
        objective=objective,
        bound=bound,
        check=check,
        solver=solved.solver,
    )


def diagnosis(panel: Panel, buyer: PortfolioSolver) -> dict[str, Any]:
    """The fields of an infeasible Result."""
    purchase, covers = buyer.costs.purchase, buyer.costs.parts.covers
    if (bare := ~(covers & ~purchase.never_use).any(axis=1)).any():
        ids = listed(dict.fromkeys(panel.ids[number] for number in buyer.costs.series[bare]), 3)
        return {"message": f"Infeasible: never_use leaves no source for {ids}. Allow one, or leave that series out."}

    def least(goal: Any, **limits: Any) -> Least:
        decision = buyer.best(replace(purchase, goal=goal, **limits))
        amount = None
        if decision.plan is not None:
            found = valuation.with_price(purchase, decision.plan)
            amount = found.total if goal == "total" else found.price + float(found.plan.fees.sum())
        return Least(amount, decision.status in ("optimal", "infeasible"))

    return shortfall(panel.spec, least)


def typical_loss(buyer: PortfolioSolver, error_cost: float) -> float | None:
    """The loss that, in every series, would cost as much."""
    purchase, each = buyer.costs.purchase, error_cost / (buyer.costs.values.sum() or np.inf)
    if purchase.custom is not None or not purchase.linear + purchase.quadratic:
        return None
    return float(each and 2 * each / (purchase.linear + np.sqrt(purchase.linear**2 + 4 * purchase.quadratic * each)))


def payments(panel: Panel, buyer: PortfolioSolver, solved: Solved) -> list[Payment]:
    """A line for each source and bundle that has a price or a fee, bought or not."""
    costs, purchase, bought = buyer.costs, buyer.costs.purchase, solved.bought
    assert bought is not None and solved.weights is not None and solved.decision.plan is not None
    using, charged = (
        np.logical_or.reduceat(solved.weights != 0, costs.starts),
        solved.decision.plan.open_to & costs.covers,
    )

    def line(name: str, kind: Any, members: Mask, price: float, fees: float = 0.0) -> Payment:
        taken, count = bool(bought[members].any()), int(using[:, members].any(axis=1).sum())
        found: Payment = {
            "name": name,
            "kind": kind,
            "bought": taken,
            "price": price,
            "paid": price * taken + fees,
            "series": count,
        }
        return found if (current := panel.current) is None else {**found, "current": bool(current[members].any())}

    lines = [
        line(name, "bundle", purchase.bundle_of == b, float(purchase.bundle_prices[b]))
        for b, name in enumerate(purchase.bundle_names)
    ]
    for column in np.flatnonzero(purchase.prices + costs.fees).tolist():
        fee, this = float(costs.fees[column]), np.arange(len(bought)) == column
        lines.append(
            line(
                panel.names[column], "source", this, float(purchase.prices[column]), fee * int(charged[:, column].sum())
            )
        )
        if fee:
            lines[-1]["fee"] = fee
    return lines


def binding(buyer: PortfolioSolver, solved: Solved) -> tuple[str, ...]:
    purchase, cost, bought = buyer.costs.purchase, solved.cost, solved.bought
    assert cost is not None and bought is not None
    limits = {
        "budget": (cost.total, purchase.budget),
        "input_budget": (cost.input, purchase.input_budget),
        "beat_best": (cost.error, buyer.bar(purchase)),
        "max_forecasts": (bought.sum(), purchase.max_forecasts if purchase.max_forecasts < len(bought) else np.inf),
    }
    return tuple(name for name, (value, limit) in limits.items() if abs(value - limit) <= 1e-9 * limit < np.inf)


def appraised(panel: Panel, buyer: PortfolioSolver, decision: Decision) -> tuple[PurchaseDetails, list[str]]:
    """The savings, and warnings."""
    assert decision.plan is not None
    chosen, details, warnings = valuation.with_price(buyer.costs.purchase, decision.plan), PurchaseDetails(), []
    with clock.limit(buyer.settings.time_limit):
        try:
            others = valuation.baselines(buyer, panel.baseline)
            details["savings"], same = valuation.savings(buyer, chosen, others)
        except clock.OutOfTimeError:
            return details, ["The savings were not worked out within the time limit."]
    if same is not None:
        details["same_decision"] = same
    if panel.current is not None and "current" not in others:
        warnings.append(
            "No saving against current: those sources and the free ones leave some series with no forecast."
            if panel.current_is_whole
            else "No saving against current: one of those sources is empty, or is ignored for its gaps."
        )
    return details, warnings + (
        [] if buyer.validates else flattery(details["savings"].get("free"), chosen, others.get("free"))
    )


def flattery(
    saving: Saving | None, chosen: valuation.PricedAllocation, free: valuation.PricedAllocation | None
) -> list[str]:
    """If under half of the fitted fall in errors is left on held-out rows, or too little to pay for itself."""
    if saving is None or free is None or "held_out" not in saving:
        return []
    paid = chosen.price + float(chosen.plan.fees.sum()) - free.price
    fitted, held_out = saving["amount"] + paid, saving["held_out"] + paid
    if not (paid > 0 < saving["amount"] and (held_out < fitted / 2 or held_out < paid)):
        return []
    left = f"only {money(held_out)} of that is left" if held_out > 0 else "none of that is left"
    return [
        f"The saving is mostly flattery. Paying {money(paid)} cuts the fitted cost of errors by {money(fitted)}, "
        f"but on rows that did not fit the weights {left}. Decide with validate = true."
    ]


def explanation(panel: Panel, buyer: PortfolioSolver, solved: Solved) -> Explanation:
    purchase, worth, bought = buyer.costs.purchase, valuation.Worth(buyer), solved.bought
    assert bought is not None and solved.cost is not None

    def flip(members: Mask, field: str, place: int) -> PricedFlip:
        prices = getattr(purchase, field)

        def at_price(price: float) -> Purchase:
            changes: dict[str, Any] = {field: np.where(np.arange(len(prices)) == place, price, prices)}
            return replace(purchase, **changes)

        (found, gains), price = worth.of(members, at_price), prices[place]
        most = [number for number in np.argsort(-gains)[:_GAINERS].tolist() if gains[number] > 1e-9 * gains.max()]
        if len(gains) > 1 and most:
            found["gains"] = {str(panel.ids[number]): float(gains[number]) for number in most}
        return {"price": float(price), "bought": bool(bought[members].any()), **found}

    found: Explanation = {"forecasts": {}, "saving_if_lifted": {}, "proved": False}
    for column, name in enumerate(panel.names):
        found["forecasts"][name] = flip(np.arange(len(bought)) == column, "prices", column)
    for column in np.flatnonzero(purchase.bundle_of >= 0).tolist():
        own = found["forecasts"][panel.names[column]]
        if own.get("reason", "").startswith("saves") and not purchase.bundles_paid(bought)[purchase.bundle_of[column]]:
            own["reason"] = "does not pay for its bundle"
    for number, name in enumerate(purchase.bundle_names):
        found.setdefault("bundles", {})[name] = flip(purchase.bundle_of == number, "bundle_prices", number)
    spec, nothing = panel.spec, np.zeros(len(bought), dtype=bool)
    lifted: dict[str, tuple[Any, dict[str, Any]]] = {
        "input_budget": (spec.input_budget is not None, {"input_budget": np.inf}),
        "beat_best": (spec.beat_best, {"max_loss": np.inf}),
        "max_forecasts": (spec.max_forecasts, {"max_forecasts": len(bought)}),
        "must_use": (spec.must_use and not spec.min_weight, {"must_use": buyer.costs.rules.lower > 0}),
        "never_use": (spec.never_use, {"never_use": nothing}),
    }
    for name, (in_force, changes) in lifted.items():
        if in_force and (best := worth.best(replace(purchase, **changes))):
            saving = solved.cost.total - best.total
            found["saving_if_lifted"][name] = saving if saving > 1e-9 * best.total else 0.0
    found["proved"] = worth.proved and solved.decision.status == "optimal"
    return found
