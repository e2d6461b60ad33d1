"""No solver is believed: turn its claim into an outcome by checking it against the data and the model."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb import least_squares as squares
from optcomb.arrays import Floats
from optcomb.models.cost import purchase_of
from optcomb.models.weighting import SLACK, Weighting
from optcomb.results import Check
from optcomb.solvers.conditions import FEASIBLE, STATIONARY, Conditions, Verdict
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import Ability, Answer
from optcomb.solvers.refit import refit, tidy_weights
from optcomb.solvers.ties import no_worse_than, settle_purchase, split_duplicates

AGREEMENT = 1e-6
"""How far, relatively, a solver's objective or bound may lie from the recomputed one."""
BY_CONDITIONS, BY_BOUND = "optimality conditions", "branch and bound"


def check(problem: Problem, answer: Answer, ability: Ability) -> Outcome:
    if answer.weights is None and not answer.loaded:
        return _without_point(problem, answer, ability)
    point = answer.weights if answer.weights is not None else problem.program.read()
    if not np.isfinite(point).all():
        return Outcome("failed", f"it returned no usable values ({answer.message})")
    bound = answer.bound if ability == "global" else None
    if bound is not None and answer.loaded:
        bound *= problem.unit
    answer = replace(answer, bound=bound if bound is not None and np.isfinite(bound) else None)
    weighting = problem.structure
    if weighting is not None and weighting.purchase is None and weighting.loss.squared:
        return _check_least_squares(problem, weighting, answer, ability)
    if weighting is not None and (weighting.purchase or not weighting.loss.linear or not answer.loaded):
        return _check_search(problem, weighting, answer, ability)
    return _check_model(problem, answer, ability)


def _without_point(problem: Problem, answer: Answer, ability: Ability) -> Outcome:
    weighting = problem.structure
    if answer.termination == "unbounded" and weighting is None:
        return Outcome("failed", "it found the model unbounded or infeasible; check the objective and the bounds")
    if answer.termination in ("infeasible", "unbounded") and ability != "heuristic":
        if weighting is not None and weighting.purchase is None:
            return Outcome("failed", f"it called a feasible, bounded problem {answer.termination}")
        return Outcome("infeasible", "No weights meet all the constraints.")
    bound = answer.bound if ability == "global" and answer.bound is not None and np.isfinite(answer.bound) else None
    unit = problem.unit if "block" in vars(problem) and bound is not None else 1.0
    return Outcome("failed", answer.message or "it returned no solution", bound=None if bound is None else bound * unit)


def _agrees(value: float, reference: float, scale: float) -> bool:
    return abs(value - reference) <= AGREEMENT * (abs(reference) + 0.1 * scale)


def _unproved(answer: Answer, ability: Ability, doubt: str) -> str:
    if answer.termination == "local" and ability == "local":
        return "it found a local optimum only"
    return doubt if answer.termination in ("optimal", "local") else answer.message


def _check_least_squares(problem: Problem, weighting: Weighting, answer: Answer, ability: Ability) -> Outcome:
    """The solver's objective must match the polished optimum's, which must meet the optimality conditions."""
    claimed = problem.read_weights(problem.block) if answer.weights is None else answer.weights
    claimed = np.nan_to_num(claimed)  # A constant forecast in a regression is in no constraint.
    if (breach := weighting.violation(claimed)) > 10 * FEASIBLE:
        return Outcome("failed", f"its weights break a constraint by {breach:.1e}")
    (matrix, target), lower, upper = weighting.design, weighting.lower, weighting.upper
    if weighting.regression:
        weights, unique = squares.regression_weights(matrix, target)
        sizes = squares.column_norms(matrix) * (np.abs(weights) @ squares.column_norms(matrix) + np.linalg.norm(target))
        residual = float((np.abs(matrix.T @ (matrix @ weights - target)) / np.where(sizes > 0, sizes, 1.0)).max())
    else:
        claimed = tidy_weights(claimed, lower, upper, noise=0.0)
        weights, unique = squares.most_even_optimum(matrix, squares.bounded_weights(matrix, lower, upper), lower, upper)
        residual = float(squares.optimality_residual(matrix, weights, lower, upper))
    best, reached = (float(((matrix @ w - target) ** 2).sum()) for w in (weights, claimed))
    optimum_holds = residual <= squares.OPTIMALITY_TOLERANCE and weighting.violation(weights) <= SLACK
    if not (optimum_holds and _agrees(reached, best, 1.0) and ability != "heuristic"):
        intercept = weighting.mean_intercept(claimed)
        return Outcome(
            "feasible",
            _unproved(answer, ability, "its answer failed the optimality check"),
            claimed,
            intercept,
            weighting.objective(claimed, intercept),
            best * weighting.sse_scale if optimum_holds else None,
            Check(feasibility=weighting.violation(claimed)),
        )
    intercept = weighting.mean_intercept(weights)
    if weighting.sample.duplicates:
        weights = split_duplicates(weighting, weights, no_worse_than(weighting, weights, intercept))
    evidence = Check(
        feasibility=weighting.violation(weights),
        optimality=residual,
        objective=abs(reached - best) / max(best, 0.1),
        proof=BY_CONDITIONS,
    )
    outcome = Outcome(
        "optimal", None, weights, intercept, weighting.objective(weights, intercept), None, evidence, unique
    )
    if weighting.regression:
        return outcome
    level, reduced = squares.multipliers(matrix, weights, lower, upper)
    own = None if answer.duals is None else answer.duals.get(problem.block.sum_to_one)
    return replace(
        outcome,
        multipliers={"sum_to_one": float(level) * weighting.sse_scale},
        bound_multipliers=reduced * weighting.sse_scale,
        solver_multiplier=None if own is None else own * problem.unit,
    )


