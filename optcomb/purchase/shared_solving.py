"""A shared purchase, by our own search or by a solver on its Pyomo model."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.portfolio.costs import Allocation
from optcomb.algorithms.portfolio.solver import MOST_OPTIONAL, Decision, PortfolioSolver
from optcomb.algorithms.selection.goals import Optimum
from optcomb.checking.tolerances import PROVED
from optcomb.core import clock
from optcomb.core.arrays import Floats, Mask
from optcomb.core.errors import InputError, SolverError
from optcomb.models.base.modelled import UserModel
from optcomb.purchase.panel import Panel
from optcomb.purchase.shared_model import SharedModel
from optcomb.results.records import Costs, SolverUsed
from optcomb.solvers.problem import Problem
from optcomb.solvers.registry import get_solver, plan, require_installed, version_of
from optcomb.solvers.run import LOCK, ask, optimise
from optcomb.solvers.verify.proof import finished

NO_MODEL = "validate compares purchases on held-out rows, which is no Pyomo model. Leave it out, or use solver auto."
_TOO_MANY = f"validate takes at most {MOST_OPTIONAL} sources with series_prices or min_weight. Put some in never_use."


@dataclass(frozen=True, eq=False)
class Solved:
    decision: Decision
    solver: SolverUsed
    weights: Floats | None = None
    """By part."""
    bought: Mask | None = None
    cost: Costs | None = None


def from_plan(buyer: PortfolioSolver, decision: Decision) -> Solved:
    name, chosen = decision.solver, decision.plan
    solver = SolverUsed(name=name, version=version_of(get_solver(name)) or "")
    if chosen is None:
        return Solved(decision, solver)
    purchase, weights = (
        buyer.costs.purchase,
        buyer.costs.fit(chosen.open_to & (chosen.used | buyer.costs.purchase.must_use)).weights,
    )
    paid = chosen.used | purchase.must_use
    price, bought = purchase.input_cost(paid), (weights > 0).any(axis=0) | purchase.must_use
    bought = bought if purchase.input_cost(bought) == price else paid
    return Solved(
        decision, solver, weights, bought, Costs.of(price + float(chosen.fees.sum()), float(chosen.errors.sum()))
    )


def solve_purchase(panel: Panel, buyer: PortfolioSolver, held: UserModel | None = None) -> Solved:
    settings, shared = buyer.settings, SharedModel(panel, buyer.costs)
    require_installed(settings)
    by_model = settings.name != "auto" and get_solver(settings.name).reads_model
    if settings.name == "activeset" and not buyer.is_convex:
        raise SolverError("Solver activeset takes only squared and linear losses, with rates. Use auto or deap.")
    if not (by_model or (held and held.edited)) and buyer.can_search:
        solved = from_plan(buyer, buyer.best(buyer.costs.purchase))
    elif buyer.validates:
        raise InputError(NO_MODEL if by_model else _TOO_MANY)
    else:
        state: dict[str, Any] = {"make_block": lambda: shared.declare(pyo.ConcreteModel(name="cost"), True)}
        state |= {"make_block": lambda: held.block, "own_objective": held.own_objective} if held else {}
        problem = Problem(edited=True, read_weights=lambda block: shared.read(block)[0].astype(float), **state)
        if (held and held.edited) or not (buyer.can_search and buyer.is_convex):
            return _from_model(shared, problem, buyer)
        solved = from_plan(buyer, _challenged(shared, problem, buyer))
    if held and solved.bought is not None and solved.weights is not None:
        shared.put(held.block, solved.bought, solved.weights)
    return solved


def _challenged(shared: SharedModel, problem: Problem, buyer: PortfolioSolver) -> Decision:
    """The solver's purchase gets exact weights, and is optimal only if it meets the bound of our own search."""
    settings, purchase = buyer.settings, buyer.costs.purchase
    with LOCK, clock.limit(settings.time_limit):
        try:
            (solver,) = plan(problem, settings)
        except clock.OutOfTimeError:
            return Decision("failed", doubt="time limit reached while the model was being built", solver=settings.name)
        answer = ask(solver, problem, settings.model_copy(update={"time_limit": max(0.9 * clock.left(), 1e-3)}))
        own = replace(buyer.best(purchase), solver=solver.name)
    theirs = None
    if answer.loaded:
        theirs = buyer.search_for(purchase, Optimum(buyer.in_money(purchase))).plan(shared.read(problem.block)[0])
    total = np.inf if theirs is None else purchase.input_cost(theirs.used | purchase.must_use) + theirs.running
    if own.status == "infeasible" and finished(answer) == answer.loaded and answer.termination != "limit":
        return own
    if theirs is None or total > purchase.budget * (1 + 1e-10):
        doubt = "its answer breaks a limit" if answer.loaded else answer.message or "it returned no solution"
        return Decision("failed", doubt=doubt, solver=solver.name)
    if own.status == "optimal" and finished(answer) and total <= (own.bound or 0.0) * (1 + 10 * PROVED):
        return own
    doubt = own.doubt or "a better purchase exists" if finished(answer) else answer.message or "it stopped early"
    return Decision("feasible", theirs, own.bound, doubt=doubt, solver=solver.name)


def _from_model(shared: SharedModel, problem: Problem, buyer: PortfolioSolver) -> Solved:
    outcome = optimise(problem, buyer.settings)
    solver, proof = outcome.solver or SolverUsed.built_in("optcomb"), outcome.check.proof if outcome.check else None
    decision = Decision(outcome.status, None, outcome.bound, proof, outcome.message, objective=outcome.objective)
    if outcome.weights is None:
        return Solved(decision, solver)
    model = problem.block
    shared.tighten(model)
    bought, weights = shared.read(model)
    weights = np.where(np.abs(weights) < 1e-9, 0.0, weights)
    fees = np.array([pyo.value(series.fees) for series in model.series.values()], dtype=float)
    errors = np.array(
        [pyo.value(model.series_value[s] * model.series[s].error_cost) for s in model.series], dtype=float
    )
    found = Allocation(bought, np.logical_or.reduceat(weights != 0, buyer.costs.starts), bought, fees, errors)
    cost = Costs.of(float(pyo.value(model.input_cost)), float(pyo.value(model.error_cost)))
    return Solved(replace(decision, plan=found), solver, weights, bought, cost)
