"""Branch and bound over the purchase alone.

A node has the sources that are still on offer, and those of them that are kept for certain. Its bound is the price of
the latter, and the series' costs with all the former. The loss is not supermodular, so no greedy rule would do.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from optcomb.algorithms.portfolio.costs import Allocation, SeriesCosts
from optcomb.algorithms.selection.goals import Goal, Optimum
from optcomb.checking.tolerances import ROUNDING
from optcomb.core import clock
from optcomb.core.arrays import Floats, Mask
from optcomb.problems.weights import LOSS_ROUNDING, Purchase


class PurchaseNode(NamedTuple):
    offered: Mask
    kept: Mask
    floor: float
    without: Floats
    """By source: a floor for doing without it."""


def extra_prices(purchase: Purchase, kept: Mask) -> Floats:
    """What each source would add to the input cost on its own."""
    unpaid = np.append(purchase.bundle_prices, 0.0)
    unpaid[purchase.bundle_of[kept]] = 0.0
    return np.asarray(purchase.prices + unpaid[purchase.bundle_of])


def with_free(purchase: Purchase, kept: Mask) -> Mask:
    """And whatever then costs nothing more, unless the number is limited."""
    unlimited = purchase.max_forecasts >= len(kept)
    return np.asarray(kept | ((extra_prices(purchase, kept) == 0) & ~purchase.never_use & unlimited))


class PurchaseSearch:
    """The goal's input cost is the prices, and its loss the fees and errors. `bar` limits the errors."""

    def __init__(self, costs: SeriesCosts, goal: Goal, bar: float) -> None:
        self.costs, self.goal, self.purchase = costs, goal, goal.purchase
        self.bar = bar * (1 + LOSS_ROUNDING) + goal.noise
        self.plans: dict[bytes, Allocation] = {}
        self.stack: list[PurchaseNode] = []
        self.doubts: list[tuple[float, float]] = []
        self.nodes = 0

    def plan(self, offered: Mask) -> Allocation | None:
        """Within the limits on the fees and the errors; None if the purchase breaks a rule."""
        purchase, price = self.purchase, self.purchase.input_cost(offered)
        room = purchase.input_budget * (1 + ROUNDING) - price
        if offered.sum() > purchase.max_forecasts or room < 0:
            return None
        thrifty = purchase.budget * (1 + LOSS_ROUNDING) - price if purchase.goal == "input" else None
        return self.costs.plan(offered, room, self.bar, thrifty)

    def offer(self, plan: Allocation) -> bool:
        """Only what has weight is paid for."""
        purchase, bought = self.purchase, plan.used | self.purchase.must_use
        moved = float(plan.fees.sum()) if purchase.goal == "input" else 0.0
        spent, running = purchase.input_cost(bought) + moved, plan.running - moved
        if kept := spent <= self.goal.ceiling(running):
            self.goal.keep(spent, running, plan.offered.astype(float))
            self.plans[plan.offered.tobytes()] = plan
        return kept

    def plan_of(self, weights: Floats) -> Allocation:
        return self.plans[(weights > 0).tobytes()]

    def _consider(self, offered: Mask, floor: float) -> None:
        price = self.purchase.input_cost(offered)
        if price <= self.goal.ceiling(floor) and (plan := self.plan(offered)):
            self.offer(plan)
            # Where a limit held the series back, the floor is that of a plan that is not allowed.
            free = self.costs.plan(offered) if self.costs.fees.any() else plan
            self.doubts.append((price, plan.running - (free or plan).running + floor))

    def run(self, tick: Callable[[], None]) -> bool:
        """Whether it finished."""
        purchase = self.purchase
        if (purchase.must_use & purchase.never_use).any():
            return True
        offered = ~purchase.never_use
        self.stack = [PurchaseNode(offered, purchase.must_use, 0.0, np.zeros(len(offered)))]
        with suppress(clock.OutOfTimeError):
            self.stack = [self.stack[0]._replace(floor=self.costs.floors([offered])[0])]
            self._seed(offered)
            while self.stack and not clock.expired():
                self.stack[-1:] = list(self._children(self.stack[-1]))
                self.nodes += 1
                tick()
        return not self.stack

    def _seed(self, offered: Mask) -> None:
        """Drop the source that is worth least for its price, one after another."""
        self._consider(offered, self.stack[0].floor)
        while not clock.expired():
            columns = np.flatnonzero(offered & ~self.purchase.must_use)
            fewer = [offered & (np.arange(len(offered)) != column) for column in columns]
            fewer += [offered & ~own for own in self._bundles(offered) if not (own & self.purchase.must_use).any()]
            limited = offered.sum() > self.purchase.max_forecasts
            fewer = [
                own for own in fewer if limited or self.purchase.input_cost(own) < self.purchase.input_cost(offered)
            ]
            floors = self.costs.floors(fewer, offered) if fewer else []
            totals = [floor + self.purchase.input_cost(own) for floor, own in zip(floors, fewer, strict=True)]
            if min(totals, default=np.inf) == np.inf:
                return
            offered = fewer[best := int(np.argmin(totals))]
            self._consider(offered, floors[best])

    def _bundles(self, offered: Mask) -> list[Mask]:
        members = (offered & (self.purchase.bundle_of == bundle) for bundle in range(len(self.purchase.bundle_prices)))
        return [own for own in members if own.sum() > 1]

    def _children(self, node: PurchaseNode) -> Iterator[PurchaseNode]:
        purchase, ceiling = self.purchase, self.goal.ceiling
        offered, kept, floor, without, exact = node.offered, node.kept, node.floor, node.without.copy(), False
        while True:
            kept = with_free(purchase, kept) & offered
            price, undecided = purchase.input_cost(kept), np.flatnonzero(offered & ~kept)
            if floor == np.inf or price > ceiling(floor) or kept.sum() > purchase.max_forecasts:
                return
            room = ceiling(floor) - price if kept.sum() < purchase.max_forecasts else -1.0
            if (dear := offered & ~kept & (extra_prices(purchase, kept) > room)).any():
                floor, offered, exact = self.costs.floors([offered & ~dear], offered)[0], offered & ~dear, False
            elif needed := [j for j in undecided.tolist() if without[j] == np.inf or price > ceiling(without[j])]:
                kept = kept.copy()
                kept[needed] = True
            elif not exact and len(undecided):
                fewer = offered & (np.arange(len(offered)) != undecided[:, None])
                without[undecided], exact = self.costs.floors(list(fewer), offered), True
            else:
                break
        self._consider(offered, floor)
        # Each child does without one source and keeps those that matter more. The last is searched first.
        for column in undecided[np.argsort(-without[undecided], kind="stable")].tolist():
            this = np.arange(len(offered)) == column
            yield PurchaseNode(offered & ~this, kept, float(without[column]), np.maximum(without, without[column]))
            kept = kept | this

    def bound(self, goal: Optimum) -> float:
        """Infinite if nothing is feasible."""
        left = [(self.purchase.input_cost(node.kept), node.floor) for node in self.stack]
        doubts = [] if self.purchase.goal == "input" else self.doubts
        return min([goal.best, *(goal.value(*one) for one in [*left, *doubts] if one[0] <= goal.affordable(one[1]))])

    def is_sure(self, relative: float) -> bool:
        """Whether nothing that was set aside could gain more than that."""
        return all(
            price > self.goal.ceiling(floor * (1 + relative) + 10 * self.goal.noise) for price, floor in self.doubts
        )