def _check_search(problem: Problem, weighting: Weighting, answer: Answer, ability: Ability) -> Outcome:
    """Round the choice of forecasts, fit their weights again, and compare the true objective with the bound."""
    purchase = weighting.purchase
    claimed = problem.read_weights(problem.block) if answer.weights is None else answer.weights
    weights: Floats | None = claimed
    if answer.loaded:
        chosen = np.ones(len(claimed), dtype=bool)
        if purchase is not None:
            chosen = np.array([variable.value > 0.5 for variable in problem.block.use.values()])
        weights = refit(weighting, chosen, claimed, time.monotonic() + 5)
    if weights is None or (breach := weighting.violation(weights)) > SLACK:
        size = "" if weights is None else f" by {breach:.1e}"
        return Outcome("failed", f"its answer breaks a constraint{size}", bound=answer.bound)
    if purchase is None:
        weights = split_duplicates(weighting, weights, no_worse_than(weighting, weights))
        unique = False if any(weights[group].any() for group in weighting.sample.duplicates) else None
    else:
        weights, unique = settle_purchase(weighting, weights, look_around=not problem.repeated)
    objective, bound = weighting.objective(weights), answer.bound
    residual = None
    if weighting.loss.squared and purchase is not None:
        limits = weighting.bounds_for(purchase_of(weighting).bought(weights))
        residual = float(squares.optimality_residual(weighting.design[0], weights, *limits))
    proof = None
    if bound is not None and _agrees(bound, objective, weighting.objective_scale):
        proof = BY_BOUND
    elif purchase and (purchase.must_use | purchase.never_use).all() and weighting.loss.convex and answer.loaded:
        # With nothing left to choose, the weights of least loss are optimal whatever the cost of error.
        proof, bound = BY_CONDITIONS, objective
    elif bound is not None and bound > objective:
        bound = None  # A feasible point below it shows the bound to be wrong.
    if residual is not None and residual > squares.OPTIMALITY_TOLERANCE:
        proof = None
    difference = None if bound is None else abs(objective - bound) / (abs(objective) or 1.0)
    return Outcome(
        "optimal" if proof else "feasible",
        None if proof else _unproved(answer, ability, "its bound does not prove its answer"),
        weights,
        objective=objective,
        bound=None if bound is None else min(bound, objective),
        check=Check(feasibility=weighting.violation(weights), optimality=residual, objective=difference, proof=proof),
        unique=unique if proof else None,
    )


def _check_model(problem: Problem, answer: Answer, ability: Ability) -> Outcome:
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
        difference = abs(weighting.objective(weights, intercept) - objective) / (
            abs(objective) + 0.1 * weighting.objective_scale
        )
        if difference > AGREEMENT:
            return Outcome("failed", f"its objective differs from the one in the data by {difference:.1e}")
        objective = weighting.objective(weights, intercept)
    proof, bound = None, answer.bound
    if stationary and program.convex and not discrete:
        proof, bound = BY_CONDITIONS, None
    elif bound is not None and _agrees(bound, objective, scale):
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
        None if proof else _unproved(answer, ability, "its answer failed the optimality check"),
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
        before = program.read()
        put(block, trial, intercept)
        point = program.read()
        if loosened.infeasibility(point) <= 1e-8 and loosened.objective(point) <= bar + 1e-8 * max(abs(bar), 1.0):
            return bool(np.allclose(problem.read_weights(block), trial, rtol=0, atol=1e-12)) or _restore(before)
        return _restore(before)

    def _restore(point: Floats) -> bool:
        program.write(point)
        return False

    cleaned = np.where(np.abs(weights) < 1e-9, 0.0, weights)
    if not weighting.regression and abs(cleaned.sum() - 1) < FEASIBLE:
        cleaned /= cleaned.sum()
    weights = cleaned if allowed(cleaned) else weights
    return split_duplicates(weighting, weights, allowed), intercept
