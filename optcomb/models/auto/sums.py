"""The sums that judge a candidate on some rows, of up to the fourth degree in the errors.

A long stretch of rows keeps the sums of their products up to that degree, and any weights are then scored without going
through the rows again.
"""

from typing import Any

import numpy as np

from optcomb.arrays import Floats, Ints
from optcomb.tables.sample import Sample

DEGREES = np.array([2, 2, 1, 1, 2, 4, 4, 4, 4, 4, 4])
"""In the errors, of a fold's sums: move·baseline, move², move, baseline and baseline²; then three for the scores'
squares, and three for their lagged products."""


class Rows:
    def __init__(self, sample: Sample, periods: Ints, discount: float) -> None:
        errors = sample.errors / (np.abs(sample.errors).max() or 1.0)
        self.baseline = errors.mean(axis=1)
        self.apart, self.periods, self.discount = errors - self.baseline[:, None], periods, discount
        self.pairs = np.triu_indices(errors.shape[1])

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

    def products(self, baseline: Floats, apart: Floats) -> Floats:
        """With `probes`, these give move·baseline and move² of each row."""
        return np.hstack([apart * baseline[:, None], apart[:, self.pairs[0]] * apart[:, self.pairs[1]]])

    def probes(self, leaning: Floats) -> Floats:
        twice = np.where(self.pairs[0] == self.pairs[1], 1.0, 2.0)
        return np.asarray(leaning[..., self.pairs[0]] * leaning[..., self.pairs[1]] * twice)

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


class Moments:
    """Sums over a range of rows that only moves forward. Each lagged product belongs to its later row."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.start, self.stop = rows, 0, 0
        self.most = np.zeros(len(rows.apart[0]))
        self.held: list[Floats] = []

    def _over(self, latest: int, *spans: tuple[int, int, float]) -> list[Floats]:
        """Each span has a start, a stop and a sign."""
        parts = [self.rows.faded(start, stop, latest) for start, stop, _ in spans]
        baseline, apart = (np.concatenate(own) for own in zip(*parts, strict=True))
        signs = np.concatenate([np.append(0.0, np.full(stop - start, sign)) for start, stop, sign in spans])
        products = self.rows.products(baseline, apart)
        plain = [signs @ products, signs @ apart, np.array(signs @ baseline), np.array(signs @ baseline**2)]
        signed = (products[1:] * signs[1:, None]).T
        return [*plain, signed @ products[1:], signed @ products[:-1]]

    def move_to(self, start: int, stop: int) -> None:
        squares = len(self.most) + np.flatnonzero(self.rows.pairs[0] == self.rows.pairs[1])
        if overlaps := self.start <= start < self.stop <= stop:
            fading, change = self.rows.fading(self.stop - 1, stop - 1), ((self.stop, stop, 1), (self.start, start, -1))
            self.most = np.maximum(self.most, self.held[0][squares]) * fading**2
            for held, more, degree in zip(self.held, self._over(stop - 1, *change), (2, 1, 1, 2, 4, 4), strict=False):
                if fading < 1:
                    held *= fading**degree
                held += more
        # Once far larger rows have left, what remains has lost its digits.
        if not overlaps or (30 * self.held[0][squares] < self.most).any():
            self.held, self.most = self._over(stop - 1, (start, stop, 1)), np.zeros(len(self.most))
        self.start, self.stop = start, stop

    def sums(self, leaning: Floats) -> Floats:
        probes, count, (second, moved, *own) = self.rows.probes(leaning), leaning.shape[-1], self.held[:4]
        total = [leaning @ second[:count], probes @ second[count:], leaning @ moved, *own]
        for held in self.held[4:]:
            mixed = leaning @ (held[:count, count:] + held[count:, :count].T)
            total += [np.vecdot(leaning @ held[:count, :count], leaning), np.vecdot(mixed, probes)]
            total.append(np.vecdot(probes @ held[count:, count:], probes))
        return np.array(np.broadcast_arrays(*total))
