"""Every non-dominated pair of input cost and loss."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from optcomb.algorithms.selection.goals import NonDominated
from optcomb.algorithms.selection.search import search
from optcomb.algorithms.selection.ties import settle_purchase
from optcomb.checking.tolerances import ROUNDING
from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.assembly import assemble
from optcomb.kernels.least_squares import optimality_residual
from optcomb.models.base.spec import Spec
from optcomb.problems.weights import WeightProblem, purchase_of, with_purchase
from optcomb.purchase.model import Cost, is_priced
from optcomb.purchase.options import ErrorCost
from optcomb.purchase.shortfall import rules_conflict
from optcomb.reading.read import as_table
from optcomb.results.fits import Fit
from optcomb.results.outcome import Outcome
from optcomb.results.records import Check, SolverUsed
from optcomb.results.result import Result, ResultList
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.solvers.verify.proof import BY_SEARCH
from optcomb.studies.shared import frontier_points
from optcomb.tables.table import TableLike


@dataclass(frozen=True, eq=False)
class Trace:
    """Points by rising input cost, and so by falling loss."""

    fits: list[Fit]
    costs: Floats
    losses: Floats
    exact: bool


class Frontier(ResultList):
    """A Result per point, cheapest first."""


def frontier(spec: Spec, table: TableLike, solver: SolverChoice = None, *, progress: Progress = silent) -> Frontier:
    """What each further unit of spending buys.

    The buyer's rules apply. The budgets and `beat_best` do not: they only choose among these points.
    """
    table = as_table(table)
    if not is_priced(spec):
        raise InputError('A frontier needs prices. Use method = "cost".')
    if spec.has_own_objective():
        raise InputError(f"{spec.method} minimises an objective of its own, which a frontier would ignore. Use sweep.")
    if spec.shares_purchase or (spec.validate and not table.holds_many_series and not spec.by_horizon):
        return Frontier(frontier_points(spec, table, settings_from(solver)), spec)
    spec.refuse_by_horizon("A frontier")
    asked, table = spec, spec.table_for(table)
    spec = spec.replace(budget=None, input_budget=None, beat_best=False, error_cost=spec.error_cost or ErrorCost())
    fitted = spec.training(table)
    problem = spec.problem(fitted.sample)
    found = trace(spec, problem, settings_from(solver), progress)
    results: list[Result] = []
    for fit in found.fits:
        outcome = replace(fit.outcome, objective=spec.costs(replace(fit, weighting=problem)).total, bound=None)
        results.append(assemble(spec, table, fitted, [replace(fit, outcome=outcome, weighting=problem)]))
    nothing = Outcome("failed", "No point was found. Try another solver, or a longer time_limit.")
    nothing = Outcome("infeasible", rules_conflict(spec)) if found.exact else nothing
    return Frontier(results or [assemble(spec, table, fitted, [Fit(nothing, problem)])], asked)


def in_one_search(spec: Cost, settings: SolverSettings) -> bool:
    return spec.measure.convex and not spec.has_custom_formulation() and settings.name in ("activeset", "auto")


def trace(spec: Cost, problem: WeightProblem, settings: SolverSettings, progress: Progress = silent) -> Trace:
    problem = with_purchase(problem, budget=np.inf, input_budget=np.inf, max_loss=np.inf, custom=None, goal="loss")
    if in_one_search(spec, settings):
        require_installed(settings)
        outcomes, exact = _by_one_search(problem, settings, progress)
        fits = [Fit(outcome, problem) for outcome in outcomes]
    else:
        fits, exact = _by_lowering_the_budget(spec, problem, settings, progress)
    if not exact:
        fits = [replace(fit, outcome=_in_doubt(fit.outcome)) for fit in fits]
    losses = [problem.loss_of(fit.outcome.weights) for fit in fits if fit.outcome.weights is not None]
    return Trace(fits, np.array([spec.costs(fit).input for fit in fits]), np.array(losses), exact)


def _in_doubt(outcome: Outcome) -> Outcome:
    doubt = "Not proved: a cheaper or more accurate choice may exist. Use an exact solver, or a longer time_limit."
    check = outcome.check and outcome.check.model_copy(update={"proof": None})
    return replace(outcome, status="feasible", message=doubt, check=check)


def _by_one_search(problem: WeightProblem, settings: SolverSettings, progress: Progress) -> tuple[list[Outcome], bool]:
    goal = NonDominated(problem)
    with clock.limit(settings.time_limit):
        run = search(problem, goal, lambda: progress(settings.time_limit - clock.left(), settings.time_limit))
    exact = run.done and run.every_fit_proved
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
    spec: Cost, problem: WeightProblem, settings: SolverSettings, progress: Progress
) -> tuple[list[Fit], bool]:
    """Minimise the loss, then again with just less to spend, until nothing is affordable."""
    purchase = purchase_of(problem)
    prices = [Decimal(repr(price)) for price in (*purchase.prices.tolist(), *purchase.bundle_prices.tolist())]
    places = max(-int(price.as_tuple().exponent) for price in prices)
    # No two selections differ in cost by less than the prices' common divisor.
    tick = math.gcd(*(int(price.scaleb(places)) for price in prices)) / 10**places if places < 300 else 0.0
    points: list[tuple[float, Fit]] = []
    resolution = 1e-12 if problem.loss.convex and not spec.has_custom_formulation() else 1e-9
    budget, exact, most = np.inf, True, 0.0
    while budget * (1 + ROUNDING) >= purchase.fixed_cost + purchase.prices.min():
        fit = spec.solve_problem(with_purchase(problem, input_budget=budget), settings)
        exact = exact and fit.outcome.status in ("optimal", "infeasible")
        if fit.outcome.weights is None:
            break
        loss, spent = problem.loss_of(fit.outcome.weights), spec.costs(fit).input
        clearly_less = loss * (1 - resolution) - ROUNDING * problem.loss_scale
        points = [*(point for point in points if point[0] < clearly_less), (loss, fit)]
        budget, most = spent - max(tick / 2, 5 * ROUNDING * spent, 1e-300), max(most, spent)
        progress(most - spent, most - purchase.fixed_cost)
    return [fit for _, fit in reversed(points)], exact
