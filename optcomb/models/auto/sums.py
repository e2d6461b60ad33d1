"""The sums that judge a candidate on some rows, of up to the fourth degree in the errors."""

from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints

DEGREES = np.array([2, 2, 1, 1, 2, 4, 4, 4, 4, 4, 4])
"""In the errors, of a fold's sums: move·baseline, move², move, baseline and baseline²; then three for the scores'
squares, and three for their lagged products."""


class ValidationRows:
    """The errors in units of `unit`: the plain mean's as the baseline, and each forecast's apart from that."""

    def __init__(self, errors: Floats, periods: Ints, discount: float, unit: float) -> None:
        errors = errors.clip(-unit, unit) / unit  # Larger ones are in no fold, and would overflow.
        self.baseline = errors.mean(axis=1)
        self.apart = errors - self.baseline[:, None]
        self.periods, self.discount = periods, discount

    def fading(self, rows: Any, latest: Any) -> Floats:
        """What the discount leaves of these rows' errors, once the row `latest` is known."""
        return np.asarray(self.discount ** ((self.periods[latest] - self.periods[rows]).clip(min=0) / 2))

    def scored(self, start: int, stop: int, deviations: Floats) -> tuple[Floats, Floats]:
        """The baseline of these rows and the one before them; and the moves, by fit, candidate and row."""
        rows = slice(start - 1, stop)
        moves = deviations.reshape(-1, deviations.shape[-1]) @ self.apart[rows].T
        return self.baseline[rows], moves.reshape(*deviations.shape[:2], -1)

    def score_terms(self, rows: Ints, ends: Ints, deviations: Floats) -> tuple[Floats, Floats]:
        """move·baseline and move² in one row for each origin, by origin and candidate."""
        scale = self.fading(rows, ends - 1)[:, None]
        moves = np.vecdot(deviations, self.apart[rows, None]) * scale
        return moves * self.baseline[rows, None] * scale, moves * moves


def sums_of(baseline: Floats, moves: Floats, count: int) -> Floats:
    """The first two of the sums, or all. The first row serves only the lagged products."""
    base, move = baseline[..., 1:], moves[..., 1:]
    sums = [np.vecdot(move, base), np.vecdot(move, move)]
    if count > len(sums):
        ones = np.ones(move.shape[-1])  # A dot product is quicker than a sum.
        sums += [np.vecdot(move, ones), np.vecdot(base, ones), np.vecdot(base, base)]
        # A score is cross + share·size, so a sum of products of scores is a quadratic in the share that is tried.
        crosses, sizes = moves * baseline, moves * moves
        cross, size = crosses[..., 1:], sizes[..., 1:]
        cross_before, size_before = crosses[..., :-1], sizes[..., :-1]
        sums += [np.vecdot(cross, cross), 2 * np.vecdot(cross, size), np.vecdot(size, size)]
        mixed = np.vecdot(cross, size_before) + np.vecdot(size, cross_before)
        sums += [np.vecdot(cross, cross_before), mixed, np.vecdot(size, size_before)]
    return np.array(np.broadcast_arrays(*sums))
