"""Lower bounds on a convex loss of weights, from the data and any dual vector θ with a value for each row.

The bounds are written as the loss at given weights less what moving them could gain, which keeps their digits.
"""

import numpy as np

from optcomb.checking.tolerances import NOISE, REACH
from optcomb.core.arrays import Floats, column_norms


def most_gain(slopes: Floats, sizes: Floats, weights: Floats, limits: tuple[Floats, Floats] | None) -> float:
    """The most that slopes·w can fall as w moves within `limits` and keeps its sum; with None, as it moves freely.

    `sizes` is the size of the terms that make each slope.
    """
    if limits is None:
        return 0.0 if (np.abs(slopes) <= NOISE * sizes).all() else np.inf
    lower, upper = limits
    down, up = weights - lower, upper - weights
    down, up = np.minimum(down, up.sum()), np.minimum(up, down.sum())
    # Any multiplier of the sum gives a bound, and the best is one of the slopes: a row for each.
    reduced = slopes - slopes[:, None]
    slack = np.where(reduced > 0, down, up)
    # A forecast with far larger errors than the best one's can take only a small weight.
    usual = np.maximum(np.abs(weights), sizes.min() / np.where(sizes > 0, sizes, 1.0))
    faint = np.abs(reduced) <= 2 * NOISE * sizes
    slack = np.where(faint, np.where(np.isinf(slack), 0.0, np.minimum(slack, REACH * usual)), slack)
    return float((np.abs(reduced) * slack).sum(axis=1).min())


def squares_bound(
    matrix: Floats, residual: Floats, dual: Floats, weights: Floats, limits: tuple[Floats, Floats] | None
) -> float:
    """On ‖Aw − b‖², which is at least 2θ'(Aw − b) − ‖θ‖². `residual` is Aw − b at `weights`."""
    gain = most_gain(dual @ matrix, column_norms(matrix) * np.linalg.norm(dual), weights, limits)
    return max(float(2 * dual @ residual - dual @ dual - 2 * gain), 0.0)


def stacked_squares_bound(matrices: Floats, weights: Floats, free: bool) -> tuple[Floats, Floats]:
    """‖Aw‖² and its bound for each of a stack, with Σw = 1 and, unless `free`, w ≥ 0."""
    residuals = np.einsum("nkm,nm->nk", matrices, weights)
    slopes, value = np.einsum("nk,nkm->nm", residuals, matrices), np.einsum("nk,nk->n", residuals, residuals)
    if not free:
        return value, np.clip(2 * slopes.min(axis=1) - value, 0.0, value)
    flat = np.abs(slopes - value[:, None]) <= NOISE * column_norms(matrices) * np.sqrt(value)[:, None]
    return value, np.where(flat.all(axis=1), value, 0.0)


def absolute_bound(
    matrix: Floats,
    errors: Floats,
    dual: Floats,
    rates: tuple[Floats, Floats],
    weights: Floats,
    limits: tuple[Floats, Floats] | None,
) -> float:
    """On Σ over·e⁺ + under·e⁻, which is at least θ'e for −under ≤ θ ≤ over. `errors` is e at `weights`."""
    dual = np.clip(dual, -rates[1], rates[0])
    return max(float(dual @ errors) - most_gain(dual @ matrix, np.abs(dual) @ np.abs(matrix), weights, limits), 0.0)


def linear_loss(errors: Floats, rates: Floats) -> Floats:
    """Σ over·e⁺ + under·e⁻ for each of a stack."""
    return np.asarray(np.maximum(rates[:, 0] * errors, -rates[:, 1] * errors).sum(axis=1))


def stacked_absolute_bound(
    matrices: Floats, errors: Floats, duals: Floats, rates: Floats, limits: tuple[Floats, Floats] | None
) -> Floats:
    """`absolute_bound` for each of a stack. No limit may be negative."""
    duals = np.clip(duals, -rates[:, 1], rates[:, 0])
    slopes = np.einsum("nt,ntm->nm", duals, matrices)
    if limits is not None:
        low, high = (np.broadcast_to(side, slopes.shape) for side in limits)
        return least_along(slopes, low, high).clip(min=0.0)
    flat = np.abs(slopes) <= NOISE * np.einsum("nt,ntm->nm", np.abs(duals), np.abs(matrices))
    return np.asarray(np.where(flat.all(axis=1), np.einsum("nt,nt->n", duals, errors), 0.0).clip(min=0.0))


def least_along(slopes: Floats, low: Floats, high: Floats) -> Floats:
    """For each row, the least slopes·w over low ≤ w ≤ high and Σw = 1."""
    if not low.any() and ((high == 0) | (high >= 1)).all():
        return np.asarray(np.where(high > 0, slopes, np.inf).min(axis=1))
    order = np.argsort(slopes, axis=1)
    slack = np.take_along_axis(np.minimum(high, 1.0) - low, order, axis=1)
    taken = np.clip(1 - low.sum(axis=1, keepdims=True) - (slack.cumsum(axis=1) - slack), 0.0, slack)
    return np.asarray(np.vecdot(slopes, low) + np.vecdot(np.take_along_axis(slopes, order, axis=1), taken))
