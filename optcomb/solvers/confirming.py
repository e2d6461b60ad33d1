"""Settle by a further solve what the check alone cannot: a claim of infeasibility, or an answer just over a limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.general.tree import search_for_any_point
from optcomb.checking.tolerances import TRUSTED
from optcomb.problems.weights import purchase_of, with_purchase
from optcomb.results.outcome import Outcome
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver
from optcomb.solvers.registry import registered, usable
from optcomb.solvers.verify.check_infeasible import INFEASIBLE
from optcomb.solvers.verify.proof import SAME_ANSWER

_MOST_CUTS, _CUT = 50, "optcomb_cut_"


def settle_on_data(problem: Problem, outcome: Outcome, solve: Callable[[Problem], Outcome]) -> Outcome:
    """A limit on what is minimised only asks whether the optimum meets it. So solve without it, and look."""
    weighting = problem.structure
    assert weighting is not None
    purchase = purchase_of(weighting)
    cut, cuts = outcome.no_good_cuts, purchase.no_good_cuts
    if cut and cut not in cuts and len(cuts) < _MOST_CUTS:
        return solve(problem.changed(with_purchase(weighting, no_good_cuts=(*cuts, cut))))
    if purchase.budget == np.inf and 0 < purchase.max_loss <= weighting.loss.of_each(weighting.sample).min():
        # The best single forecast may be the only point at this bar, and a solver can miss a single point.
        eased = solve(problem.changed(with_purchase(weighting, max_loss=purchase.max_loss * (1 + SAME_ANSWER))))
        if eased.status == "infeasible" or (eased.weights is not None and weighting.allows(eased.weights)):
            return eased
    if purchase.budget < np.inf:
        goal, relaxed = "total", with_purchase(weighting, budget=np.inf, goal="total")
    elif purchase.max_loss < np.inf:
        goal, relaxed = "loss", with_purchase(weighting, max_loss=np.inf, goal="loss")
    else:
        return outcome
    unlimited = solve(problem.changed(relaxed))
    if unlimited.weights is None:
        return unlimited if unlimited.status == "infeasible" else outcome
    if not weighting.allows(unlimited.weights):
        return INFEASIBLE if unlimited.status == "optimal" else outcome
    if goal == purchase.goal:
        return unlimited
    return Outcome("feasible", outcome.message, unlimited.weights, objective=weighting.objective(unlimited.weights))


def without_its_binaries(problem: Problem, outcome: Outcome, solve: Callable[[Problem], Outcome]) -> Outcome:
    """The binaries now in the model break a row by less than the solver's tolerance. Rule them out, for one solve."""
    program, model = problem.program, problem.model
    whole = [variable for variable, flag in zip(program.variables, program.integer, strict=True) if flag]
    cuts = sum(name.startswith(_CUT) for name in model.component_map())
    if cuts >= _MOST_CUTS or not whole or any(variable.bounds != (0, 1) for variable in whole):
        return outcome
    cut = pyo.Constraint(expr=sum(1 - variable if variable.value > 0.5 else variable for variable in whole) >= 1)
    model.add_component(f"{_CUT}{cuts}", cut)
    try:
        next_best = solve(replace(problem))
    finally:
        model.del_component(cut)
    return replace(next_best, point=None if next_best.point is None else program.read())


def settle_on_model(
    problem: Problem, outcome: Outcome, solver: Solver, ask: Callable[[Solver, Problem, float], Answer]
) -> Outcome:
    """A second solver must agree. Where only one fits, it must bound the least breach of the rows away from zero."""
    # Where our own search ends with no ray, the rows are too near to holding for any solver's tolerance to tell.
    if not problem.program.within_solver_range or (
        problem.lifted.exact and search_for_any_point(problem.lifted.model).done
    ):
        return outcome
    for other in registered().values():
        if other is not solver and other.abilities.get(problem.problem_class) == "global" and usable(other, problem):
            return INFEASIBLE if ask(other, problem, 0.0).termination == "infeasible" else outcome
    elastic = Problem(lambda: _with_slacks(problem), edited=True, own_objective=False)
    if solver.abilities.get(elastic.problem_class) != "global":
        return outcome
    answer = ask(solver, elastic, 1.0)
    if answer.loaded and answer.bound is not None and answer.bound > TRUSTED:
        return INFEASIBLE
    return replace(outcome, disputed=False)


def _with_slacks(problem: Problem) -> pyo.ConcreteModel:
    program, model = problem.program, problem.model.clone()
    rows = [
        model.find_component(pyo.ComponentUID(constraint)) for constraint in program.constraints[: program.model_rows]
    ]
    model.find_component(pyo.ComponentUID(program.objective)).deactivate()
    model.optcomb_elastic = elastic = pyo.Block()
    elastic.breach = pyo.Var(range(len(rows)), (-1, 1), domain=pyo.NonNegativeReals)
    for number, (row, scale) in enumerate(zip(rows, program.scales.tolist(), strict=False)):
        row.set_value((row.lb, row.body + scale * (elastic.breach[number, 1] - elastic.breach[number, -1]), row.ub))
    elastic.least = pyo.Objective(expr=sum(elastic.breach.values()))
    return model
