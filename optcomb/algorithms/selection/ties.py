"""One answer among equally good ones, so that it does not depend on the solver."""

from collections.abc import Callable
from itertools import islice

import highspy
import numpy as np

from optcomb.algorithms.convex.least_absolute import least_absolute, tilted
from optcomb.algorithms.convex.refit import refit
from optcomb.algorithms.highs import load_linear, new_highs, run
from optcomb.algorithms.selection.goals import Optimum
from optcomb.algorithms.selection.neighbours import promising
from optcomb.checking.convex import Convex
from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.kernels.least_squares import most_even_optimum
from optcomb.problems.weights import WeightProblem, purchase_of

_MOST_SWAPS = 60


def split_duplicates(problem: WeightProblem, weights: Floats, as_good: Callable[[Floats], bool]) -> Floats:
    """Share weight equally among identical forecasts; if that costs more, give it to the first that will do."""
    for group in problem.sample.duplicates:
        total = weights[group].sum()
        held = [column for column in group if weights[column] != 0]
        for sharing in (group, held) if len(held) > 1 else (group, *([column] for column in group)):
            trial = weights.copy()
            trial[group] = 0.0
            trial[sharing] = total / len(sharing)
            if total != 0 and as_good(trial):
                weights = trial
                break
    return weights


def no_worse_than(problem: WeightProblem, weights: Floats, intercept: float = 0.0) -> Callable[[Floats], bool]:
    """A test from the data alone."""
    bar = problem.objective(weights, intercept)
    bar += problem.tolerance(bar, 1e-12)
    return lambda trial: problem.allows(trial) and problem.objective(trial, intercept) <= bar


def settle_purchase(problem: WeightProblem, weights: Floats, look_around: bool) -> tuple[Floats, bool | None]:
    """The weights to report, and False if another optimum was seen. Not seeing one proves nothing."""
    purchase, as_good = purchase_of(problem), no_worse_than(problem, weights)
    weights = split_duplicates(problem, weights, as_good)
    bought = purchase.bought(weights)
    if problem.loss.squared:
        usable = bought | ((purchase.prices == 0) & ~purchase.never_use & (purchase.bundle_of < 0))
        even, unique = most_even_optimum(problem.design[0], weights, *problem.bounds_for(usable))
        if not unique and as_good(even):
            return even, False
    elif problem.loss.linear and look_around and flat_linear_loss(problem, weights, as_good):
        return weights, False
    if _ties_by_duplicates(problem, weights, as_good):
        return weights, False
    if look_around and problem.loss.squared and _ties_by_swap(problem, weights, as_good):
        return weights, False
    return weights, None


def _ties_by_duplicates(problem: WeightProblem, weights: Floats, as_good: Callable[[Floats], bool]) -> bool:
    """Whether weight is shared among identical forecasts, or could move to one that is not bought."""
    bought = purchase_of(problem).bought(weights)
    groups = [group for group in problem.sample.duplicates if weights[group].any()]
    if any((weights[group] > 0).sum() > 1 for group in groups):
        return True
    for old, new in ((old, new) for group in groups for old in group for new in group):
        if bought[old] and not bought[new] and not clock.expired():
            trial = weights.copy()
            trial[[old, new]] = weights[[new, old]]
            if weights[old] > 1e-7 and as_good(trial):
                return True
    return False


def _ties_by_swap(problem: WeightProblem, weights: Floats, as_good: Callable[[Floats], bool]) -> bool:
    """Whether swapping one forecast for another, among the likeliest swaps, does as well."""
    purchase, goal = purchase_of(problem), Optimum(problem)
    count = purchase.bought(weights).sum()
    value = goal.value(purchase.spent_on(weights), problem.loss_of(weights))
    near = goal.corners_under(value * (1 + 1e-9) + goal.value(0.0, 1e4 * goal.noise))
    swaps = (bought for bought in promising(problem, weights, near, 0.0) if bought.sum() == count)
    others = (refit(problem, swapped) for swapped in islice(swaps, _MOST_SWAPS))
    return any(other is not None and np.abs(other - weights).max() > 1e-7 and as_good(other) for other in others)


def flat_linear_loss(problem: WeightProblem, weights: Floats, as_good: Callable[[Floats], bool]) -> bool:
    over, under = problem.loss.slopes(problem.sample.actual, problem.sample.importance)
    limits = (
        problem.bounds_for(problem.purchase.bought(weights)) if problem.purchase else (problem.lower, problem.upper)
    )
    ends = (least_absolute(problem, *limits, slopes) for slopes in tilted(over, under))
    return any(np.abs(end.weights - weights).max() > 1e-7 and as_good(end.weights) for end in ends)


def only_optimum(model: Convex, point: Floats, duals: Floats, reduced: Floats, columns: list[int]) -> bool | None:
    """For an LP or QP: whether these variables are the same in every optimum. `reduced` is zero where it is noise."""
    # Moves along which the objective is flat: none off a limit that has a price, and none of a squared variable.
    priced, held = np.abs(duals) > 1e-9 * np.abs(duals).max(initial=0.0), reduced != 0
    held[model.squares[0]] = held[model.squares[1]] = True
    values = model.matrix @ point
    rows = (
        np.where(priced, 0.0, side(limit - values, 0.0))
        for side, limit in ((np.minimum, model.row_lower), (np.maximum, model.row_upper))
    )
    equal = model.row_lower == model.row_upper
    low, high = (np.where(equal, 0.0, limit) for limit in rows)
    down, up = np.where(held, 0.0, model.lower - point), np.where(held, 0.0, model.upper - point)
    down[columns], up[columns] = down[columns].clip(min=-1.0), up[columns].clip(max=1.0)
    direction = np.zeros(len(point))
    direction[columns] = np.random.default_rng(0).normal(size=len(columns))
    for sign in (1, -1):
        engine = new_highs({"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10})
        load_linear(engine, sign * direction, (down, up), model.matrix, (low, high))
        run(engine, clock.left())
        if engine.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return None
        if np.abs(np.array(engine.getSolution().col_value)[columns]).max(initial=0.0) > 1e-6:
            return False
    return True
