"""Check the weights of an unedited convex problem with no purchase against its data."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.convex.least_absolute import BoundedFit
from optcomb.algorithms.convex.refit import least_squares_bound, tidy_weights
from optcomb.algorithms.selection.ties import flat_linear_loss, no_worse_than, split_duplicates
from optcomb.checking.tolerances import PROVED, TRUSTED
from optcomb.core import clock
from optcomb.core.arrays import Floats, column_norms
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.messages import Message
from optcomb.kernels import least_squares as squares
from optcomb.problems.weights import WeightProblem
from optcomb.results.outcome import Outcome
from optcomb.results.records import BY_CONDITIONS, Check
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Ability, Answer
from optcomb.solvers.verify.proof import FAILED_CHECK, finished, unproved


def _broken_by(breach: float) -> Outcome:
    template = "its weights break a constraint by {breach:.1e}"
    return Outcome("failed", Message(SolverCode.CONSTRAINT_BROKEN, template, breach=breach))


def check_least_squares(problem: Problem, weighting: WeightProblem, answer: Answer, ability: Ability) -> Outcome:
    """The solver's objective must match the polished optimum's, which must meet its bound."""
    claimed = problem.read_weights(problem.block) if answer.weights is None else answer.weights
    claimed = np.nan_to_num(claimed)  # A constant forecast in a regression is in no constraint.
    if (breach := weighting.violation(claimed)) > 10 * TRUSTED:
        return _broken_by(breach)
    (matrix, target), lower, upper = weighting.design, weighting.lower, weighting.upper
    if weighting.regression:
        weights, unique = squares.regression_weights(matrix, target)
        sizes = column_norms(matrix) * (np.abs(weights) @ column_norms(matrix) + np.linalg.norm(target))
        residual = float((np.abs(matrix.T @ (matrix @ weights - target)) / np.where(sizes > 0, sizes, 1.0)).max())
    else:
        claimed = tidy_weights(claimed, lower, upper, noise=0.0)
        weights, unique = squares.most_even_optimum(matrix, squares.bounded_weights(matrix, lower, upper), lower, upper)
        residual = float(squares.optimality_residual(matrix, weights, lower, upper))
    best, bound = least_squares_bound(matrix, weights, None if weighting.regression else (lower, upper), target)
    with np.errstate(over="ignore"):
        reached, unit = float(((matrix @ claimed - target) ** 2).sum()), weighting.sse_scale
    if not reached * unit < np.inf:
        return Outcome("failed", Message(SolverCode.UNUSABLE_VALUES, "its weights are too large to be scored"))
    closed = (best - bound) * unit <= weighting.tolerance(best * unit, PROVED) and weighting.allows(weights)
    if not (closed and abs(reached - best) <= TRUSTED * (best + 0.1) and finished(answer) and ability != "heuristic"):
        intercept = weighting.mean_intercept(claimed)
        objective = weighting.objective(claimed, intercept)
        evidence = Check(feasibility=weighting.violation(claimed))
        message = unproved(answer, ability, FAILED_CHECK)
        return Outcome("feasible", message, claimed, intercept, objective, min(bound * unit, objective), evidence)
    intercept = weighting.mean_intercept(weights)
    if weighting.sample.duplicates:
        weights = split_duplicates(weighting, weights, no_worse_than(weighting, weights, intercept))
    evidence = Check(
        feasibility=weighting.violation(weights),
        optimality=residual,
        objective=abs(reached - best) / max(best, 0.1),
        proof=BY_CONDITIONS,
    )
    objective = weighting.objective(weights, intercept)
    outcome = Outcome("optimal", None, weights, intercept, objective, min(bound * unit, objective), evidence, unique)
    if weighting.regression:
        return outcome
    level, reduced = squares.multipliers(matrix, weights, lower, upper)
    solver_dual = None if answer.duals is None else answer.duals.get(problem.block.define_sum)
    sample = weighting.sample
    both = sample.weighted(np.column_stack([weighting.errors(weights), sample.actual]))
    return replace(
        outcome,
        sum_multiplier=float(level) * unit,
        multipliers={"sum_to_one": float(level * unit + 2 * both[:, 0] @ both[:, 1])},
        bound_multipliers=reduced * unit,
        solver_multiplier=None if solver_dual is None else solver_dual * problem.unit,
    )


def check_least_absolute(problem: Problem, weighting: WeightProblem, answer: Answer, ability: Ability) -> Outcome:
    """For weights that come with no model, and so with no multipliers: those of the dual program give the bound."""
    assert answer.weights is not None
    claimed, fitted = answer.weights, problem.least_absolute
    if not weighting.allows(claimed):
        return _broken_by(weighting.violation(claimed))
    # The same fit, from the data about their means, where a high level costs no digits.
    same = np.array_equal(claimed, fitted.weights)
    intercept = (
        fitted.intercept + float((fitted.weights - claimed) @ weighting.centred[1][:-1])
        if weighting.regression
        else 0.0
    )
    loss = fitted.loss if same else weighting.objective(claimed, intercept)
    proved = loss - fitted.bound <= weighting.tolerance(loss, PROVED) and finished(answer) and ability != "heuristic"
    weights = split_duplicates(weighting, claimed, no_worse_than(weighting, claimed, intercept))
    objective = weighting.objective(weights, intercept)
    evidence = Check(feasibility=weighting.violation(weights), proof=BY_CONDITIONS if proved else None)
    outcome = Outcome("feasible", None, weights, intercept, objective, min(fitted.bound, objective), evidence)
    if not proved:
        return replace(outcome, message=OUT_OF_TIME if clock.expired() else unproved(answer, ability, FAILED_CHECK))
    outcome = replace(outcome, status="optimal", unique=_is_unique(weighting, fitted, weights, intercept))
    if weighting.regression:
        return outcome
    level, reduced = _linear_multipliers(weighting, fitted)
    return replace(
        outcome,
        sum_multiplier=level,
        multipliers={"sum_to_one": level + float(fitted.dual @ weighting.sample.actual)},
        bound_multipliers=reduced,
    )


def _linear_multipliers(problem: WeightProblem, fitted: BoundedFit) -> tuple[float, Floats]:
    errors = problem.sample.errors
    slopes, sizes = fitted.dual @ errors, np.abs(fitted.dual) @ np.abs(errors)
    above = fitted.weights > problem.lower
    free = above & (fitted.weights < problem.upper)
    level = slopes[np.where(free, sizes, np.inf).argmin()] if free.any() else slopes[above].max(initial=slopes.min())
    return float(level), np.where(np.abs(slopes - level) > 1e-9 * sizes, slopes - level, 0.0)


def _is_unique(problem: WeightProblem, fitted: BoundedFit, weights: Floats, intercept: float) -> bool | None:
    """Every optimum has no error where θ is off its limits, and no weight where a reduced cost is not zero."""
    over, under = problem.loss.slopes(problem.sample.actual, problem.sample.importance)
    margin = 1e-7 * (over + under)
    pinned = (fitted.dual < over - margin) & (fitted.dual > margin - under) & (fitted.dual != 0)
    if problem.regression:
        equations = np.column_stack([problem.centred[0][pinned, :-1], np.ones(pinned.sum())])
    else:
        movable = (_linear_multipliers(problem, fitted)[1] == 0) & (problem.lower < problem.upper)
        equations = np.vstack([problem.sample.errors[pinned] / problem.error_scale, np.ones(len(weights))])[:, movable]
    sizes = column_norms(equations)
    if not equations.shape[1] or (sizes.all() and np.linalg.matrix_rank(equations / sizes, tol=1e-9) == len(sizes)):
        return True
    if any(weights[group].any() for group in problem.sample.duplicates):
        return False
    return False if flat_linear_loss(problem, weights, no_worse_than(problem, weights, intercept)) else None
