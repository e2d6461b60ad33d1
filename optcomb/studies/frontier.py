"""Every non-dominated pair of input cost and loss."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats
from optcomb.checking.tolerances import ROUNDING
from optcomb.errors import InputError
from optcomb.fitting.assembly import assemble
from optcomb.fitting.seasons import Fit
from optcomb.kernels.least_squares import optimality_residual
from optcomb.models.cost.model import Cost, ErrorCost, purchase_of, with_purchase
from optcomb.models.cost.shortfall import RULES_CONFLICT
from optcomb.progress import Progress, silent
from optcomb.proving.optimise import optimise
from optcomb.proving.proof import BY_SEARCH
from optcomb.records import Check, SolverUsed
from optcomb.results import Result, ResultList
from optcomb.search.branching import NonDominated, Search
from optcomb.search.ties import settle_purchase
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import LARGE_SELECTION, SolverChoice, require_installed, settings_from
from optcomb.tables.table import Table
from optcomb.weighting import Weighting


@dataclass(frozen=True, eq=False)
class Trace:
    """Points by rising input cost, and so by falling loss."""

    outcomes: list[Outcome]
    costs: Floats
    losses: Floats
    exact: bool


class Frontier(ResultList):
    """A Result per point, cheapest first."""


def frontier(spec: Cost, table: Table, solver: SolverChoice = None, *, progress: Progress = silent) -> Frontier:
    """What each further unit of spending buys.

    The buyer's rules apply. The budgets and `beat_best` do not: they only choose among these points.
    """
    if not isinstance(spec, Cost):
        raise InputError('A frontier needs prices. Use method = "cost".')
    asked = spec
    spec = spec.replace(budget=None, input_budget=None, beat_best=False, error_cost=spec.error_cost or ErrorCost())
    fitted = spec.training(table)
    problem = spec.problem(fitted.sample)
    found = trace(spec, problem, settings_from(solver), progress)
    outcomes = found.outcomes or [
        Outcome("infeasible", RULES_CONFLICT)
        if found.exact
        else Outcome("failed", "No point was found. Try another solver, or a longer time_limit.")
    ]
    results: list[Result] = []
    for outcome in outcomes:
        if outcome.weights is not None:
            outcome = replace(outcome, objective=problem.objective(outcome.weights), bound=None)
        results.append(assemble(spec, table, fitted, [Fit(outcome, problem)]))
    return Frontier(results, asked)


def in_one_search(spec: Cost, forecasts: int, settings: SolverSettings) -> bool:
    quick = spec.measure.squared or forecasts <= LARGE_SELECTION
    return spec.measure.convex and (settings.name == "activeset" or (settings.name == "auto" and quick))


def trace(spec: Cost, problem: Weighting, settings: SolverSettings, progress: Progress = silent) -> Trace:
    problem = with_purchase(problem, budget=np.inf, input_budget=np.inf, max_loss=np.inf, custom=None, goal="loss")
    if in_one_search(spec, len(problem.lower), settings):
        require_installed(settings)
        outcomes, exact = _by_one_search(problem, settings, progress)
    else:
        outcomes, exact = _by_lowering_the_budget(spec, problem, settings, progress)
    if not exact:
        doubt = "Not proved: a cheaper or more accurate choice may exist. Use an exact solver, or a longer time_limit."
        outcomes = [
            replace(o, status="feasible", message=doubt, check=o.check and o.check.model_copy(update={"proof": None}))
            for o in outcomes
        ]
    purchase, points = purchase_of(problem), [o.weights for o in outcomes if o.weights is not None]
    costs = np.array([purchase.spent_on(weights) for weights in points])
    return Trace(outcomes, costs, np.array([problem.loss_of(weights) for weights in points]), exact)


def _by_one_search(problem: Weighting, settings: SolverSettings, progress: Progress) -> tuple[list[Outcome], bool]:
    goal = NonDominated(problem)
    search = Search(problem, goal)
    with clock.limit(settings.time_limit):
        exact = search.run(progress=lambda: progress(settings.time_limit - clock.left(), settings.time_limit))
    exact = exact and search.every_fit_proved
    purchase, solver = purchase_of(problem), SolverUsed.built_in("activeset")
    outcomes = []
    for found in reversed(goal.weights):
        weights, unique = settle_purchase(with_purchase(problem, input_budget=purchase.spent_on(found)), found, False)
        limits = problem.bounds_for(purchase.bought(weights))
        residual = float(optimality_residual(problem.design[0], weights, *limits)) if problem.loss.squared else None
        check = Check(feasibility=problem.violation(weights), optimality=residual, proof=BY_SEARCH)
        exact = exact and problem.allows(weights)
        outcomes.append(Outcome("optimal", weights=weights, check=check, unique=unique, solver=solver))
    return outcomes, exact


def _by_lowering_the_budget(
    spec: Cost, problem: Weighting, settings: SolverSettings, progress: Progress
) -> tuple[list[Outcome], bool]:
    """Minimise the loss, then again with just less to spend, until nothing is affordable."""
    purchase = purchase_of(problem)
    prices = [Decimal(repr(price)) for price in (*purchase.prices.tolist(), *purchase.bundle_prices.tolist())]
    places = max(-int(price.as_tuple().exponent) for price in prices)
    # No two selections differ in cost by less than the prices' common divisor.
    tick = math.gcd(*(int(price.scaleb(places)) for price in prices)) / 10**places if places < 300 else 0.0
    points: list[tuple[float, Outcome]] = []
    budget, exact, most, resolution = np.inf, True, 0.0, 1e-12 if problem.loss.convex else 1e-9
    while budget * (1 + ROUNDING) >= purchase.fixed_cost + purchase.prices.min():
        outcome = optimise(Problem.of(spec, with_purchase(problem, input_budget=budget), repeated=True), settings)
        exact = exact and outcome.status in ("optimal", "infeasible")
        if outcome.weights is None:
            break
        loss, spent = problem.loss_of(outcome.weights), purchase.spent_on(outcome.weights)
        points = [point for point in points if point[0] < loss * (1 - resolution) - ROUNDING * problem.loss_scale] + [
            (loss, outcome)
        ]
        budget, most = spent - max(tick / 2, 5 * ROUNDING * spent, 1e-300), max(most, spent)
        progress(most - spent, most - purchase.fixed_cost)
    return [outcome for _, outcome in reversed(points)], exact
