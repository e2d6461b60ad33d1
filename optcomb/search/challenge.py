"""Try to beat a choice of forecasts, from the data alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats, Mask
from optcomb.search.branching import Optimum, Search
from optcomb.search.refit import refit
from optcomb.weighting import Weighting, purchase_of


@dataclass(frozen=True, eq=False)
class Searched:
    weights: Floats | None
    bound: float | None
    """None unless the search was done. Infinite if nothing is feasible."""


def can_search(problem: Weighting) -> bool:
    return problem.loss.convex and problem.purchase is not None and problem.purchase.custom is None


def search_again(problem: Weighting, weights: Floats | None, exhaustive: bool = False) -> Searched:
    """Our own branch and bound: to its end if `exhaustive`, else for about a second, counted in nodes."""
    goal = _goal_from(problem, weights)
    search, cells = Search(problem, goal), problem.sample.forecasts.size
    most = np.inf if exhaustive else 5000 if problem.loss.squared else 3e6 / (cells + 4000)
    done = search.run(most, seed=weights is None)
    return Searched(goal.weights, search.bound(goal) if done else None)


def _goal_from(problem: Weighting, weights: Floats | None) -> Optimum:
    goal = Optimum(problem)
    if weights is not None:
        goal.keep(purchase_of(problem).spent_on(weights), problem.loss_of(weights), weights)
    return goal


def best_neighbour(problem: Weighting, weights: Floats) -> Floats:
    """Add, drop or swap a purchase for as long as that helps."""
    while not clock.expired():
        better = _by_exact_fits(problem, weights) if can_search(problem) else _by_local_fits(problem, weights)
        value = problem.objective(weights)
        if problem.objective(better) >= value - problem.tolerance(value, 1e-12) or not problem.allows(better):
            break
        weights = better
    return weights


def _by_exact_fits(problem: Weighting, weights: Floats) -> Floats:
    goal, purchase = _goal_from(problem, weights), purchase_of(problem)
    search = Search(problem, goal)
    everything = search.fit(np.flatnonzero(purchase.must_use), np.flatnonzero(~purchase.never_use))
    ceiling = goal.ceiling(everything.floor if everything else 0.0)
    for bought, _ in neighbours(problem, weights):
        columns = np.flatnonzero(bought)
        if purchase.input_cost(bought) <= ceiling and (fit := search.fit(columns, columns)):
            search.offer(columns, fit)
    return weights if goal.weights is None else goal.weights


def _by_local_fits(problem: Weighting, weights: Floats) -> Floats:
    purchase, best = problem.purchase, problem.objective(weights)
    for bought, start in neighbours(problem, weights):
        if purchase and purchase.goal != "loss" and purchase.input_cost(bought) >= best:
            continue
        trial = refit(problem, bought, start)
        if trial is not None and problem.objective(trial) < best and problem.allows(trial):
            weights, best = trial, problem.objective(trial)
    return weights


def neighbours(problem: Weighting, weights: Floats) -> Iterator[tuple[Mask, Floats]]:
    """Each selection one step away that the rules allow, with weights to start from; while there is time."""
    purchase, count = problem.purchase, len(weights)
    if purchase is None:  # Nothing to buy, so only other starts: the best single forecasts.
        singles = np.argsort(problem.loss.of_each(problem.sample))[:3]
        yield from ((np.ones(count, dtype=bool), np.eye(count)[column]) for column in singles if not clock.expired())
        return
    held = purchase.bought(weights)
    drops, adds = np.flatnonzero(held & ~purchase.must_use), np.flatnonzero(~held & ~purchase.never_use)
    for dropped, added in product([None, *drops.tolist()], [None, *adds.tolist()]):
        if clock.expired():
            return
        bought, start = held.copy(), weights.copy()
        bought[[column for column in (dropped, added) if column is not None]] ^= True
        if added is not None and dropped is not None:
            start[added] = weights[dropped]
        if 0 < bought.sum() <= purchase.max_forecasts and dropped != added:
            yield bought, np.where(bought, start, 0.0)
