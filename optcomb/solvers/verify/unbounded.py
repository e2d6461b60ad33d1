"""Find a direction in which a model's objective improves without end."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice, pairwise, product

import numpy as np

from optcomb.algorithms.general.continuous import Continuous, Node
from optcomb.algorithms.general.tree import search_for_any_point
from optcomb.checking.certificate import Lagrangian
from optcomb.checking.tolerances import HOLDS, ROUNDING, TRUSTED
from optcomb.core.arrays import Floats
from optcomb.core.errors import listed
from optcomb.core.messages import Message
from optcomb.problems.standard_form.form import StandardForm
from optcomb.problems.standard_form.lifting import Lifted
from optcomb.results.outcome import Outcome
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.verify.check_infeasible import INFEASIBLE, has_solution
from optcomb.solvers.verify.conditions import Conditions
from optcomb.solvers.verify.curved_rays import curved_ray_from, may_have_curved_ray

FAR = 1e9
"""A variable this many times its likely size may have stopped only where a solver's infinity begins."""
_STRIDES = 10.0 ** np.arange(3, 34, 6)


def _unbounded(program: StandardForm, direction: Floats) -> Outcome:
    sizes = np.abs(direction[: len(program.variables)])
    names = listed((repr(program.variables[j].name) for j in np.flatnonzero(sizes > 1e-6 * sizes.max())), 5)
    template = "The model is unbounded: its objective improves without end along {names}. Add a bound or a constraint."
    return Outcome("failed", Message(SolverCode.UNBOUNDED, template, names=names), final=True)


def settled_without_solver(lifted: Lifted) -> Outcome | None:
    """Infeasible or unbounded, where that can be shown before a solver spends its time limit on it."""
    model, nothing = lifted.model, np.zeros(len(lifted.units))
    lower, upper = model.ranges(model.lower, model.upper)
    if (lower > upper).any():
        return INFEASIBLE
    if not lifted.exact:
        return _along_a_curve(lifted)
    if Lagrangian(model).bound(np.zeros(len(model.row_lower)), nothing, lower, upper, -np.inf)[0] > -np.inf:
        return None
    return _along_a_ray(lifted, lower, upper) or _along_a_curve(lifted)


def _along_a_ray(lifted: Lifted, lower: Floats, upper: Floats) -> Outcome | None:
    """For a convex model that has a checked ray: unbounded if it has a point, infeasible if it has none."""
    model = lifted.model
    # The directions that every limit allows. A square outgrows any gain, so its root cannot move.
    down, up = -1.0 * np.isinf(lower), 1.0 * np.isinf(upper)
    up[[norm.column for norm in model.norms]] *= 1e6
    down[model.squares[0]] = up[model.squares[0]] = up[model.squares[1]] = 0.0
    gains = np.maximum(-model.cost * up, -model.cost * down)
    if not gains.any():
        return None
    row_lower, row_upper = (np.where(np.isinf(side), side, 0.0) for side in (model.row_lower, model.row_upper))
    rays = replace(
        model,
        row_lower=row_lower,
        row_upper=row_upper,
        constants=np.zeros(len(model.row_lower)),
        cost=model.cost / gains[gains > 0].min(),
        offset=0.0,
        lower=down,
        upper=up,
        integer=np.zeros(len(down), dtype=bool),
    )
    ray = Continuous(rays).settle(Node(down, up), cutoff=-HOLDS)
    if ray.point is None or ray.breach > ROUNDING or ray.value > -HOLDS * max(np.abs(rays.cost * ray.point).sum(), 1.0):
        return None
    feasible = has_solution(lifted)
    if feasible is None:
        return None
    return _unbounded(lifted.program, ray.point) if feasible else INFEASIBLE


def _along_a_curve(lifted: Lifted) -> Outcome | None:
    program = lifted.program
    if not may_have_curved_ray(program) or (feasible_point := search_for_any_point(lifted.model).best.point) is None:
        return None
    before, start = program.read(), lifted.to_program(feasible_point)
    # A product of variables is flat at zero, where a linear program likes to leave them.
    nudged = np.where((start == 0) & ~program.in_loss & ~program.integer, 1.0, start)
    direction = curved_ray_from(program, np.clip(nudged, program.lower, program.upper))
    program.write(before)
    return None if direction is None else _unbounded(program, direction)


def unbounded_from(program: StandardForm, point: Floats) -> Outcome | None:
    """For any model: follow likely directions from a solver's feasible point, over thirty orders of magnitude."""
    endless = np.isinf(program.ranges[0]) | np.isinf(program.ranges[1])
    far = endless & (np.abs(point) > FAR)
    if not far.any() and program.convex:
        return None
    conditions = Conditions(program)
    if conditions.infeasibility(point) > TRUSTED:
        return None
    start = np.abs(point[endless]).max(initial=1.0)
    try:
        for direction in islice(_directions(program, point, far, endless), 100):
            trials = [point + stride * start * direction for stride in _STRIDES]
            if all(
                conditions.infeasibility(trial) <= TRUSTED and conditions.holds_far(trial, point) for trial in trials
            ):
                gains = [conditions.objective(a) - conditions.objective(b) for a, b in pairwise(trials)]
                if gains[0] > 0 and all(later >= 0.99 * earlier for earlier, later in pairwise(gains)):
                    return _unbounded(program, direction)
        if may_have_curved_ray(program) and (curve := curved_ray_from(program, point)) is not None:
            return _unbounded(program, curve)
    finally:
        program.write(point)
    return None


def _directions(program: StandardForm, point: Floats, far: np.ndarray, endless: np.ndarray) -> Iterator[Floats]:
    if far.any():
        yield np.where(far, point, 0.0) / np.abs(point[far]).max()
    last = program.objective_row
    squares = program.squares.get(last)
    groups = [] if squares is None else [[i, j] for i, j in zip(squares.first, squares.second, strict=True) if i != j]
    alone = {*np.flatnonzero(program.cost), *program.nonlinear_columns.get(last, ())}
    groups += [[column] for column in sorted(alone | (set() if squares is None else set(squares.first)))]
    # A variable in an equation cannot move alone.
    tied = np.asarray(abs(program.matrix[:-1])[program.row_lower == program.row_upper].sum(axis=0)) > 0
    for group in groups:
        for signs in product((1.0, -1.0), repeat=len(group)) if (endless & ~tied)[group].all() else ():
            direction = np.zeros(len(point))
            direction[group] = signs
            yield direction
