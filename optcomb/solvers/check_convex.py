"""Check a point of a convex model, with or without integers, by a bound of our own."""

from dataclasses import replace

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats
from optcomb.checking.tolerances import CLOSED, HOLDS, PROVED, TRUSTED
from optcomb.solvers.check_data import FAILED_CHECK
from optcomb.solvers.continuous import Node
from optcomb.solvers.lifting import Lifted
from optcomb.solvers.problem import Problem
from optcomb.solvers.proof import BY_BOUND, BY_CONDITIONS, BY_SEARCH, OUT_OF_TIME, REFUTED, SAME_ANSWER, UNFAITHFUL
from optcomb.solvers.protocol import Answer
from optcomb.solvers.ties import only_optimum
from optcomb.solvers.tree import Tree, quick_nodes
from optcomb.solvers.verdict import Verdict

INFEASIBLE = "infeasible"
"""In place of a verdict: the solver's point met the rows only by its tolerance, and no point does."""


def check_convex(problem: Problem, lifted: Lifted, answer: Answer, start: Floats, claim: float | None, checked_bound: bool) -> Verdict | str:
    """`start` is the solver's point, and `claim` its bound in the units of the model's objective. Else the doubt."""
    model, unit = lifted.model, float(lifted.scales[-1])
    point, tree = lifted.from_program(start), Tree(model)
    # Its own objective, before rounding and lifting, is what its claim is about.
    stated = problem.program.objective() / unit
    own = tree.refit(point, duals=None if answer.duals is None else lifted.duals_from(answer.duals))
    discrete = bool(model.integer.any())
    limit = None if claim is None else claim / unit
    claims_proof = limit is not None and abs(stated - limit) <= _loosely(lifted, point)
    proof, doubt = None, FAILED_CHECK
    if not discrete:
        tree.search()
    elif checked_bound and limit is not None and abs(own.value - limit) <= model.tolerance(point, PROVED):
        proof = BY_SEARCH
    else:
        proof, doubt = _challenge(lifted, tree, problem, limit if claims_proof else None)
    best = tree.best
    if best.point is None:
        return INFEASIBLE if tree.bound == np.inf else OUT_OF_TIME if clock.expired() else doubt
    reached = own.value if discrete else model.objective(point)
    near = not discrete and np.abs(best.point - point)[: len(start)].max(initial=0.0) <= SAME_ANSWER
    if not (
        claims_proof
        or near
        or min(abs(value - best.value) for value in (reached, stated)) <= _loosely(lifted, best.point)
    ):
        # Its answer was not the optimum, and it did not say that it was by any bound.
        if discrete and own.point is not None:
            return verdict_at(lifted, own.point, bound=tree.bound, doubt=doubt)
        return verdict_at(lifted, point, bound=tree.bound, doubt=doubt)
    if abs(best.value - tree.bound) <= model.tolerance(best.point, PROVED):
        verdict = verdict_at(lifted, best.point, bound=tree.bound, proof=BY_SEARCH if discrete else BY_CONDITIONS)
    elif proof is not None and limit is not None:
        verdict = verdict_at(lifted, best.point, bound=limit, proof=proof)
    else:
        return verdict_at(lifted, best.point, bound=tree.bound, doubt=OUT_OF_TIME if clock.expired() else doubt)
    return _with_multipliers(verdict, problem, lifted, best)


def _loosely(lifted: Lifted, point: Floats) -> float:
    """A solver resolves the objective only to a share of the scale that it was given."""
    return lifted.model.tolerance(point, SAME_ANSWER) + TRUSTED * float(lifted.program.scales[-1] / lifted.scales[-1])


def _challenge(lifted: Lifted, tree: Tree, problem: Problem, limit: float | None) -> tuple[str | None, str]:
    """Search for a short while, then try the neighbours. Whether the solver's bound survived, or else the doubt."""
    model = lifted.model
    if tree.search(quick_nodes(model)):
        return None, "its bound does not prove its answer"
    if not tree.try_neighbours(problem.purchase_columns):
        return None, OUT_OF_TIME
    if limit is None:
        return None, "its bound does not prove its answer"
    point, value = tree.best.point, tree.best.value
    if point is not None and lifted.program.faithful and abs(value - limit) <= model.tolerance(point, TRUSTED):
        return BY_BOUND, ""
    tree.search()
    return None, UNFAITHFUL if not lifted.program.faithful else REFUTED if value < limit else FAILED_CHECK


def verdict_at(
    lifted: Lifted, point: Floats, bound: float = -np.inf, proof: str | None = None, doubt: str = ""
) -> Verdict:
    model = lifted.model
    value = model.objective(point)
    bar = value + model.tolerance(point, 10 * CLOSED)

    def as_good(other: Floats) -> bool:
        trial = lifted.from_program(other)
        inside = (trial >= model.lower).all() and (trial <= model.upper).all()
        return bool(inside and model.breach(trial) <= HOLDS and model.objective(trial) <= bar)

    known = float(min(bound, value) * lifted.scales[-1]) if np.isfinite(bound) else None
    return Verdict(lifted.to_program(point), model.breach(point), as_good, known, proof, doubt)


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
