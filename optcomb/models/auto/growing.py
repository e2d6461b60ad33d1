"""auto's weights at every origin of a backtest, in time that is linear in the rows.

The folds shift with each new row, and their scores are of the fourth degree in the errors. So each fold keeps the sums
of its rows' products up to that degree, and any weights are then scored without going through the rows again.
"""

import numpy as np

from optcomb import progress
from optcomb.arrays import Floats, Ints
from optcomb.models.auto import validation
from optcomb.models.auto.validation import FOLDS, Evidence
from optcomb.models.base.origins import factors_at
from optcomb.tables.sample import Sample

_GROUP = 48
"""Origins that share each fold's middle."""
_CHEAPER = 200
"""A row that is gone through costs about as much as so many products."""
_MOST_PRODUCTS = 1_000_000
_FADED = 1e-40


class _Rows:
    def __init__(self, sample: Sample, periods: Ints, discount: float) -> None:
        errors = sample.errors / (np.abs(sample.errors).max() or 1.0)
        self.baseline = errors.mean(axis=1)
        self.apart, self.periods, self.discount = errors - self.baseline[:, None], periods, discount
        self.pairs = np.triu_indices(errors.shape[1])

    def products(self, start: int, stop: int) -> Floats:
        """With `probes`, these give move·baseline and move² of each row."""
        apart = self.apart[start:stop]
        return np.hstack([apart * self.baseline[start:stop, None], apart[:, self.pairs[0]] * apart[:, self.pairs[1]]])

    def probes(self, leaning: Floats) -> Floats:
        twice = np.where(self.pairs[0] == self.pairs[1], 1.0, 2.0)
        return np.asarray(leaning[..., self.pairs[0]] * leaning[..., self.pairs[1]] * twice)

    def seen(self, rows: Ints, ends: Ints, leaning: Floats) -> tuple[Floats, Floats]:
        """Baseline and moves by origin, candidate and row. `rows` has a line for each origin, or one for all."""
        rows = rows.clip(0, len(self.baseline) - 1)
        baseline, moves = self.baseline[rows][:, None], leaning @ np.swapaxes(self.apart[rows], 1, 2)
        if self.discount == 1:
            return baseline, moves
        scale = self.discount ** ((self.periods[ends - 1, None] - self.periods[rows]).clip(min=0) / 2)[:, None]
        return baseline * scale, moves * scale


def _powers(cross: Floats, size: Floats, cross_before: Floats, size_before: Floats) -> list[Floats]:
    """The sum of score·score′ is a polynomial in the share that is tried. These are its three coefficients."""
    mixed = np.vecdot(cross, size_before) + np.vecdot(size, cross_before)
    return [np.vecdot(cross, cross_before), mixed, np.vecdot(size, size_before)]


