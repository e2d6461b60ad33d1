"""The best purchase, or the frontier of purchases, by whichever search suits the criterion."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optcomb.algorithms.portfolio import candidates
from optcomb.algorithms.portfolio.costs import Allocation, SeriesCosts
from optcomb.algorithms.portfolio.search import PurchaseSearch
from optcomb.algorithms.selection.goals import Goal, NonDominated, Optimum
from optcomb.checking.tolerances import PROVED, ROUNDING
from optcomb.core import clock, progress
from optcomb.core.arrays import Floats, Mask
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.codes import Code
from optcomb.core.messages import Message, code_of
from optcomb.kernels.least_squares import least_size
from optcomb.problems.weights import Purchase, WeightProblem, purchase_of, without_limits
from optcomb.results.records import BY_SEARCH
from optcomb.results.result import Status
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

BY_COMPARISON = "comparing every purchase"
MOST_COMPARED = 1024
MOST_OPTIONAL = 12
"""Each series tries every subset of the sources that it may do without."""
FAILED_CHECK = Message(Code.NOT_PROVED, "some series' weights failed their check")
PROVES_NOTHING = Message(Code.NOT_PROVED, "an evolutionary search proves nothing")
_SOME = Message(Code.TOO_MANY_PURCHASES, "validation compared only the purchases on and beside the frontier")
Evolve = Callable[[Purchase, Callable[[Mask], float]], None]
"""It looks for the purchase with the lowest score."""


@dataclass(frozen=True, eq=False)
class PortfolioOutcome:
    status: Status
    allocation: Allocation | None = None
    bound: float | None = None
    proof: str | None = None
    reason: str | None = None
    evolved: bool = False
    """DEAP made the search."""
    compared: int | None = None
    """How many purchases were validated."""


class PortfolioSolver:
    def __init__(self, costs: SeriesCosts, validates: bool, seconds: float, evolve: Evolve | None) -> None:
        """With `evolve`, that makes the search in place of branch and bound."""
        self.costs, self.validates, self.seconds, self.evolve = costs, validates, seconds, evolve
        self._held_out: dict[bytes, Floats] = {}

    def with_rules(self, rules: WeightProblem, seconds: float, evolve: Evolve | None) -> "PortfolioSolver":
        """For other prices and limits on the whole, with every fit so far."""
        other = copy(self)
        other.costs, other.seconds, other.evolve = copy(self.costs), seconds, evolve
        other.costs.rules, other.costs.purchase = rules, purchase_of(rules)
        return other

    @property
    def can_search(self) -> bool:
        return bool((self.costs.optional & ~self.costs.purchase.never_use).sum() <= MOST_OPTIONAL)

    @cached_property
    def best_single(self) -> float:
        return self.costs.best_single()

    def bar(self, purchase: Purchase) -> float:
        return self.best_single if purchase.max_loss < np.inf else np.inf

    def held_out(self, allocation: Allocation) -> Allocation:
        """With the cost of errors on rows that did not fit the weights."""
        costs, key = self.costs, np.packbits(allocation.open_to).tobytes()
        if key not in self._held_out:
            self._held_out[key] = costs.money(
                costs.by_series(costs.cells.sizes(costs.held_out_errors(allocation.open_to)))
            )
        return replace(allocation, errors=self._held_out[key], used=allocation.allowed)

    def priced(self, allocation: Allocation) -> Allocation:
        return self.held_out(allocation) if self.validates else allocation

    def in_money(self, purchase: Purchase) -> WeightProblem:
        """The rules, for a loss that is the series' fees and errors."""
        names, size = self.costs.cells.names, float(least_size(np.array([self.best_single])))
        rules = replace(purchase, linear=1.0, quadratic=0.0, custom=None, max_loss=np.inf)
        sample = Sample(names, np.full((1, len(names)), size), np.zeros(1))
        return WeightProblem(sample, Loss("mae"), self.costs.rules.lower, self.costs.rules.upper, purchase=rules)

    def search_for(self, purchase: Purchase, goal: Goal) -> PurchaseSearch:
        return PurchaseSearch(self.costs, goal, self.bar(purchase))

    def best(self, purchase: Purchase) -> PortfolioOutcome:
        goal = Optimum(self.in_money(purchase))
        search, result = self._run(purchase, goal)
        allocation = None if goal.weights is None else search.allocation_of(goal.weights)
        if result.proof != BY_SEARCH and code_of(result.reason) != Code.TIME_LIMIT:
            bound = goal.best if result.proof else None
        else:
            bound = None if self.validates else search.bound(goal)
        if allocation is None:
            return replace(result, status="infeasible" if result.proof and bound == np.inf else "failed", proof=None)
        spread = goal.best - purchase.fixed_cost
        if result.proof and goal.best - (bound or 0.0) > PROVED * spread + ROUNDING * goal.best + 10 * goal.noise:
            result = replace(result, status="feasible", proof=None, reason=FAILED_CHECK)
        return replace(result, allocation=allocation, bound=bound)

    def frontier(self, purchase: Purchase) -> tuple[list[Allocation], PortfolioOutcome]:
        """The cheapest first. The budgets and `beat_best` do not apply."""
        purchase = without_limits(purchase)
        goal = NonDominated(self.in_money(purchase))
        search, result = self._run(purchase, goal)
        if result.proof and not search.is_sure(PROVED):
            result = replace(result, status="feasible", proof=None, reason=FAILED_CHECK)
        return [search.allocation_of(mask) for mask in reversed(goal.weights)], result

    def _run(self, purchase: Purchase, goal: Goal) -> tuple[PurchaseSearch, PortfolioOutcome]:
        search = self.search_for(purchase, goal)
        with clock.limit(self.seconds), progress.doing("searching the purchase") as say:

            def tick() -> None:
                say(f"{search.nodes:,} purchases searched")

            if self.evolve:
                with suppress(clock.OutOfTimeError):
                    self.evolve(purchase, lambda mask: self._try(search, mask))
                return search, PortfolioOutcome("feasible", reason=PROVES_NOTHING, evolved=True)
            if self.validates:
                return search, self._compare(purchase, search, tick)
            done = search.run(tick)
        return search, PortfolioOutcome("optimal", proof=BY_SEARCH) if done else PortfolioOutcome(
            "feasible", reason=OUT_OF_TIME
        )

    def _try(self, search: PurchaseSearch, mask: Mask) -> float:
        if (allocation := search.allocate(mask)) is None:
            return np.inf
        allocation = self.priced(allocation)
        if allocation.errors.sum() <= search.bar:
            search.offer(allocation)
        return search.purchase.input_cost(mask) + allocation.running

    def _compare(self, purchase: Purchase, search: PurchaseSearch, tick: Callable[[], None]) -> PortfolioOutcome:
        """The validated loss can rise with a purchase, so nothing bounds it."""
        every = masks = candidates.every_purchase(purchase, MOST_COMPARED)
        if masks is None:
            with clock.limit(clock.left() / 2):
                allocations = PortfolioSolver(self.costs, False, self.seconds, None).frontier(purchase)[0]
            on = candidates.distinct(purchase, [allocation.used for allocation in allocations] + [purchase.must_use])
            masks = candidates.distinct(
                purchase, [*on, *(near for mask in on for near in candidates.beside(purchase, mask))]
            )
        with suppress(clock.OutOfTimeError):
            for mask in masks:
                if search.nodes and clock.expired():
                    break
                self._try(search, mask)
                search.nodes += 1
                tick()
        if search.nodes < len(masks) or every is None:
            return PortfolioOutcome(
                "feasible", reason=OUT_OF_TIME if search.nodes < len(masks) else _SOME, compared=search.nodes
            )
        return PortfolioOutcome("optimal", proof=BY_COMPARISON, compared=len(masks))
