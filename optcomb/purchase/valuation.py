"""What a purchase saves, how sure that is, and the most that each source or bundle is worth."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optcomb.algorithms.portfolio import candidates
from optcomb.algorithms.portfolio.costs import Allocation
from optcomb.algorithms.portfolio.solver import Decision, PortfolioSolver
from optcomb.algorithms.selection.goals import Optimum
from optcomb.checking.tolerances import PROVED
from optcomb.core.arrays import Floats, Mask
from optcomb.problems.weights import Purchase
from optcomb.purchase.resampling import LEAST_PERIODS, Resampler
from optcomb.results.findings import Flip, Saving

CONFIDENCE = 0.9
_RIVALS = 10


class PricedAllocation(NamedTuple):
    plan: Allocation
    price: float
    """Without the fees."""

    @property
    def total(self) -> float:
        return self.price + self.plan.running


def with_price(purchase: Purchase, plan: Allocation) -> PricedAllocation:
    return PricedAllocation(plan, purchase.input_cost(plan.used | purchase.must_use))


def free_sources(buyer: PortfolioSolver) -> Mask:
    return np.asarray(buyer.costs.purchase.is_free & (buyer.costs.fees == 0))


def baselines(buyer: PortfolioSolver, current: Mask | None) -> dict[str, PricedAllocation]:
    """Those that cover every series. The budgets and the rules on what is bought do not apply to them."""
    free, purchase = free_sources(buyer), buyer.costs.purchase
    masks = {"free": free} if current is None else {"current": current | free, "free": free}
    plans = {name: buyer.costs.plan(mask) for name, mask in masks.items()}
    return {
        name: PricedAllocation(buyer.priced(plan), purchase.input_cost(masks[name]))
        for name, plan in plans.items()
        if plan
    }


def held_out_saving(buyer: PortfolioSolver, chosen: PricedAllocation, other: PricedAllocation) -> float:
    return other.price + buyer.held_out(other.plan).running - chosen.price - buyer.held_out(chosen.plan).running


def savings(
    buyer: PortfolioSolver, chosen: PricedAllocation, others: dict[str, PricedAllocation]
) -> tuple[dict[str, Saving], float | None]:
    """Against each of the others; and the share of resamples in which no rival purchase is cheaper."""
    costs, rule = buyer.costs, buyer.costs.rules.loss.rule
    found: dict[str, Saving] = {
        name: {"total": one.total, "amount": one.total - chosen.total} for name, one in others.items()
    }
    if rule == "last_error":
        return found, None
    for name, other in others.items():
        found[name]["held_out"] = held_out_saving(buyer, chosen, other)
    if (
        callable(rule)
        or costs.purchase.custom
        or (resampler := Resampler(costs, buyer.settings.seed)).periods < LEAST_PERIODS
    ):
        return found, None

    def totals(one: PricedAllocation) -> Floats:
        open_to = one.plan.open_to
        errors = costs.held_out_errors(open_to) if buyer.validates else costs.parts.errors(costs.fit(open_to).weights)
        return np.asarray(one.price + one.plan.fees.sum() + resampler.error_costs(errors))

    own = totals(chosen)
    for name, other in others.items():
        lower, upper = np.quantile(totals(other) - own, [(1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2]).tolist()
        found[name]["lower"], found[name]["upper"] = lower, upper
    best = np.min([own, *map(totals, _rivals(buyer, chosen))], axis=0)
    return found, float((own <= best + 1e-9 * np.abs(best)).mean())


def _rivals(buyer: PortfolioSolver, chosen: PricedAllocation) -> list[PricedAllocation]:
    """The cheapest of the other purchases that the rules allow: of all if they are few, else of those one step away."""
    purchase = buyer.costs.purchase
    search, bought = buyer.search_for(purchase, Optimum(buyer.in_money(purchase))), chosen.plan.used | purchase.must_use
    masks = candidates.every_purchase(purchase, 32) or candidates.beside(
        purchase, bought, not buyer.validates and buyer.is_convex
    )
    floors = buyer.costs.floors(masks) if masks else []
    order = np.argsort([floor + purchase.input_cost(mask) for floor, mask in zip(floors, masks, strict=True)])
    plans = filter(None, (search.plan(masks[place]) for place in order[: None if buyer.validates else 2 * _RIVALS]))
    rivals = (with_price(purchase, buyer.priced(plan)) for plan in plans)
    paid = ~free_sources(buyer)
    differ = {(one.plan.used & paid).tobytes(): one for one in sorted(rivals, key=lambda one: -one.total)}
    differ.pop((chosen.plan.used & paid).tobytes(), None)
    return sorted((one for one in differ.values() if one.total <= purchase.budget), key=lambda one: one.total)[:_RIVALS]


class Worth:
    def __init__(self, buyer: PortfolioSolver) -> None:
        self.buyer, self.purchase, self.proved = buyer, buyer.costs.purchase, True

    def best(self, purchase: Purchase) -> PricedAllocation | None:
        decision = self._noted(self.buyer.best(purchase))
        return with_price(purchase, decision.plan) if decision.plan else None

    def _noted(self, decision: Decision) -> Decision:
        self.proved &= decision.status in ("optimal", "infeasible")
        return decision

    def _options(self, free: Purchase) -> list[PricedAllocation]:
        found = list(filter(None, [self.best(free)]))
        if free.input_budget < np.inf:  # As the price rises, less is left for the others.
            plans, decision = self.buyer.frontier(free)
            self._noted(decision)
            bar = self.buyer.bar(free) * (1 + PROVED)
            found += [with_price(free, plan) for plan in plans if plan.errors.sum() <= bar]
        return found

    def _bisected(self, at_price: Callable[[float], Purchase], low: float, rival: float) -> float:
        """As the price rises fewer series can pay a fee, which the frontier of purchases does not show."""
        high = self.purchase.input_budget
        while high - low > 1e-9 * high + 1e-300:
            found = self.best(at_price(middle := (low + high) / 2))
            low, high = (middle, high) if found and found.total < rival * (1 - 1e-11) else (low, middle)
        return low

    def of(self, members: Mask, at_price: Callable[[float], Purchase]) -> tuple[Flip, Floats]:
        """The price below which these would be bought, and each series' gain."""
        purchase, nothing = self.purchase, np.zeros(len(self.buyer.costs.values))
        if (purchase.must_use & members).any() or purchase.never_use[members].all():
            return {
                "flip_price": None,
                "reason": "must be used" if purchase.must_use[members].any() else "must not be used",
            }, nothing
        without = self.best(replace(purchase, never_use=purchase.never_use | members))
        rival, worth = without.total if without else np.inf, []
        for one in self._options(at_price(0.0)):
            left = min(purchase.budget - one.total, purchase.input_budget - one.price - float(one.plan.fees.sum()))
            if (one.plan.used & members).any() and left >= -1e-12 * one.total and one.total < rival * (1 - 1e-9):
                worth.append((min(rival - one.total, left), one))
        if not worth:
            return {"flip_price": None, "reason": "saves nothing even if free"}, nothing
        price, best = max(worth, key=lambda pair: pair[0])
        if purchase.input_budget < np.inf and self.buyer.costs.fees.any():
            price = self._bisected(at_price, price, rival)
        plan = self.buyer.costs.plan(best.plan.offered & ~members)
        before = self.buyer.priced(plan) if plan else without.plan if without else None
        gains = nothing if before is None else before.errors + before.fees - best.plan.errors - best.plan.fees
        return {"flip_price": None, "reason": "needed at any price"} if price == np.inf else {
            "flip_price": max(price, 0.0)
        }, gains
