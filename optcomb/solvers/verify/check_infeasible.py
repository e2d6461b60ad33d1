"""Check a claim that there is no solution."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.general.tree import search_for_any_point
from optcomb.algorithms.selection.local_search import can_search, search_again
from optcomb.core.messages import Message
from optcomb.problems.standard_form.lifting import Lifted
from optcomb.problems.weights import WeightProblem, purchase_of, with_purchase
from optcomb.results.outcome import Outcome
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer
from optcomb.tables.losses import Loss

INFEASIBLE = Outcome("infeasible", Message(SolverCode.INFEASIBLE, "No weights meet all the constraints."))
_UNBOUNDED_OR_INFEASIBLE = Message(
    SolverCode.MAY_BE_UNBOUNDED, "it found the model unbounded or infeasible; check the objective and the bounds"
)
_REFUTED = Message(
    SolverCode.CLAIM_REFUTED, "it called the model infeasible, though there is an answer that meets every limit"
)
_UNCONFIRMED = Message(SolverCode.CLAIM_UNCONFIRMED, "it called the model infeasible, which could not be confirmed")


def check_infeasible(problem: Problem, answer: Answer, checked_bound: bool) -> Outcome:
    """What cannot be settled here is `disputed`, for another solve to decide."""
    weighting = problem.structure
    if weighting is not None and weighting.purchase is None:
        template = "it called a feasible, bounded problem {claim}"
        return Outcome("failed", Message(SolverCode.CLAIM_REFUTED, template, claim=answer.termination))
    if checked_bound:
        return INFEASIBLE
    feasible = has_solution(problem.lifted) if weighting is None else _has_purchase(weighting)
    if feasible is False:
        return INFEASIBLE
    if answer.termination == "unbounded" and weighting is None:
        return Outcome("failed", _UNBOUNDED_OR_INFEASIBLE)
    if feasible:
        return Outcome("failed", _REFUTED, disputed=weighting is not None)
    return Outcome("failed", _UNCONFIRMED, disputed=True)


def has_solution(lifted: Lifted) -> bool | None:
    """By a point, or by a checked ray at every node of a short search; None if neither was found."""
    tree = search_for_any_point(lifted.model)
    if tree.best.point is not None:
        return True if lifted.exact else None
    return False if tree.bound == np.inf else None


def _has_purchase(problem: WeightProblem) -> bool | None:
    if any(problem.allows(alone) for alone in np.eye(len(problem.lower))):
        return True
    purchase = purchase_of(problem)
    if can_search(problem):
        # With a limit on the total or the loss, a solve without that limit is the surer way on a long search.
        searched = search_again(problem, None, exhaustive=min(purchase.budget, purchase.max_loss) == np.inf)
        if searched.weights is not None:
            return True
        return False if searched.bound == np.inf else None
    # The rules and the input budget do not depend on the loss, so any convex one can stand in.
    spendable = min(purchase.input_budget, purchase.budget)
    rules = with_purchase(problem, budget=np.inf, input_budget=spendable, max_loss=np.inf, custom=None, goal="input")
    searched = search_again(replace(rules, loss=Loss("rmse")), None, exhaustive=True)
    return False if searched.bound == np.inf else None
