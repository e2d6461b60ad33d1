"""Try to beat a choice of forecasts, from the data alone."""

from dataclasses import dataclass

from optcomb.algorithms.convex.refit import refit
from optcomb.algorithms.selection.branching import Search
from optcomb.algorithms.selection.goals import Optimum
from optcomb.algorithms.selection.neighbours import improve, neighbours
from optcomb.algorithms.selection.search import search
from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.problems.weights import WeightProblem, purchase_of


@dataclass(frozen=True, eq=False)
class Searched:
    weights: Floats | None
    bound: float | None
    """None unless the search was done. Infinite if nothing is feasible."""


def can_search(problem: WeightProblem) -> bool:
    return problem.loss.convex and problem.purchase is not None and problem.purchase.custom is None


def search_again(problem: WeightProblem, weights: Floats | None, exhaustive: bool = False) -> Searched:
    """Our own branch and bound: to its end if `exhaustive`, else for about a second, counted in nodes."""
    goal = _goal_from(problem, weights)
    if exhaustive:
        result = search(problem, goal)
        return Searched(goal.weights, result.bound(goal) if result.done else None)
    plain, cells = Search(problem, goal), problem.sample.forecasts.size
    done = plain.run(5000 if problem.loss.squared else 3e6 / (cells + 4000), seed=weights is None)
    return Searched(goal.weights, plain.bound(goal) if done else None)


def _goal_from(problem: WeightProblem, weights: Floats | None) -> Optimum:
    goal = Optimum(problem)
    if weights is not None:
        goal.keep(purchase_of(problem).spent_on(weights), problem.loss_of(weights), weights)
    return goal


def best_neighbour(problem: WeightProblem, weights: Floats) -> Floats:
    """Add, drop or swap a purchase for as long as that helps."""
    while not clock.expired():
        better = _by_exact_fits(problem, weights) if can_search(problem) else _by_local_fits(problem, weights)
        value = problem.objective(weights)
        if problem.objective(better) >= value - problem.tolerance(value, 1e-12) or not problem.allows(better):
            break
        weights = better
    return weights


def _by_exact_fits(problem: WeightProblem, weights: Floats) -> Floats:
    goal = _goal_from(problem, weights)
    improve(Search(problem, goal))
    return weights if goal.weights is None else goal.weights


def _by_local_fits(problem: WeightProblem, weights: Floats) -> Floats:
    purchase, best = problem.purchase, problem.objective(weights)
    for bought, start in neighbours(problem, weights):
        if purchase and purchase.goal != "loss" and purchase.input_cost(bought) >= best:
            continue
        trial = refit(problem, bought, start)
        if trial is not None and problem.objective(trial) < best and problem.allows(trial):
            weights, best = trial, problem.objective(trial)
    return weights
