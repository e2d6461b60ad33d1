"""Check a choice of forecasts, or weights for a loss that is not convex, against the data of an unedited problem."""

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.convex.refit import refit, tidy_weights
from optcomb.algorithms.selection.local_search import best_neighbour, can_search, search_again
from optcomb.algorithms.selection.ties import no_worse_than, settle_purchase, split_duplicates
from optcomb.checking.tolerances import PROVED, TRUSTED
from optcomb.core import clock
from optcomb.core.arrays import Floats, Mask
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.messages import Message
from optcomb.kernels import least_squares as squares
from optcomb.problems.weights import WeightProblem, can_sum_to_one
from optcomb.results.outcome import Outcome
from optcomb.results.records import BY_BOUND, BY_CONDITIONS, BY_SEARCH, Check
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Ability, Answer
from optcomb.solvers.verify.check_infeasible import INFEASIBLE
from optcomb.solvers.verify.proof import BADLY_SCALED, NO_PROOF, REFUTED, SAME_ANSWER, finished, unproved


def check_search(
    problem: Problem, weighting: WeightProblem, answer: Answer, ability: Ability, checked_bound: bool
) -> Outcome:
    """Round the choice, fit its weights again, try to beat it, and compare the true objective with the bound."""
    purchase = weighting.purchase
    weights = answer.weights
    chosen = np.ones(len(weighting.lower), dtype=bool)
    if weights is None:
        chosen = chosen if purchase is None else np.array([use.value > 0.5 for use in problem.block.use.values()])
        weights = _refitted(weighting, chosen, problem.read_weights(problem.block))
    breach = np.inf if weights is None else weighting.violation(weights)
    weights = weights if weights is not None and weighting.allows(weights) else None
    bound, proof, reason = answer.bound, None, answer.message
    if finished(answer) and ability != "heuristic" and (weights is not None or breach < SAME_ANSWER):
        weights, bound, proof, reason = _verified(problem, weighting, answer, weights, checked_bound)
    elif bound is not None and weights is not None and not checked_bound:
        rival = (
            search_again(weighting, weights).weights if can_search(weighting) else best_neighbour(weighting, weights)
        )
        value = weighting.objective(weights if rival is None else rival)
        bound = bound if bound <= value + weighting.tolerance(value, TRUSTED) else None
    if proof and weights is None:
        return INFEASIBLE
    if weights is None:
        over_budget = purchase is not None and purchase.input_cost(chosen) > weighting.affordable(0.0)
        return Outcome(
            "failed",
            _broken_by(breach),
            bound=bound,
            disputed=finished(answer) and breach < SAME_ANSWER,
            no_good_cuts=tuple(np.flatnonzero(chosen).tolist()) if over_budget else (),
        )
    if purchase is None:
        weights = split_duplicates(weighting, weights, no_worse_than(weighting, weights))
        unique = False if any(weights[group].any() for group in weighting.sample.duplicates) else None
    else:
        weights, unique = settle_purchase(weighting, weights, look_around=bool(proof) and not problem.repeated)
    objective, residual = weighting.objective(weights), None
    if weighting.loss.squared and purchase is not None:
        limits = weighting.bounds_for(purchase.bought(weights))
        residual = float(squares.optimality_residual(weighting.design[0], weights, *limits))
    if bound is not None and not proof and bound > objective + weighting.tolerance(objective, TRUSTED):
        bound = None  # A feasible point below it shows the bound to be wrong.
    difference = None if bound is None else abs(objective - bound) / (abs(objective) or 1.0)
    return Outcome(
        "optimal" if proof else "feasible",
        None if proof else unproved(answer, ability, reason),
        weights,
        objective=objective,
        bound=None if bound is None else min(bound, objective),
        check=Check(feasibility=weighting.violation(weights), optimality=residual, objective=difference, proof=proof),
        unique=unique if proof else None,
    )


