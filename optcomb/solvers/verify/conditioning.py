"""Huge weights may be right in exact arithmetic, and yet lose the fit to rounding when they are applied."""

from fractions import Fraction

import numpy as np

from optcomb.checking.tolerances import HUGE_WEIGHTS, TRUSTED
from optcomb.core.arrays import Floats
from optcomb.core.messages import Message
from optcomb.problems.weights import WeightProblem
from optcomb.results.outcome import Outcome
from optcomb.solvers.codes import SolverCode

_ILL_CONDITIONED = Message(SolverCode.ILL_CONDITIONED, "its weights are so large that rounding spoils their fit")


def unless_ill_conditioned(problem: WeightProblem, outcome: Outcome) -> Outcome:
    """An optimum must meet its bound both as it is applied and without the rounding of a high level."""
    weights, objective, bound, check = outcome.weights, outcome.objective, outcome.bound, outcome.check
    if outcome.status != "optimal" or weights is None or np.abs(weights).sum() <= HUGE_WEIGHTS:
        return outcome
    assert objective is not None and bound is not None and check is not None
    applied = problem.objective(weights, outcome.intercept)
    precise = _without_the_level(problem, weights, outcome.intercept) if problem.regression else applied
    least = min(objective, applied, precise, bound)
    if max(objective, applied, precise) - least <= problem.tolerance(objective, TRUSTED):
        return outcome
    unproved = check.model_copy(update={"proof": None})
    return Outcome("feasible", _ILL_CONDITIONED, weights, outcome.intercept, applied, least, unproved)


def _without_the_level(problem: WeightProblem, weights: Floats, intercept: float) -> float:
    sample, means = problem.sample, problem.centred[1]
    mix, apart = np.append(weights, -1.0), np.column_stack([sample.forecasts, sample.actual]) - means
    offset = Fraction(intercept) + sum(Fraction(mean) * Fraction(w) for mean, w in zip(means, mix, strict=True))
    return problem.objective_of_errors(apart @ mix + float(offset))
