"""Check an answer against the Pyomo model, whatever it holds."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.selection.ties import split_duplicates
from optcomb.checking.tolerances import PROVED, TRUSTED
from optcomb.core.arrays import Floats
from optcomb.core.messages import Message
from optcomb.problems.standard_form.components import sums_to_one
from optcomb.problems.standard_form.lifting import lift
from optcomb.results.outcome import Outcome
from optcomb.results.records import Check
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Ability, Answer
from optcomb.solvers.verify.check_convex import check_convex, verdict_at
from optcomb.solvers.verify.check_infeasible import INFEASIBLE
from optcomb.solvers.verify.check_nonconvex import check_nonconvex
from optcomb.solvers.verify.conditions import Conditions
from optcomb.solvers.verify.proof import SAME_ANSWER, finished, unproved
from optcomb.solvers.verify.verdict import LEANS_ON_TOLERANCE, Verdict
from optcomb.tables.sample import excess_of


def check_model(problem: Problem, answer: Answer, ability: Ability, checked_bound: bool = False) -> Outcome:
    """Work from the Pyomo model alone, as it may hold anything."""
    program, unit = problem.program, problem.unit
    verdict = _judge(problem, answer, ability, checked_bound)
    if isinstance(verdict, Message):
        if verdict.code == SolverCode.INFEASIBLE:
            return INFEASIBLE
        return Outcome("failed", verdict, disputed=verdict.code == SolverCode.CHOICE_WITHIN_TOLERANCE)
    program.write(verdict.point)
    weights, intercept = _settled_weights(problem, verdict)
    if verdict.proof and _sum_hides_error(problem, weights):
        return Outcome("failed", LEANS_ON_TOLERANCE, disputed=True)
    objective, difference = float(pyo.value(program.objective)) * unit, None
    if weighting := problem.structure:
        # An intercept at a high level holds only so many digits.
        level = abs(intercept) + np.abs(weights) @ np.abs(weighting.centred[1][:-1]) if weighting.regression else 0.0
        excess = max(abs(weighting.objective(weights, intercept) - objective) - 1e-14 * level, 0.0)
        difference = excess / (abs(objective) + 0.1 * weighting.objective_scale)
        if difference > TRUSTED and verdict.proof:
            template = "its objective differs from the one in the data by {difference:.1e}"
            return Outcome("failed", Message(SolverCode.OBJECTIVE_DIFFERS, template, difference=difference))
        objective = weighting.objective(weights, intercept)
    weaker = min if program.scales[-1] > 0 else max
    bound = None if verdict.bound is None else weaker(verdict.bound * unit, objective)
    ability = "global" if verdict.bound else ability
    outcome = Outcome(
        "optimal" if verdict.proof else "feasible",
        None if verdict.proof else unproved(answer, ability, verdict.reason),
        weights,
        intercept,
        objective,
        bound,
        Check(feasibility=verdict.breach, optimality=verdict.residual, objective=difference, proof=verdict.proof),
        verdict.unique,
        point=program.read(),
    )
    return _with_multipliers(outcome, problem, verdict, answer)


def _sum_hides_error(problem: Problem, weights: Floats) -> bool:
    """The errors hold y·excess, so at a high level a breach of the excess's row that is within tolerance counts."""
    excess, weighting = getattr(problem.block, "excess", None), problem.weighting
    if weighting is None or excess is None or excess.value is None:
        return False
    breach = abs(excess.value - (weights.sum() - 1)) - 1e-11 * np.abs(weights).sum()
    return bool(breach * np.abs(weighting.sample.actual).mean() > PROVED / 10 * weighting.error_scale)


