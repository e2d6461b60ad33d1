"""One answer among equally good ones, so that it does not depend on the solver."""

from collections.abc import Callable

import numpy as np

from optcomb.arrays import Floats
from optcomb.least_squares import most_even_optimum
from optcomb.models.cost import purchase_of
from optcomb.models.weighting import SLACK, Weighting
from optcomb.solvers.least_absolute import least_absolute
from optcomb.solvers.refit import refit


def split_duplicates(problem: Weighting, weights: Floats, as_good: Callable[[Floats], bool]) -> Floats:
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


def no_worse_than(problem: Weighting, weights: Floats, intercept: float = 0.0) -> Callable[[Floats], bool]:
    """A test from the data alone."""
    bar = problem.objective(weights, intercept)
    bar += 1e-11 * abs(bar) + 1e-14 * problem.objective_scale
    return lambda trial: problem.violation(trial) <= SLACK and problem.objective(trial, intercept) <= bar


def settle_purchase(problem: Weighting, weights: Floats, look_around: bool) -> tuple[Floats, bool | None]:
    """The weights to report, and False if another optimum was seen. Not seeing one proves nothing."""
    purchase, as_good = purchase_of(problem), no_worse_than(problem, weights)
    weights = split_duplicates(problem, weights, as_good)
    bought = purchase.bought(weights)
    if problem.loss.squared:
        usable = bought | ((purchase.prices == 0) & ~purchase.never_use & (purchase.bundle_of < 0))
        even, unique = most_even_optimum(problem.design[0], weights, *problem.bounds_for(usable))
        if not unique and as_good(even):
            return even, False
    elif problem.loss.linear and look_around and _flat_linear_loss(problem, weights, as_good):
        return weights, False
    twins = [group for group in problem.sample.duplicates if weights[group].any()]
    if any((weights[group] > 0).sum() > 1 for group in twins):
        return weights, False
    swaps = [(old, new) for group in twins for old in group for new in group]
    if look_around and problem.loss.squared:
        swaps = [(old, new) for old in np.flatnonzero(bought).tolist() for new in range(len(bought))]
    for old, new in swaps:
        if bought[old] and not bought[new]:
            swapped, start = bought.copy(), weights.copy()
            swapped[[old, new]], start[[old, new]] = (False, True), weights[[new, old]]
            trial = start if any(old in group and new in group for group in twins) else refit(problem, swapped)
            if trial is not None and np.abs(trial - weights).max() > 1e-7 and as_good(trial):
                return weights, False
    return weights, None


def _flat_linear_loss(problem: Weighting, weights: Floats, as_good: Callable[[Floats], bool]) -> bool:
    """Tilting the slopes a little either way moves the optimum to the ends of a flat stretch."""
    over, under = problem.loss.slopes(problem.sample.actual, problem.sample.importance)
    tilt = 1e-5 * np.random.default_rng(0).uniform(-1, 1, len(over))
    limits = problem.bounds_for(purchase_of(problem).bought(weights))
    ends = (least_absolute(problem, *limits, (over * (1 + side), under * (1 - side))) for side in (tilt, -tilt))
    return any(end is not None and np.abs(end[0] - weights).max() > 1e-7 and as_good(end[0]) for end in ends)
