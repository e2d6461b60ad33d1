"""No solver is believed: turn its claim into an outcome by checking it against the data and the model."""

from dataclasses import replace

import numpy as np

from optcomb.models.weighting import SLACK
from optcomb.solvers.check_data import check_least_squares, check_search
from optcomb.solvers.check_model import check_model
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import Ability, Answer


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
        return check_least_squares(problem, weighting, answer, ability)
    if weighting is not None and (weighting.purchase or not weighting.loss.linear or not answer.loaded):
        return check_search(problem, weighting, answer, ability)
    return check_model(problem, answer, ability)


def _without_point(problem: Problem, answer: Answer, ability: Ability) -> Outcome:
    weighting = problem.structure
    if answer.termination == "unbounded" and weighting is None:
        return Outcome("failed", "it found the model unbounded or infeasible; check the objective and the bounds")
    if answer.termination in ("infeasible", "unbounded") and ability != "heuristic":
        if weighting is not None and weighting.purchase is None:
            return Outcome("failed", f"it called a feasible, bounded problem {answer.termination}")
        if weighting is not None and any(weighting.violation(alone) <= SLACK for alone in np.eye(len(weighting.lower))):
            return Outcome("failed", "it called the model infeasible, though one forecast alone meets every limit")
        return Outcome("infeasible", "No weights meet all the constraints.")
    bound = answer.bound if ability == "global" and answer.bound is not None and np.isfinite(answer.bound) else None
    unit = problem.unit if "block" in vars(problem) and bound is not None else 1.0
    return Outcome("failed", answer.message or "it returned no solution", bound=None if bound is None else bound * unit)
