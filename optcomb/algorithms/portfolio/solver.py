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
from optcomb.kernels.least_squares import least_size
from optcomb.problems.weights import Purchase, WeightProblem, purchase_of
from optcomb.results.result import Status
from optcomb.solvers.evolution import EvolutionOptions
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.run import LOCK
from optcomb.solvers.verify.proof import BY_SEARCH
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

BY_COMPARISON = "comparing every purchase"
MOST_COMPARED = 1024
MOST_OPTIONAL = 12
"""Each series tries every subset of the sources that it may do without."""
_SOME = "validation compared only the purchases on and beside the frontier"


@dataclass(frozen=True, eq=False)
class Decision:
    status: Status
    plan: Allocation | None = None
    bound: float | None = None
    proof: str | None = None
    doubt: str | None = None
    solver: str = "activeset"
    compared: int | None = None
    """How many purchases were validated."""
    objective: float | None = None
    """Of a model that may have been edited."""


class PortfolioSolver:
    def __init__(self, costs: SeriesCosts, validates: bool, settings: SolverSettings) -> None:
        self.costs, self.validates, self.settings = costs, validates, settings
        self.tick: Callable[[], None] = lambda: None
        self._held_out: dict[bytes, Floats] = {}

    def with_rules(self, rules: WeightProblem, settings: SolverSettings) -> "PortfolioSolver":
        """For other prices and limits on the whole, with every fit so far."""
        other = copy(self)
        other.costs, other.settings = copy(self.costs), settings
        other.costs.rules, other.costs.purchase = rules, purchase_of(rules)
        return other

    @property
    def is_convex(self) -> bool:
        return self.costs.rules.loss.convex and self.costs.purchase.custom is None

    @property
    def can_search(self) -> bool:
        return bool((self.costs.optional & ~self.costs.purchase.never_use).sum() <= MOST_OPTIONAL)

    @cached_property
    def best_single(self) -> float:
        return self.costs.best_single()

    def bar(self, purchase: Purchase) -> float:
        return self.best_single if purchase.max_loss < np.inf else np.inf

    def held_out(self, plan: Allocation) -> Allocation:
        """With the cost of errors on rows that did not fit the weights."""
        costs, key = self.costs, np.packbits(plan.open_to).tobytes()
        if key not in self._held_out:
            self._held_out[key] = costs.money(costs.by_series(costs.parts.sizes(costs.held_out_errors(plan.open_to))))
        return replace(plan, errors=self._held_out[key], used=plan.offered)

    def priced(self, plan: Allocation) -> Allocation:
        return self.held_out(plan) if self.validates else plan

    def in_money(self, purchase: Purchase) -> WeightProblem:
        """The rules, for a loss that is the series' fees and errors."""
        names, size = self.costs.parts.names, float(least_size(np.array([self.best_single])))
        rules = replace(purchase, linear=1.0, quadratic=0.0, custom=None, max_loss=np.inf)
        sample = Sample(names, np.full((1, len(names)), size), np.zeros(1))
        return WeightProblem(sample, Loss("mae"), self.costs.rules.lower, self.costs.rules.upper, purchase=rules)

    def search_for(self, purchase: Purchase, goal: Goal) -> PurchaseSearch:
        return PurchaseSearch(self.costs, goal, self.bar(purchase))

    def best(self, purchase: Purchase) -> Decision:
        goal = Optimum(self.in_money(purchase))
        search, decision = self._run(purchase, goal)
        plan = None if goal.weights is None else search.plan_of(goal.weights)
        if decision.proof != BY_SEARCH and decision.doubt != OUT_OF_TIME:
            bound = goal.best if decision.proof else None
        else:
            bound = None if self.validates else search.bound(goal)
        if plan is None:
            return replace(
                decision, status="infeasible" if decision.proof and bound == np.inf else "failed", proof=None
            )
        spread = goal.best - purchase.fixed_cost
        if decision.proof and goal.best - (bound or 0.0) > PROVED * spread + ROUNDING * goal.best + 10 * goal.noise:
            decision = replace(decision, status="feasible", proof=None, doubt="some series' weights failed their check")
        return replace(decision, plan=plan, bound=bound)

    def frontier(self, purchase: Purchase) -> tuple[list[Allocation], Decision]:
        """The cheapest first. The budgets and `beat_best` do not apply."""
        purchase = replace(purchase, budget=np.inf, input_budget=np.inf, max_loss=np.inf, goal="loss")
        goal = NonDominated(self.in_money(purchase))
        search, decision = self._run(purchase, goal)
        if decision.proof and not search.is_sure(PROVED):
            decision = replace(decision, status="feasible", proof=None, doubt="some series' weights failed their check")
        return [search.plan_of(mask) for mask in reversed(goal.weights)], decision

    def _run(self, purchase: Purchase, goal: Goal) -> tuple[PurchaseSearch, Decision]:
        search = self.search_for(purchase, goal)
        with clock.limit(self.settings.time_limit), progress.doing("searching the purchase") as say:

            def tick() -> None:
                say(f"{search.nodes:,} purchases searched")
                self.tick()

            if not self.is_convex or self.settings.name == "deap":
                with LOCK, suppress(clock.OutOfTimeError):
                    options = EvolutionOptions().replace(**self.settings.options)
                    candidates.evolve(purchase, lambda mask: self._try(search, mask), options, self.settings.seed)
                return search, Decision("feasible", doubt="an evolutionary search proves nothing", solver="deap")
            if self.validates:
                return search, self._compare(purchase, search, tick)
            done = search.run(tick)
        return search, Decision("optimal", proof=BY_SEARCH) if done else Decision("feasible", doubt=OUT_OF_TIME)

    def _try(self, search: PurchaseSearch, mask: Mask) -> float:
        if (plan := search.plan(mask)) is None:
            return np.inf
        plan = self.priced(plan)
        if plan.errors.sum() <= search.bar:
            search.offer(plan)
        return search.purchase.input_cost(mask) + plan.running

    def _compare(self, purchase: Purchase, search: PurchaseSearch, tick: Callable[[], None]) -> Decision:
        """The validated loss can rise with a purchase, so nothing bounds it."""
        every = masks = candidates.every_purchase(purchase, MOST_COMPARED)
        if masks is None:
            with clock.limit(clock.left() / 2):
                plans = PortfolioSolver(self.costs, False, self.settings).frontier(purchase)[0]
            on = candidates.distinct(purchase, [plan.used for plan in plans] + [purchase.must_use])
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
            return Decision(
                "feasible", doubt=OUT_OF_TIME if search.nodes < len(masks) else _SOME, compared=search.nodes
            )
        return Decision("optimal", proof=BY_COMPARISON, compared=len(masks))