def _judge(problem: Problem, answer: Answer, ability: Ability, checked_bound: bool) -> Verdict | Message:
    program, conditions = problem.program, Conditions(problem.program)
    given = program.read()
    start = np.clip(np.where(program.integer, given.round(), given), program.lower, program.upper) + 0.0
    breach = conditions.infeasibility(start)
    program.write(given)
    lifted, claim = lift(program, start), None if answer.bound is None else answer.bound / problem.unit
    verdict: Verdict | Message
    if not finished(answer) or ability == "heuristic":
        value = conditions.objective(start) + program.offset
        # A convex model with no integers has no search to give a bound, so none is taken on trust.
        searched = program.integer.any() or not lifted.exact
        valid = claim is not None and searched and program.within_solver_range and value >= claim / program.scales[-1]
        as_good = verdict_at(lifted, lifted.from_program(start)).as_good if lifted.exact else lambda _: False
        verdict = Verdict(start, breach, as_good, claim if valid else None)
    elif lifted.exact:
        verdict = check_convex(problem, lifted, answer, start, claim, checked_bound)
    elif breach > SAME_ANSWER:
        verdict = Verdict(start, breach, lambda _: False)
    else:
        verdict = check_nonconvex(problem, lifted, start, claim)
    if isinstance(verdict, Message) or (lifted.exact and verdict.proof):
        return verdict
    if (breach := conditions.infeasibility(verdict.point)) > TRUSTED:
        template = "its answer breaks a constraint by {breach:.1e} ({reason})"
        return Message(SolverCode.CONSTRAINT_BROKEN, template, breach=breach, reason=answer.message)
    return replace(verdict, breach=breach)


def _with_multipliers(outcome: Outcome, problem: Problem, verdict: Verdict, answer: Answer) -> Outcome:
    program, block, unit = problem.program, problem.block, problem.unit
    duals = {
        (constraint.local_name if constraint.parent_block() is block else constraint.name): value * unit + 0.0
        for constraint, value in verdict.duals.items()
        if constraint.model() is problem.model
        and not (constraint.parent_block() is block and constraint.local_name.startswith("define_"))
    }
    reduced, variables = verdict.reduced_costs, getattr(block, problem.bounded, None)
    if reduced is not None and variables is not None:
        reduced = unit * np.array([reduced[program.columns_of([variable])].sum() for variable in variables.values()])
    # While the excess is held at zero, the row that defines it has the multiplier of the errors' own form.
    row: Any = getattr(block, "sum_to_one", None)
    if sums_to_one(block):
        row = block.define_sum
    ours, theirs = (given.get(row) for given in (verdict.duals, answer.duals or {}))
    return replace(
        outcome,
        multipliers=duals,
        sum_multiplier=None if ours is None else ours * unit + 0.0,
        bound_multipliers=None if variables is None else reduced,
        solver_multiplier=None if theirs is None else theirs * unit,
    )


def _settled_weights(problem: Problem, verdict: Verdict) -> tuple[Floats, float]:
    """Leave in the model the same choice among ties as an unedited one gets, wherever the model allows it."""
    program, block, weighting, put = problem.program, problem.block, problem.weighting, problem.put
    weights = problem.read_weights(block)
    intercept = float(pyo.value(block.intercept)) if hasattr(block, "intercept") else 0.0
    if weighting is None or put is None:
        return weights, intercept

    def allowed(trial: Floats) -> bool:
        """Leaves the trial in the model if it is feasible and no worse there, with its purchase or the present one."""
        before = program.read()
        put(block, trial, intercept)
        point, accepted = program.read(), before
        if np.allclose(problem.read_weights(block), trial, rtol=0, atol=1e-12):  # A fixed weight does not move.
            candidates = [point, np.where(program.integer, before, point)] if program.integer.any() else [point]
            accepted = next((candidate for candidate in candidates if verdict.as_good(candidate)), before)
        program.write(accepted)
        return accepted is not before

    cleaned = np.where(np.abs(weights) < 1e-9, 0.0, weights)
    if not weighting.regression and excess_of(cleaned) and abs(cleaned.sum() - 1) < TRUSTED:
        cleaned /= cleaned.sum()
    weights = next((trial for trial in (cleaned, weights) if allowed(trial)), weights)
    return split_duplicates(weighting, weights, allowed), intercept