class _Fold:
    """Sums over a range of rows that only moves forward. Each lagged product belongs to its later row."""

    def __init__(self, rows: _Rows, fourth: bool) -> None:
        self.rows, self.fourth, self.start, self.stop = rows, fourth, 0, 0
        self.most = np.zeros(len(rows.apart[0]))
        self.moments: list[Floats] = []

    def _moments(self, start: int, stop: int) -> list[Floats]:
        products, baseline = self.rows.products(start - 1, stop), self.rows.baseline[start:stop]
        plain = [products[1:].sum(axis=0), self.rows.apart[start:stop].sum(axis=0)]
        plain.append(np.array([baseline.sum(), baseline @ baseline]))
        return plain + ([products[1:].T @ products[1:], products[1:].T @ products[:-1]] if self.fourth else [])

    def _move_to(self, start: int, stop: int) -> None:
        squares = len(self.most) + np.flatnonzero(self.rows.pairs[0] == self.rows.pairs[1])
        if start < self.stop:
            come, gone = self._moments(self.stop, stop), self._moments(self.start, start)
            self.most = np.maximum(self.most, (self.moments[0] + come[0])[squares])
            self.moments = [held + new - old for held, new, old in zip(self.moments, come, gone, strict=True)]
        # Once far larger rows have left, what remains has lost its digits.
        if start >= self.stop or (30 * self.moments[0][squares] < self.most).any():
            self.moments, self.most = self._moments(start, stop), np.zeros(len(self.most))
        self.start, self.stop = start, stop

    def sums(self, starts: Ints, stops: Ints, ends: Ints, leaning: Floats) -> Floats:
        """Σ move·baseline, move², move, baseline and baseline²; then the scores' squares, and their lagged products."""
        first, last, count = int(starts.max()) + 1, int(stops.min()), leaning.shape[-1]
        products = (count * (count + 3) // 2) ** (2 if self.fourth else 1)
        if self.rows.discount < 1 or products > min(_CHEAPER * (last - first), _MOST_PRODUCTS):
            return self._by_rows(int(starts.min()), int(stops.max()), starts, stops, ends, leaning)
        self._move_to(first, last)
        total = self._by_rows(int(starts.min()), first, starts, stops, ends, leaning)
        total += self._by_rows(last, int(stops.max()), starts, stops, ends, leaning)
        probes, (second, moved, own) = self.rows.probes(leaning), self.moments[:3]
        total[:3] += [leaning @ second[:count], probes @ second[count:], leaning @ moved]
        total[3:5] += own[:, None, None]
        for place, moments in zip((5, 8), self.moments[3:], strict=False):
            by_cross, by_size = np.tensordot(leaning, moments[:count], 1), np.tensordot(probes, moments[count:], 1)
            total[place] += np.vecdot(by_cross[..., :count], leaning)
            total[place + 1] += np.vecdot(by_cross[..., count:], probes) + np.vecdot(by_size[..., :count], leaning)
            total[place + 2] += np.vecdot(by_size[..., count:], probes)
        return total

    def _by_rows(self, start: int, stop: int, starts: Ints, stops: Ints, ends: Ints, leaning: Floats) -> Floats:
        periods, discount = self.rows.periods, self.rows.discount
        if discount < 1:
            oldest = periods[ends.min() - 1] - np.log(_FADED) / np.log(discount)
            start = min(max(start, int(np.searchsorted(periods, oldest))), stop)
        rows = np.arange(start - 1, stop)[None]
        inside = ((rows >= starts[:, None]) & (rows < stops[:, None]))[:, None]
        baseline, moves = (part * inside for part in self.rows.seen(rows, ends, leaning))
        cross, size = moves * baseline, moves * moves
        total = [part[..., 1:].sum(axis=-1) for part in (cross, size, moves, baseline, baseline**2)]
        if self.fourth:
            now, before = (cross[..., 1:], size[..., 1:]), (cross[..., :-1], size[..., :-1])
            total += _powers(*now, *now) + _powers(*now, *before)
        return np.array(np.broadcast_arrays(*total))


def _evidence(rows: _Rows, folds: list[_Fold], ends: Ints, leaning_at: Floats) -> Evidence:
    edges = validation.fold_edges(ends)
    count, latest_from = (ends - edges[:, 0])[:, None], ends - validation.latest_rows(ends - edges[:, 0])
    sums, latest, borders = np.zeros((11, len(ends), 3)), np.zeros((5, len(ends), 3)), []
    for number in range(FOLDS):
        starts, stops = edges[:, number], edges[:, number + 1]
        leaning = leaning_at[starts]
        sums += (own := folds[number].sums(starts, stops, ends, leaning))
        if (latest_from <= starts).all():
            latest += own[:5]
        elif (latest_from < stops).any():
            latest += folds[FOLDS + number].sums(np.clip(latest_from, starts, stops), stops, ends, leaning)
        baseline, moves = rows.seen(np.column_stack([starts, stops - 1]), ends, leaning)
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
    for some, factors in factors_at(sample, periods, np.zeros_like(needed), needed, discount):
        leaning_at[needed[some]] = validation.leanings(factors)
    rows, blends = _Rows(sample, periods, discount), []
    folds = [_Fold(rows, fourth) for fourth in (True, False) for _ in range(FOLDS)]
    with progress.doing("backtesting auto") as say:
        for first in range(0, len(ends), _GROUP):
            blends.append(validation.blend_from(_evidence(rows, folds, ends[first : first + _GROUP], leaning_at)))
            say(f"auto at origin {first:,} of {len(ends):,}")
    return validation.blended(np.vstack(blends), leaning_at[ends])
