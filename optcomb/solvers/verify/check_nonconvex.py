"""Check a point of a model that is not recognisably convex. Only a global solver's bound can prove it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from optcomb.algorithms.convex.refit import refit
from optcomb.algorithms.selection.neighbours import neighbours
from optcomb.checking.tolerances import CLOSED, HOLDS, ROUNDING, TRUSTED
from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.messages import Message
from optcomb.problems.standard_form.as_written import measure
from optcomb.problems.standard_form.form import StandardForm
from optcomb.problems.standard_form.lifting import Lifted
from optcomb.results.records import BY_BOUND
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.verify.conditions import Conditions
from optcomb.solvers.verify.proof import BADLY_SCALED, NO_PROOF, REFUTED
from optcomb.solvers.verify.unbounded import FAR
from optcomb.solvers.verify.verdict import LEANS_ON_TOLERANCE, Verdict


def check_nonconvex(problem: Problem, lifted: Lifted, start: Floats, claim: float | None) -> Verdict | Message:
    """A verdict, or why there is none. `claim` is the solver's bound, in the units of the model's objective."""
    program, conditions = problem.program, Conditions(problem.program)
    if not _integers_fit(lifted, start):
        return LEANS_ON_TOLERANCE
    point, duals = conditions.polished(start) or (start, None)
    for trial in _rivals(problem, conditions, point) if claim is not None else ():
        best = conditions.objective(point)
        if conditions.objective(trial) < best - 1e-12 * abs(best) and _holds(problem, lifted, trial):
            point, duals = trial, None
    if not _holds(problem, lifted, point):
        return Message(SolverCode.BROKEN_WITHIN_TOLERANCE, "its answer breaks a constraint by less than its tolerance")
    value = conditions.objective(point)

    def as_good(other: Floats) -> bool:
        holds = conditions.infeasibility(other) <= 10 * HOLDS and _holds(problem, lifted, other)
        return holds and conditions.objective(other) <= value + 10 * HOLDS * abs(value)

    verdict = Verdict(point, conditions.infeasibility(point), as_good, reason=NO_PROOF)
    if duals is not None:
        verdict = replace(verdict, residual=conditions.residual(point, duals))
        if not program.integer.any():
            reduced, sizes = conditions.reduced_costs(point, duals)
            reduced = np.where(np.abs(reduced) > 1e-9 * sizes, reduced, 0.0) * program.scales[-1] / program.units
            verdict = replace(verdict, duals=program.model_duals(duals), reduced_costs=reduced)
    return verdict if claim is None else _against_bound(verdict, problem, claim)


def _against_bound(verdict: Verdict, problem: Problem, claim: float) -> Verdict:
    program, point, scale = problem.program, verdict.point, float(problem.program.scales[-1])
    program.write(point)
    goal = measure(program.objective.expr, lambda _: 0.0)
    block_scale = np.inf if problem.weighting is None else problem.weighting.objective_scale / problem.unit
    tolerance = TRUSTED * (min(abs(goal.value), goal.size) + 0.1 * min(abs(scale), block_scale)) + CLOSED * goal.size
    squares = program.squares.get(program.objective_row)
    expanded = (
        0.0 if squares is None else np.abs(squares.coefficients * point[squares.first] * point[squares.second]).sum()
    )
    rounded_away = ROUNDING * expanded * abs(scale) > tolerance
    if not program.within_solver_range or rounded_away or np.abs(point).max(initial=0.0) > FAR or _at_a_pole(program):
        return replace(verdict, reason=BADLY_SCALED)
    excess = (goal.value - claim) * np.sign(scale) / tolerance
    if excess < -1:
        return replace(verdict, reason=REFUTED)
    bound = claim if excess > 0 else goal.value
    if clock.expired():
        return replace(verdict, bound=bound, reason=OUT_OF_TIME)
    return replace(verdict, bound=bound, proof=BY_BOUND if excess <= 1 else None)


def _noise(program: StandardForm, share: float) -> Callable[[Any], float]:
    def of(variable: Any) -> float:
        units = program.units[program.columns_of([variable])]
        return 0.0 if variable.is_integer() else share * max(abs(variable.value), *units, 0.0)

    return of


def _at_a_pole(program: StandardForm) -> bool:
    """Whether a term such as 1/x changes beyond recognition within the least step that a solver resolves."""
    terms = ((row, measure(term, _noise(program, HOLDS))) for row, term in program.nonlinear.items())
    return any(term.noise > 0.01 * (abs(term.value) + abs(program.scales[row])) for row, term in terms)


def _holds(problem: Problem, lifted: Lifted, point: Floats) -> bool:
    """The user's curved rows are measured as written, against their own terms, whatever scale the solver saw."""
    program = problem.program
    program.write(np.clip(point, *program.ranges))  # A product can turn a breach of 10⁻¹² into one of any size.
    for row in {*program.squares, *program.nonlinear} - {program.objective_row} if problem.edited else ():
        constraint = program.constraints[row]
        if not constraint.local_name.startswith("define_"):
            try:
                body = measure(constraint.body, _noise(program, 10 * ROUNDING))
            except (ArithmeticError, TypeError, ValueError):
                return False
            breach = max(program.row_limits[0][row] - body.value, body.value - program.row_limits[1][row])
            limit = program.limit_sizes[row]
            if breach > TRUSTED * body.size + min(body.noise, 0.01 * (limit + body.size) if limit else np.inf):
                return False
    program.write(point)
    return _integers_fit(lifted, point)


def _integers_fit(lifted: Lifted, point: Floats) -> bool:
    """A purchase may not lean on a solver's tolerance: given the integers, the linear rows must leave a range."""
    model, whole = lifted.model, lifted.from_program(point)
    lower, upper = model.ranges(
        np.where(model.integer, whole, model.lower), np.where(model.integer, whole, model.upper)
    )
    return not (lower > upper).any()


def _rivals(problem: Problem, conditions: Conditions, point: Floats) -> list[Floats]:
    """The feasible points with the same or a neighbouring purchase refitted on the data, and the rest unchanged."""
    program, weighting, rivals = problem.program, problem.weighting, []
    if weighting is None or problem.put is None or weighting.regression:
        return []
    program.write(point)
    weights = problem.read_weights(problem.block)
    held = weighting.purchase.bought(weights) if weighting.purchase else np.ones(len(weights), dtype=bool)
    for bought, start in [(held, weights), *neighbours(weighting, weights)]:
        if not clock.expired() and (trial := refit(weighting, bought, start)) is not None:
            program.write(point)
            problem.put(problem.block, trial, 0.0)
            rival = program.read()
            if (
                np.allclose(problem.read_weights(problem.block), trial, rtol=0, atol=1e-12)
                and conditions.infeasibility(rival) <= HOLDS
            ):
                rivals.append(rival)
    return rivals
