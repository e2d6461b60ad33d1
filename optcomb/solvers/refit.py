"""The best weights for a given choice of forecasts: exact for convex losses, a local search for the rest."""

import time
from itertools import combinations

import numpy as np

from optcomb.arrays import Floats, Mask
from optcomb.least_squares import bounded_weights, onto_bounds
from optcomb.models.weighting import Weighting, can_sum_to_one
from optcomb.solvers.least_absolute import least_absolute

_GRID = np.linspace(0, 1, 13)


def refit(problem: Weighting, bought: Mask, start: Floats | None = None, deadline: float = np.inf) -> Floats | None:
    """None if the bounds on these forecasts cannot sum to one."""
    lower, upper = problem.bounds_for(bought)
    if not can_sum_to_one(lower, upper):
        return None
    weights = np.zeros(len(bought))
    if problem.loss.squared:
        weights[bought] = bounded_weights(problem.design[0][:, bought], lower[bought], upper[bought])
        return np.where(weights < 1e-13, 0.0, weights)
    if problem.loss.linear and (exact := least_absolute(problem, lower, upper)):
        return exact[0]
    weights = tidy_weights(weights if start is None else start, lower, upper)
    if problem.loss.rule == "smape":
        weights = _descend_by_tangents(problem, weights, lower, upper, deadline)
    return _exchange(problem, weights, lower, upper, deadline)


def tidy_weights(weights: Floats, lower: Floats, upper: Floats, noise: float = 1e-9) -> Floats:
    """Feasible weights near these, with those within a solver's noise of a bound put on it."""
    near = onto_bounds(weights, lower, upper)
    low, high = near < lower + noise, near > upper - noise
    pinned = np.where(high & ~low, upper, lower), np.where(low, lower, upper)
    return onto_bounds(near, *pinned) if can_sum_to_one(*pinned) else near


def _descend_by_tangents(problem: Weighting, weights: Floats, lower: Floats, upper: Floats, deadline: float) -> Floats:
    """sMAPE's optima lie at kinks, which an LP on its tangents finds exactly."""
    sample = problem.sample
    importance = np.ones(sample.rows) if sample.importance is None else sample.importance
    best = problem.loss_of(weights)
    for _ in range(20):
        errors = problem.errors(weights)
        sizes = [
            np.abs(sample.actual + side) + np.abs(sample.actual) for side in (errors.clip(min=0), errors.clip(max=0))
        ]
        over, under = (importance * np.abs(sample.actual) / np.where(size > 0, size, 1.0) ** 2 for size in sizes)
        found = least_absolute(problem, lower, upper, (over, under)) if time.monotonic() < deadline else None
        if found is None or (loss := problem.loss_of(found[0])) >= best:
            break
        weights, best = found[0], loss
    return weights


def _exchange(problem: Weighting, weights: Floats, lower: Floats, upper: Floats, deadline: float) -> Floats:
    """Move weight between pairs, by a zooming grid search that needs no derivative."""
    sample, best = problem.sample, problem.loss_of(weights)
    weights = weights.copy()
    for _ in range(8):
        before = best
        for giver, taker in combinations(np.flatnonzero(upper > lower).tolist(), 2):
            if time.monotonic() > deadline:
                return weights
            low = max(lower[taker] - weights[taker], weights[giver] - upper[giver])
            high = min(weights[giver] - lower[giver], upper[taker] - weights[taker])
            if high - low < 1e-12:
                continue
            errors, direction = problem.errors(weights), sample.errors[:, taker] - sample.errors[:, giver]
            move, span = 0.0, (low, high)
            for zoom in range(10):
                moves = span[0] + (span[1] - span[0]) * _GRID
                losses = problem.loss(errors + moves[:, None] * direction, sample.actual, sample.importance)
                if losses.min() < best - 1e-13 * abs(best):
                    move, best = float(moves[losses.argmin()]), float(losses.min())
                elif zoom >= 2 and move == 0:
                    break
                span = max(move - (moves[1] - moves[0]), low), min(move + (moves[1] - moves[0]), high)
            weights[giver] -= move
            weights[taker] += move
            weights = np.where(weights < lower + 1e-13, lower, weights)
        if not best < before - 1e-7 * abs(before):
            break
    return weights
