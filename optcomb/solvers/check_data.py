"""Check the answer to an unedited problem against its data."""

import time
from dataclasses import replace

import numpy as np

from optcomb import least_squares as squares
from optcomb.arrays import Floats
from optcomb.models.cost import purchase_of
from optcomb.models.weighting import SLACK, Weighting
from optcomb.records import Check
from optcomb.solvers.conditions import FEASIBLE
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.proof import BY_BOUND, BY_CONDITIONS, agrees, unproved
from optcomb.solvers.protocol import Ability, Answer
from optcomb.solvers.refit import refit, tidy_weights
from optcomb.solvers.ties import no_worse_than, settle_purchase, split_duplicates


def check_least_squares(problem: Problem, weighting: Weighting, answer: Answer, ability: Ability) -> Outcome:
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
    if not (optimum_holds and agrees(reached, best, 1.0) and ability != "heuristic"):
        intercept = weighting.mean_intercept(claimed)
        return Outcome(
            "feasible",
            unproved(answer, ability, "its answer failed the optimality check"),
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


def check_search(problem: Problem, weighting: Weighting, answer: Answer, ability: Ability) -> Outcome:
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
    if bound is not None and agrees(bound, objective, weighting.objective_scale):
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
        None if proof else unproved(answer, ability, "its bound does not prove its answer"),
        weights,
        objective=objective,
        bound=None if bound is None else min(bound, objective),
        check=Check(feasibility=weighting.violation(weights), optimality=residual, objective=difference, proof=proof),
        unique=unique if proof else None,
    )