def _broken_by(breach: float) -> Message:
    if not np.isfinite(breach):
        return Message(SolverCode.CONSTRAINT_BROKEN, "its answer breaks a constraint")
    return Message(SolverCode.CONSTRAINT_BROKEN, "its answer breaks a constraint by {breach:.1e}", breach=breach)


def _refitted(problem: WeightProblem, chosen: Mask, claimed: Floats) -> Floats | None:
    """The solver's own weights stand if there is no time left to do better."""
    limits = problem.bounds_for(chosen)
    if not can_sum_to_one(*limits):
        return None
    exact, tidied = refit(problem, chosen, claimed), tidy_weights(claimed, *limits)
    assert exact is not None
    return tidied if problem.loss_of(tidied) < problem.loss_of(exact) * (1 - PROVED) and clock.expired() else exact


def _verified(
    problem: Problem, weighting: WeightProblem, answer: Answer, weights: Floats | None, checked_bound: bool
) -> tuple[Floats | None, float | None, str | None, str]:
    """The best weights, the bound, and the kind of proof or else why not. A proof with no weights: infeasible."""
    claim, purchase = answer.bound, weighting.purchase
    in_range = not answer.loaded or problem.program.within_solver_range
    exact_kind = BY_CONDITIONS if purchase and (purchase.must_use | purchase.never_use).all() else BY_SEARCH
    if can_search(weighting) and not checked_bound:
        claims_proof = _claims_proof(problem, weighting, answer, weights)
        weights, claim, proved = _searched_again(weighting, weights, claim, claims_proof, in_range)
        if proved:
            return weights, claim, exact_kind, ""
    if weights is not None and claim is not None and not checked_bound:
        weights = best_neighbour(weighting, weights)
    if clock.expired():
        return weights, claim if in_range else None, None, OUT_OF_TIME
    if not in_range:
        return weights, None, None, BADLY_SCALED
    if weights is not None and _meets(weighting, weights, claim, PROVED if checked_bound else TRUSTED):
        return weights, claim, exact_kind if checked_bound else BY_BOUND, ""
    beaten = weights is not None and claim is not None and weighting.objective(weights) < claim
    return weights, claim, None, REFUTED if beaten else NO_PROOF


def _claims_proof(problem: Problem, weighting: WeightProblem, answer: Answer, weights: Floats | None) -> bool:
    """A solver's bound is judged beside its own objective, as that is the claim that it makes."""
    if answer.bound is None:
        return False
    if not answer.loaded:
        return weights is not None and _meets(weighting, weights, answer.bound, SAME_ANSWER)
    stated = float(pyo.value(problem.program.objective)) * problem.unit
    return abs(stated - answer.bound) <= weighting.tolerance(stated, SAME_ANSWER)


def _searched_again(
    weighting: WeightProblem, weights: Floats | None, claim: float | None, claims_proof: bool, in_range: bool
) -> tuple[Floats | None, float | None, bool]:
    """By a short search of our own, then a full one if the claim is suspect. Also whether the bound is now ours."""
    for exhaustive in (False, True):
        searched = search_again(weighting, weights, exhaustive)
        if _meets(weighting, searched.weights, searched.bound, PROVED):
            if claims_proof or _meets(weighting, weights, searched.bound, SAME_ANSWER):
                return searched.weights, searched.bound, True
            return weights, None if claim is None or claim > (searched.bound or 0.0) else claim, False
        weights = searched.weights if searched.weights is None else best_neighbour(weighting, searched.weights)
        if not claims_proof or searched.bound is not None or (in_range and _meets(weighting, weights, claim, TRUSTED)):
            break
    return weights, claim, False


def _meets(weighting: WeightProblem, weights: Floats | None, bound: float | None, relative: float) -> bool:
    if weights is None or bound is None:
        return bound == np.inf
    value = weighting.objective(weights)
    return abs(value - bound) <= weighting.tolerance(value, relative)
