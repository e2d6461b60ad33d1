"""The candidates, how they did on rows that they were not fitted on, and the blend that this justifies.

Everything takes stacks. On a validation row the baseline is the plain mean's error, and a move is what a candidate
would add to it.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.least_squares import simplex_weights
from optcomb.models.base.formula import inverse_shares
from optcomb.tables.sample import Sample

CANDIDATES = ("bates_granger", "sharpened bates_granger", "nerls")
LEAST_ROWS = 8
FOLDS = 10
_CAUTION = 1.0
"""Standard errors taken off each candidate's estimated best share."""


class Evidence(NamedTuple):
    """Sums over the validation rows, by candidate along the last axis."""

    baseline: Floats
    size: Floats
    """The squares of the baseline and of the move."""
    cross: Floats
    latest_size: Floats
    latest_cross: Floats
    spread: Floats
    lagged: Floats
    """Of the centred scores, move·(baseline + `tried`·move): their squares, and products with the row before."""
    variance: Floats
    """Of the error at the best share."""


def deviations(factor: Floats) -> Floats:
    """Each candidate's deviation from equal weights, for any matrix with the errors' sums of squares and products."""
    products = factor.mT @ factor
    squares = np.einsum("...ii->...i", products)
    # Rounding decides which of two identical forecasts NNLS takes, so the first gets their weight.
    alike = squares[..., None] + squares[..., None, :] - 2 * products <= 1e-14 * squares[..., None]
    inverse, first = inverse_shares(squares), alike.argmax(axis=-1)[..., None] == np.arange(factor.shape[-1])
    least_squares = np.einsum("...i,...ij->...j", simplex_weights(factor), first)
    sharpened = inverse**3 / (inverse**3).sum(axis=-1, keepdims=True)
    fitted = np.where(np.isnan(least_squares), inverse, least_squares)
    return np.asarray(np.stack([inverse, sharpened, fitted], axis=-2) - 1 / factor.shape[-1])


def deviations_of(sample: Sample) -> Floats:
    short = sample.rows <= 4 * len(sample.names)  # Then factoring costs more than it saves.
    return deviations(sample.weighted(sample.errors) if short else sample.factor)


def fold_edges(rows: Any) -> Ints:
    """Along a new last axis. Neighbours may be equal."""
    return np.linspace(np.maximum(rows // 4, 3), rows, FOLDS + 1, axis=-1).round().astype(np.int64)


def latest_rows(held_out: Any) -> Any:
    return np.maximum(held_out // 4, 4)


def best_share(cross: Floats, size: Floats) -> Floats:
    return np.asarray(-cross / np.where(size > 0, size, np.inf))


def validated(sample: Sample) -> tuple[Floats, Floats]:
    """The baseline and the moves, with the rows along the last axis, in a unit in which their fourth powers fit."""
    edges = np.unique(fold_edges(sample.rows)).tolist()
    errors = np.swapaxes(sample.errors, -1, -2)
    folds = [deviations_of(sample.alone(slice(start))) @ errors[..., start:stop] for start, stop in pairwise(edges)]
    scale = 1.0 if sample.importance is None else np.sqrt(sample.importance[..., None, edges[0] :])
    both = np.concatenate([errors[..., edges[0] :].mean(axis=-2, keepdims=True), np.concatenate(folds, -1)], -2) * scale
    both *= np.ldexp(1.0, -np.frexp(np.abs(both).max(axis=(-2, -1), keepdims=True))[1].clip(-1000))
    return both[..., :1, :], both[..., 1:, :]


def evidence_of(baseline: Floats, moves: Floats) -> Evidence:
    latest = slice(-int(latest_rows(moves.shape[-1])), None)
    size, cross = np.vecdot(moves, moves), np.vecdot(baseline, moves)
    best = best_share(cross, size)[..., None]
    scores = moves * (baseline + best.clip(0.0, 1.0) * moves)
    scores -= scores.mean(axis=-1, keepdims=True)
    return Evidence(
        np.vecdot(baseline, baseline),
        size,
        cross,
        np.vecdot(moves[..., latest], moves[..., latest]),
        np.vecdot(baseline[..., latest], moves[..., latest]),
        np.vecdot(scores, scores),
        np.vecdot(scores[..., 1:], scores[..., :-1]),
        np.var(baseline + best * moves, axis=-1),
    )


def blend_from(evidence: Evidence) -> Floats:
    """How far to move from the mean toward each candidate."""
    size = np.where(evidence.size > 1e-20 * evidence.baseline, evidence.size, np.nan)
    # Errors that persist from row to row are less evidence than their number suggests.
    persistence = np.clip(evidence.lagged / np.where(evidence.spread > 0, evidence.spread, np.inf), 0.0, 0.8)
    # With one dominant row the robust variance is near zero, so the ordinary one is a floor.
    variance = (
        np.maximum(evidence.spread, size * evidence.variance).clip(min=0.0) * (1 + persistence) / (1 - persistence)
    )
    cautious = (-evidence.cross - _CAUTION * np.sqrt(variance)) / size
    # Skills change, so never go so far that the latest quarter of the rows would have lost to the mean.
    shares = np.clip(np.minimum(cautious, 2 * best_share(evidence.latest_cross, evidence.latest_size)), 0.0, 1.0)
    shares, gains = np.nan_to_num(shares), np.nan_to_num(size * shares * (2 * cautious - shares))
    # Candidates that did about equally well are averaged, since picking one would chase noise.
    most = gains.max(axis=-1, keepdims=True)
    trust = (gains / np.where(most > 0, most, np.inf)) ** 2
    return np.asarray(shares * trust / np.maximum(trust.sum(axis=-1, keepdims=True), 1.0))


def blended(blend: Floats, by_candidate: Floats) -> Floats:
    """The weights, from each candidate's share and its deviation from equal weights."""
    return np.asarray(np.maximum(1 / by_candidate.shape[-1] + np.einsum("...c,...cm->...m", blend, by_candidate), 0.0))
