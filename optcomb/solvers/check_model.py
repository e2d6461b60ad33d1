"""Check an answer against the Pyomo model, whatever it holds."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.arrays import Floats
from optcomb.records import Check
from optcomb.solvers.conditions import FEASIBLE, STATIONARY, Conditions, Verdict
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.proof import AGREEMENT, BY_BOUND, BY_CONDITIONS, agrees, unproved
from optcomb.solvers.protocol import Ability, Answer
from optcomb.solvers.ties import split_duplicates


def check_model(problem: Problem, answer: Answer, ability: Ability) -> Outcome:
    """Work from the Pyomo model alone, as it may hold anything."""
    program = problem.program
    conditions = Conditions(program, program.read())
    if np.abs(conditions.start - program.read()).max(initial=0.0) > 1e-4 * np.abs(conditions.start).max(initial=1.0):
        return Outcome("failed", "its answer breaks a variable's bounds or is not whole where it must be")
    verdict = conditions.examine(None if answer.duals is None else program.scaled_duals(answer.duals))
    if verdict.infeasibility > FEASIBLE:
        return Outcome("failed", f"its answer breaks a constraint by {verdict.infeasibility:.1e} ({answer.message})")
    program.write(verdict.point)
    discrete = bool(program.integer.any())
    stationary = verdict.residual <= STATIONARY
    unique = None
    if stationary and program.problem_class in ("LP", "QP") and hasattr(problem.block, "weight"):
        unique = conditions.is_unique(verdict, program.columns_of(problem.block.weight.values()))
    duals, reduced = _multipliers(problem, conditions, verdict) if stationary and not discrete else ({}, None)
    weights, intercept = _settled_weights(problem, conditions)
    objective = float(pyo.value(program.objective)) * problem.unit
    scale = abs(float(program.scales[-1])) * problem.unit
    difference = None
    if weighting := problem.structure:
        # An intercept at a high level holds only so many digits.
        rounding = (
            1e-14 * (abs(intercept) + np.abs(weights) @ np.abs(weighting.centred[1][:-1]))
            if weighting.regression
            else 0.0
        )
        excess = max(abs(weighting.objective(weights, intercept) - objective) - rounding, 0.0)
        difference = excess / (abs(objective) + 0.1 * weighting.objective_scale)
        if difference > AGREEMENT:
            return Outcome("failed", f"its objective differs from the one in the data by {difference:.1e}")
        objective = weighting.objective(weights, intercept)
    proof, bound = None, answer.bound
    if stationary and program.convex and not discrete:
        proof, bound = BY_CONDITIONS, None
    elif bound is not None and agrees(bound, objective, scale):
        proof = BY_BOUND
    elif bound is not None and (bound - objective) * program.scales[-1] > 0:
        bound = None
    evidence = Check(
        feasibility=verdict.infeasibility,
        optimality=verdict.residual if np.isfinite(verdict.residual) else None,
        objective=difference,
        proof=proof,
    )
    own = (answer.duals or {}).get(getattr(problem.block, "sum_to_one", None))
    return Outcome(
        "optimal" if proof else "feasible",
        None if proof else unproved(answer, ability, "its answer failed the optimality check"),
        weights,
        intercept,
        objective,
        bound,
        evidence,
        unique,
        duals,
        reduced,
        None if own is None else own * problem.unit,
        program.read(),
    )


def _multipliers(problem: Problem, conditions: Conditions, verdict: Verdict) -> tuple[dict[str, float], Floats | None]:
    program, block = problem.program, problem.block
    duals = {
        (constraint.local_name if constraint.parent_block() is block else constraint.name): value * problem.unit + 0.0
        for constraint, value in program.model_duals(verdict.duals).items()
        if not (constraint.parent_block() is block and constraint.local_name.startswith("define_"))
    }
    reduced, sizes = conditions.reduced_costs(verdict.point, verdict.duals)
    reduced = np.where(np.abs(reduced) > 1e-9 * sizes, reduced, 0.0) * program.scales[-1] * problem.unit
    variables: Any = getattr(block, "increment", getattr(block, "weight", None))
    if variables is None:
        return duals, None
    return duals, np.array([reduced[program.columns_of([variable])].sum() for variable in variables.values()])


def _settled_weights(problem: Problem, conditions: Conditions) -> tuple[Floats, float]:
    """Leave in the model the same choice among ties as an unedited one gets, wherever the model allows it."""
    program, block, weighting = problem.program, problem.block, problem.weighting
    for variable in getattr(block, "weight", {}).values():
        if variable.is_variable_type() and variable.value is None:
            variable.set_value(0.0)
    weights = problem.read_weights(block)
    intercept = float(pyo.value(block.intercept)) if hasattr(block, "intercept") else 0.0
    if weighting is None or problem.put is None:
        return weights, intercept
    put, loosened = problem.put, Conditions(program, program.read())
    loosened.lower[loosened.rows :], loosened.upper[loosened.rows :] = program.lower, program.upper
    bar = conditions.objective(program.read())

    def allowed(trial: Floats) -> bool:
        """Leaves the trial in the model if it is feasible and no worse there."""
        before = program.read()
        put(block, trial, intercept)
        point = program.read()
        accepted = (
            np.allclose(problem.read_weights(block), trial, rtol=0, atol=1e-12)  # A fixed weight does not move.
            and loosened.infeasibility(point) <= 1e-8
            and loosened.objective(point) <= bar + 1e-8 * max(abs(bar), 1.0)
        )
        if not accepted:
            program.write(before)
        return accepted

    cleaned = np.where(np.abs(weights) < 1e-9, 0.0, weights)
    if not weighting.regression and abs(cleaned.sum() - 1) < FEASIBLE:
        cleaned /= cleaned.sum()
    weights = cleaned if allowed(cleaned) else weights
    return split_duplicates(weighting, weights, allowed), intercept
