"""auto's weights at every origin of a backtest, in time that is linear in the rows.

The folds shift with each new row, and their scores are of the fourth degree in the errors. So a long fold keeps the
sums of its rows' products up to that degree, and any weights are then scored without going through the rows again.
"""

from itertools import pairwise
from typing import Any

import numpy as np

from optcomb import progress
from optcomb.arrays import Floats, Ints
from optcomb.compiling import compiled, in_large_job, large_job
from optcomb.kernels.scores import add_scores
from optcomb.models.auto import validation
from optcomb.models.auto.validation import FOLDS, Evidence
from optcomb.tables.running import factors_at, oldest_that_counts
from optcomb.tables.sample import Sample

_GROUP, _GROUP_ROWS = 128, 2000
"""Origins that share each fold's middle, and the most rows that they may add."""
_FEW_ROWS, _CHEAPER = 2000, 12
"""Moments cost as much as going through so many rows, and one more for every so many products."""
_MOST_PRODUCTS = 1_000_000
_CACHED_ROWS = 500
_LARGE = 5000
"""From so many origins, the kernels save more time than loading them takes."""
_DEGREES = np.array([2, 2, 1, 1, 2, 4, 4, 4, 4, 4, 4])
"""In the errors, of a fold's sums: move·baseline, move², move, baseline and baseline²; then three for the scores'
squares, and three for their lagged products."""


class _Rows:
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


def _sums_of(baseline: Floats, moves: Floats, fourth: bool) -> Floats:
    """Over all rows but the first, which only the lagged products need."""
    own, moved, ones = baseline[..., 1:], moves[..., 1:], np.ones(moves.shape[-1] - 1)
    total = [np.vecdot(*pair) for pair in ((moved, own), (moved, moved), (moved, ones), (own, ones), (own, own))]
    if fourth:
        cross, size = moves * baseline, moves * moves
        now, before = (cross[..., 1:], size[..., 1:]), (cross[..., :-1], size[..., :-1])
        total += [np.vecdot(now[0], now[0]), 2 * np.vecdot(*now), np.vecdot(now[1], now[1]), *_powers(*now, *before)]
    return np.array(np.broadcast_arrays(*total))


class _Moments:
    """Sums over a range of rows that only moves forward. Each lagged product belongs to its later row."""

    def __init__(self, rows: _Rows, fourth: bool) -> None:
        self.rows, self.fourth, self.start, self.stop = rows, fourth, 0, 0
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
        return plain + ([signed @ products[1:], signed @ products[:-1]] if self.fourth else [])

    def move_to(self, start: int, stop: int) -> None:
        squares = len(self.most) + np.flatnonzero(self.rows.pairs[0] == self.rows.pairs[1])
        if start < self.stop:
            fading, change = self.rows.fading(self.stop - 1, stop - 1), ((self.stop, stop, 1), (self.start, start, -1))
            self.most = np.maximum(self.most, self.held[0][squares]) * fading**2
            for held, more, degree in zip(self.held, self._over(stop - 1, *change), (2, 1, 1, 2, 4, 4), strict=False):
                if fading < 1:
                    held *= fading**degree
                held += more
        # Once far larger rows have left, what remains has lost its digits.
        if start >= self.stop or (30 * self.held[0][squares] < self.most).any():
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


