"""Check a point of a model that is not recognisably convex. Only a global solver's bound can prove it."""

from dataclasses import replace

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats
from optcomb.checking.tolerances import HOLDS, TRUSTED
from optcomb.solvers.challenge import neighbours
from optcomb.solvers.conditions import Conditions
from optcomb.solvers.lifting import Lifted
from optcomb.solvers.problem import Problem
from optcomb.solvers.proof import BY_BOUND, NO_PROOF, OUT_OF_TIME, REFUTED, UNFAITHFUL
from optcomb.solvers.refit import refit
from optcomb.solvers.unbounded import FAR
from optcomb.solvers.verdict import LEANS_ON_TOLERANCE, Verdict


def check_nonconvex(problem: Problem, lifted: Lifted, start: Floats, claim: float | None) -> Verdict | str:
    """`claim` is the solver's bound, in the units of the model's objective. Without a verdict, the doubt."""
    program, conditions = problem.program, Conditions(problem.program)
    if not _integers_fit(lifted, start):
        return LEANS_ON_TOLERANCE
    point, duals = conditions.polished(start) or (start, None)
    if claim is not None:
        for trial in _rivals(problem, conditions, point):
            if conditions.objective(trial) < conditions.objective(point) - 1e-12 * abs(
                conditions.objective(point)
            ) and _integers_fit(lifted, trial):
                point, duals = trial, None
    value = conditions.objective(point)

    def as_good(other: Floats) -> bool:
        holds = conditions.infeasibility(other) <= 10 * HOLDS and _integers_fit(lifted, other)
        return holds and conditions.objective(other) <= value + 10 * HOLDS * abs(value)

    verdict = Verdict(point, conditions.infeasibility(point), as_good, doubt=NO_PROOF)
    if duals is not None:
        verdict = replace(verdict, residual=conditions.residual(point, duals))
        if not program.integer.any():
            reduced, sizes = conditions.reduced_costs(point, duals)
            reduced = np.where(np.abs(reduced) > 1e-9 * sizes, reduced, 0.0) * program.scales[-1] / program.units
            verdict = replace(verdict, duals=program.model_duals(duals), reduced_costs=reduced)
    if claim is None:
        return verdict
    if not program.faithful or np.abs(point).max(initial=0.0) > FAR:
        return replace(verdict, doubt=UNFAITHFUL)
    terms = float(np.abs(program.cost * point).sum())
    size = max(min(abs(value + program.offset), abs(value)), 0.01 * terms)
    floor = (
        0.1
        if problem.weighting is None
        else min(0.1, problem.weighting.objective_scale / abs(program.scales[-1] * problem.unit))
    )
    excess = (value + program.offset - claim / program.scales[-1]) / (TRUSTED * (size + floor))
    if excess < -1:
        return replace(verdict, doubt=REFUTED)
    bound = claim if excess > 0 else float((value + program.offset) * program.scales[-1])
    if clock.expired():
        return replace(verdict, bound=bound, doubt=OUT_OF_TIME)
    return replace(verdict, bound=bound, proof=BY_BOUND if excess <= 1 else None)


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
