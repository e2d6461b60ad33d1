"""Check a point of a convex model, with or without integers, by a bound of our own."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.general.continuous import Node
from optcomb.algorithms.general.tree import BranchAndBound, quick_nodes, search_in_scale
from optcomb.algorithms.selection.ties import only_optimum
from optcomb.checking.tolerances import CLOSED, HOLDS, PROVED, TRUSTED
from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.messages import Message
from optcomb.problems.standard_form.lifting import Lifted
from optcomb.results.records import BY_BOUND, BY_CONDITIONS, BY_SEARCH
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer
from optcomb.solvers.verify.proof import BADLY_SCALED, FAILED_CHECK, NO_PROOF, REFUTED, SAME_ANSWER
from optcomb.solvers.verify.verdict import NO_POINT, Verdict


def check_convex(
    problem: Problem, lifted: Lifted, answer: Answer, start: Floats, claim: float | None, checked_bound: bool
) -> Verdict | Message:
    """A verdict, or why there is none. `start` is the solver's point, and `claim` its bound in the model's units."""
    point, tree, first = lifted.from_program(start), BranchAndBound(lifted.model), lifted
    # Its own objective, before rounding, is what its claim is about.
    stated = float(problem.program.objective())
    tree.refit(point, duals=None if answer.duals is None else lifted.duals_from(answer.duals))
    discrete = bool(lifted.model.integer.any())
    claim = claim if claim is not None and abs(stated - claim) <= _loosely(first, point) else None
    proof, reason = None, FAILED_CHECK
    if discrete and checked_bound and _meets(lifted, tree, claim, PROVED):
        proof = BY_SEARCH
    else:
        lifted, tree = search_in_scale(lifted, tree, quick_nodes(lifted.model) if discrete else np.inf)
        if discrete and not tree.proved:
            objection = _objection_to_bound(lifted, tree, problem, claim)
            proof, reason = (BY_BOUND, reason) if objection is None else (None, objection)
    best = tree.best
    if best.point is None:
        return NO_POINT if tree.proved else _unless_late(reason)
    value, bound = _in_units(lifted, best.value), _in_units(lifted, tree.bound)
    if not discrete:
        near = np.allclose(lifted.to_program(best.point), start, SAME_ANSWER, SAME_ANSWER)
        reached = _in_units(first, first.model.objective(point))
        if claim is None and not near and abs(reached - value) > _loosely(lifted, best.point):
            return verdict_at(first, point, bound, reason=reason)  # More than its last digits are off.
    if tree.proved:
        verdict = verdict_at(lifted, best.point, bound, BY_SEARCH if discrete else BY_CONDITIONS)
    elif proof is not None:
        verdict = verdict_at(lifted, best.point, claim, proof)
    else:
        return verdict_at(lifted, best.point, bound, reason=_unless_late(reason))
    return _with_multipliers(verdict, problem, lifted, best)


def _unless_late(reason: Message) -> Message:
    return OUT_OF_TIME if clock.expired() else reason


def _in_units(lifted: Lifted, value: float) -> float:
    """From the lifted model's objective to the Pyomo model's."""
    return value * float(lifted.scales[-1])


def _loosely(lifted: Lifted, point: Floats) -> float:
    """A solver resolves the objective only to a share of the scale that it was given."""
    relative = _in_units(lifted, lifted.model.tolerance(point, SAME_ANSWER))
    return abs(relative) + TRUSTED * abs(float(lifted.program.scales[-1]))


def _meets(lifted: Lifted, tree: BranchAndBound, claim: float | None, relative: float) -> bool:
    point = tree.best.point
    if point is None or claim is None:
        return False
    return bool(abs(tree.best.value - claim / lifted.scales[-1]) <= lifted.model.tolerance(point, relative))


def _objection_to_bound(lifted: Lifted, tree: BranchAndBound, problem: Problem, claim: float | None) -> Message | None:
    """Where a short search was not enough: why the solver's bound fails, or None if it survives the neighbours."""
    if not tree.try_neighbours(problem.purchase_columns):
        return OUT_OF_TIME
    if claim is None:
        return NO_PROOF
    if lifted.program.within_solver_range and _meets(lifted, tree, claim, TRUSTED):
        return None
    tree.search()
    if not lifted.program.within_solver_range:
        return BADLY_SCALED
    return REFUTED if tree.best.value < claim / lifted.scales[-1] else NO_PROOF


def verdict_at(
    lifted: Lifted, point: Floats, bound: float | None = None, proof: str | None = None, reason: str = ""
) -> Verdict:
    model = lifted.model
    value = model.objective(point)
    bar = value + model.tolerance(point, 10 * CLOSED)

    def as_good(other: Floats) -> bool:
        trial = lifted.from_program(other)
        inside = (trial >= model.lower).all() and (trial <= model.upper).all()
        return bool(inside and model.breach(trial) <= HOLDS and model.objective(trial) <= bar)

    known = bound if bound is not None and np.isfinite(bound) else None
    return Verdict(lifted.to_program(point), model.breach(point), as_good, known, proof, reason)


def _with_multipliers(verdict: Verdict, problem: Problem, lifted: Lifted, best: Node) -> Verdict:
    model, program = lifted.model, lifted.program
    if best.point is None or best.duals is None:
        return verdict
    size = model.tolerance(best.point, PROVED) / PROVED
    verdict = replace(verdict, residual=max(best.value - best.bound, 0.0) / size if size else 0.0)
    if model.integer.any():
        return verdict
    slopes, sizes = model.cost - best.duals @ model.matrix, np.abs(model.cost) + np.abs(best.duals) @ model.sizes
    roots, squares = model.squares
    slopes[roots] += 2 * best.point[roots] * slopes[squares]
    slopes = np.where(np.abs(slopes) > 1e-9 * sizes, slopes, 0.0)
    unique = None
    if program.problem_class in ("LP", "QP") and hasattr(problem.block, "weight"):
        unique = only_optimum(model, best.point, best.duals, slopes, program.columns_of(problem.block.weight.values()))
    reduced = (slopes * lifted.scales[-1] / lifted.units)[: len(program.units)]
    return replace(verdict, duals=lifted.model_duals(best.duals), reduced_costs=reduced, unique=unique)
