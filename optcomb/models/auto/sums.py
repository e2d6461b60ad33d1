"""The sums that judge a candidate on some rows, of up to the fourth degree in the errors."""

from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.tables.sample import Sample

DEGREES = np.array([2, 2, 1, 1, 2, 4, 4, 4, 4, 4, 4])
"""In the errors, of a fold's sums: move·baseline, move², move, baseline and baseline²; then three for the scores'
squares, and three for their lagged products."""


class ValidationRows:
    def __init__(self, sample: Sample, periods: Ints, discount: float, unit: float) -> None:
        errors = sample.errors.clip(-unit, unit) / unit  # Larger ones are in no fold, and would overflow.
        self.baseline = errors.mean(axis=1)
        self.apart, self.periods, self.discount = errors - self.baseline[:, None], periods, discount

    def fading(self, rows: Any, latest: Any) -> Floats:
        """What the discount leaves of these rows' errors, once the row `latest` is known."""
        return np.asarray(self.discount ** ((self.periods[latest] - self.periods[rows]).clip(min=0) / 2))

    def faded(self, start: int, stop: int, latest: int) -> tuple[Floats, Floats]:
        """Of these rows and the one before them."""
        rows = slice(start - 1, stop)
        if self.discount == 1:
            return self.baseline[rows], self.apart[rows]
        scale = self.fading(rows, latest)
        return self.baseline[rows] * scale, self.apart[rows] * scale[:, None]

    def seen(self, rows: Ints, ends: Ints, leaning: Floats) -> tuple[Floats, Floats]:
        """Baseline and moves by origin, candidate and row. `rows` has a line for each origin, or one for all."""
        rows = rows.clip(0, len(self.baseline) - 1)
        baseline, moves = self.baseline[rows][:, None], leaning @ np.swapaxes(self.apart[rows], 1, 2)
        if self.discount == 1:
            return baseline, moves
        scale = self.fading(rows, ends[:, None] - 1)[:, None]
        return baseline * scale, moves * scale


def _powers(cross: Floats, size: Floats, cross_before: Floats, size_before: Floats) -> list[Floats]:
    """The sum of score·score′ is a polynomial in the share that is tried. These are its three coefficients."""
    mixed = np.vecdot(cross, size_before) + np.vecdot(size, cross_before)
    return [np.vecdot(cross, cross_before), mixed, np.vecdot(size, size_before)]


def sums_of(baseline: Floats, moves: Floats, fourth: bool) -> Floats:
    """Over all rows but the first, which only the lagged products need."""
    own, moved, ones = baseline[..., 1:], moves[..., 1:], np.ones(moves.shape[-1] - 1)
    total = [np.vecdot(*pair) for pair in ((moved, own), (moved, moved), (moved, ones), (own, ones), (own, own))]
    if fourth:
        cross, size = moves * baseline, moves * moves
        now, before = (cross[..., 1:], size[..., 1:]), (cross[..., :-1], size[..., :-1])
        total += [np.vecdot(now[0], now[0]), 2 * np.vecdot(*now), np.vecdot(now[1], now[1]), *_powers(*now, *before)]
    return np.array(np.broadcast_arrays(*total))