class _Fold:
    def __init__(self, rows: _Rows, fourth: bool, leaning_at: Floats) -> None:
        self.rows, self.fourth, self.leaning_at, self.moments = rows, fourth, leaning_at, _Moments(rows, fourth)

    def sums(self, fitted: Ints, starts: Ints, stops: Ints, ends: Ints) -> Floats:
        """By origin and candidate, for the leanings from so many `fitted` rows."""
        oldest = oldest_that_counts(self.rows.periods, ends.min() - 1, self.rows.discount)
        oldest = min(max(int(starts.min()), oldest), int(stops.max()))
        first, last, origins = max(int(starts.max()) + 1, oldest), int(stops.min()), (fitted, starts, stops, ends)
        if last - first < 50:
            return self._at_edge(oldest, int(stops.max()), *origins)
        distinct, which = np.unique(fitted, return_inverse=True)
        middle = self._in_middle(first, last, np.concatenate(self.leaning_at[distinct]))
        middle = middle.reshape(len(middle), len(distinct), -1)[:, which]
        middle *= self.rows.fading(last - 1, ends - 1)[:, None] ** _DEGREES[: len(middle), None, None]
        return middle + self._at_edge(oldest, first, *origins) + self._at_edge(last, int(stops.max()), *origins)

    def _in_middle(self, start: int, stop: int, leaning: Floats) -> Floats:
        """Over rows that are in this fold at every origin of the group."""
        count = leaning.shape[-1]
        if (count * (count + 3) // 2) ** (1 + self.fourth) <= min(
            _CHEAPER * (stop - start - _FEW_ROWS), _MOST_PRODUCTS
        ):
            self.moments.move_to(start, stop)
            return self.moments.sums(leaning)
        edges = pairwise([*range(start, stop, _CACHED_ROWS), stop])
        parts = (self.rows.faded(first, last, stop - 1) for first, last in edges)
        total = np.zeros((len(_DEGREES) if self.fourth else 5, len(leaning)))
        for baseline, apart in parts:
            if in_large_job():
                compiled(add_scores)(baseline, leaning @ apart.T, total)
            else:
                total += _sums_of(baseline, leaning @ apart.T, self.fourth)
        return total

    def _at_edge(self, start: int, stop: int, fitted: Ints, starts: Ints, stops: Ints, ends: Ints) -> Floats:
        rows = np.arange(start - 1, stop)[None]
        inside = ((rows >= starts[:, None]) & (rows < stops[:, None]))[:, None]
        baseline, moves = self.rows.seen(rows, ends, self.leaning_at[fitted])
        return _sums_of(baseline * inside, moves * inside, self.fourth)


def _evidence(rows: _Rows, folds: list[_Fold], ends: Ints, leaning_at: Floats) -> Evidence:
    edges = validation.fold_edges(ends)
    count, latest_from = (ends - edges[:, 0])[:, None], ends - validation.latest_rows(ends - edges[:, 0])
    sums, latest, borders = np.zeros((11, len(ends), 3)), np.zeros((5, len(ends), 3)), []
    for number in range(FOLDS):
        starts, stops = edges[:, number], edges[:, number + 1]
        sums += (own := folds[number].sums(starts, starts, stops, ends))
        if (latest_from <= starts).all():
            latest += own[:5]
        elif (latest_from < stops).any():
            latest += folds[FOLDS + number].sums(starts, np.clip(latest_from, starts, stops), stops, ends)
        baseline, moves = rows.seen(np.column_stack([starts, stops - 1]), ends, leaning_at[starts])
        borders.append([moves * baseline, moves * moves])
    cross, size, moved, total, squares = sums[:5]
    best = validation.best_share(cross, size)
    tried = best.clip(0.0, 1.0)
    scores = np.array([one + tried[..., None] * other for one, other in borders])
    plain, lagged = (own[0] + tried * (own[1] + tried * own[2]) for own in (sums[5:8], sums[8:]))
    lagged += (scores[1:, ..., 0] * scores[:-1, ..., 1]).sum(axis=0)
    mean = (cross + tried * size) / count
    lagged += mean * (scores[0, ..., 0] + scores[-1, ..., 1]) - (count + 1) * mean**2
    variance = (squares + best * cross) / count - ((total + best * moved) / count) ** 2
    return Evidence(squares, size, cross, latest[1], latest[0], plain - count * mean**2, lagged, variance)


def weights_as_rows_grow(sample: Sample, periods: Ints, ends: Ints, discount: float) -> Floats:
    """From the rows before each of the rising `ends`, of which the least must leave no fold empty."""
    needed = np.unique(validation.fold_edges(ends))
    leaning_at = np.zeros((needed[-1] + 1, 3, len(sample.names)))
    rows, blends = _Rows(sample, periods, discount), []
    folds = [_Fold(rows, fourth, leaning_at) for fourth in (True, False) for _ in range(FOLDS)]
    with large_job(len(ends) >= _LARGE), progress.doing("backtesting auto") as say:
        for some, factors in factors_at(sample.errors, periods, np.zeros_like(needed), needed, discount):
            leaning_at[needed[some]] = validation.leanings(factors)
            say(f"auto's candidates at row {needed[some][-1]:,} of {sample.rows:,}")
        first = 0
        while first < len(ends):
            last = min(first + _GROUP, int(np.searchsorted(ends, ends[first] + _GROUP_ROWS)))
            blends.append(validation.blend_from(_evidence(rows, folds, ends[first:last], leaning_at)))
            first = last
            say(f"auto at origin {first:,} of {len(ends):,}")
    return validation.blended(np.vstack(blends), leaning_at[ends])
