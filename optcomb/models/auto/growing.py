"""auto's weights at every origin of a backtest, in time that is linear in the rows.

The folds shift with each new row, and their scores are of the fourth degree in the errors. One fit serves a different
fold at each of many origins, so the work goes fit by fit. A long stretch of rows keeps the sums of their products up to
that degree, and any weights are then scored without going through the rows again.
"""

from collections import defaultdict
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from optcomb import progress
from optcomb.arrays import Floats, Ints
from optcomb.compiling import compiled, in_large_job, large_job
from optcomb.kernels.scores import add_scores
from optcomb.models.auto import validation
from optcomb.models.auto.validation import Evidence
from optcomb.tables.running import factors_at, oldest_that_counts
from optcomb.tables.sample import Sample

_GROUP, _GROUP_ROWS = 96, 2000
"""Fits that share one pass over the rows, and the most rows by which they may differ."""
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

    def __init__(self, rows: _Rows) -> None:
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


class _Spans(NamedTuple):
    """One fold's rows at each of some origins, and how many rows its leanings were fitted on."""

    fitted: Ints
    starts: Ints
    stops: Ints
    ends: Ints
    sums: Floats
    """To be filled in, by origin and candidate."""

    def fitted_on(self, fits: Ints) -> "_Spans":
        some = slice(*np.searchsorted(self.fitted, [fits[0], fits[-1] + 1]))
        return _Spans(self.fitted[some], self.starts[some], self.stops[some], self.ends[some], self.sums[:, some])


class _Scorer:
    """A fold's middle is the rows that are in it at each of a group's origins, and its edges are the others."""

    def __init__(self, rows: _Rows, leaning_at: Floats) -> None:
        self.rows, self.leaning_at = rows, leaning_at
        self.moments: defaultdict[int, _Moments] = defaultdict(lambda: _Moments(rows))

    def score(self, fits: Ints, folds: list[_Spans]) -> None:
        """For the origins whose leanings are from these fits. Their rows differ mostly in how far they go."""
        some = {number: own for number, fold in enumerate(folds) if len((own := fold.fitted_on(fits)).ends)}
        marks = {number: self._marks(fold) for number, fold in some.items()}
        middles = {number: (own[1], own[2]) for number, own in marks.items() if len(own) > 2}
        places = {number: np.searchsorted(fits, some[number].fitted) for number in middles}
        cuts = sorted({row for middle in middles.values() for row in middle})
        for number, rows in marks.items():
            for start, stop in zip(rows[::2], rows[1::2], strict=True):
                self._add_edge(some[number], start, stop)
        pieces = self._pieces(self.leaning_at[fits], cuts, middles, places)
        fading, powers = self.rows.fading, _DEGREES[:, None, None]
        for number, (first, last) in middles.items():
            part, fold = slice(cuts.index(first), cuts.index(last)), some[number]
            if self.rows.discount == 1:
                total = pieces[part].sum(axis=0).take(places[number], axis=1)
            else:
                faded = fading(np.array(cuts[1:])[part] - 1, last - 1)[:, None, None, None] ** powers
                total = (faded * pieces[part]).sum(axis=0).take(places[number], axis=1)
                total *= fading(last - 1, fold.ends - 1)[:, None] ** powers
            fold.sums[:] += total[: len(fold.sums)]

    def _marks(self, fold: _Spans) -> list[int]:
        """Where its edges start and stop. It has one edge if it is too short for a middle."""
        oldest = oldest_that_counts(self.rows.periods, fold.ends[0] - 1, self.rows.discount)
        oldest = min(max(int(fold.starts.min()), oldest), stop := int(fold.stops.max()))
        first, last = max(int(fold.starts.max()) + 1, oldest), int(fold.stops.min())
        return [oldest, stop] if last - first < 50 else [oldest, first, last, stop]

    def _add_edge(self, fold: _Spans, start: int, stop: int) -> None:
        rows = np.arange(start - 1, stop)[None]
        inside = ((rows >= fold.starts[:, None]) & (rows < fold.stops[:, None]))[:, None]
        baseline, moves = self.rows.seen(rows, fold.ends, self.leaning_at[fold.fitted])
        fold.sums[:] += _sums_of(baseline * inside, moves * inside, len(fold.sums) > 5)

    def _pieces(
        self, leanings: Floats, cuts: list[int], middles: dict[int, tuple[int, int]], places: dict[int, Ints]
    ) -> Floats:
        """The sums from each cut to the next, for the leanings of the folds that hold those rows."""
        pieces = np.zeros((len(cuts), len(_DEGREES), len(leanings), 3))
        for piece, (start, stop) in zip(pieces, pairwise(cuts), strict=False):
            if holders := sorted((last, own) for own, (first, last) in middles.items() if first <= start < last):
                used = np.flatnonzero(np.bincount(np.concatenate([places[number] for _, number in holders])))
                found = self._in_middle(start, stop, np.concatenate(leanings[used]), holders[0][1])
                piece[:, used] = found.reshape(len(piece), -1, 3)
        return pieces

    def _in_middle(self, start: int, stop: int, leaning: Floats, owner: int) -> Floats:
        count = leaning.shape[-1]
        if (count * (count + 3) // 2) ** 2 <= min(_CHEAPER * (stop - start - _FEW_ROWS), _MOST_PRODUCTS):
            self.moments[owner].move_to(start, stop)
            return self.moments[owner].sums(leaning)
        edges = pairwise([*range(start, stop, _CACHED_ROWS), stop])
        total = np.zeros((len(_DEGREES), len(leaning)))
        for baseline, apart in (self.rows.faded(first, last, stop - 1) for first, last in edges):
            if in_large_job():
                compiled(add_scores)(baseline, leaning @ apart.T, total)
            else:
                total += _sums_of(baseline, leaning @ apart.T, True)
        return total


def _evidence(rows: _Rows, ends: Ints, leaning_at: Floats, sums: Floats, latest: Floats) -> Evidence:
    edges, borders = validation.fold_edges(ends), []
    count = (ends - edges[:, 0])[:, None]
    for starts, stops in pairwise(edges.T):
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
    edges = validation.fold_edges(ends)
    needed, fitted = (np.flatnonzero(np.bincount(own.ravel())) for own in (edges, edges[:, :-1]))
    leaning_at = np.zeros((needed[-1] + 1, 3, len(sample.names)))
    rows, folds = _Rows(sample, periods, discount), []
    (early, late), partly = np.zeros((2, 11, len(ends), 3)), np.zeros((5, len(ends), 3))
    latest_from = ends - validation.latest_rows(ends - edges[:, 0])
    for starts, stops in pairwise(edges.T.copy()):
        is_late = (latest_from <= starts).all()
        folds.append(_Spans(starts, starts, stops, ends, late if is_late else early))
        if not is_late and (latest_from < stops).any():
            folds.append(_Spans(starts, np.clip(latest_from, starts, stops), stops, ends, partly))
    with large_job(len(ends) >= _LARGE), progress.doing("backtesting auto") as say:
        for some, factors in factors_at(sample.errors, periods, np.zeros_like(needed), needed, discount):
            leaning_at[needed[some]] = validation.leanings(factors)
            say(f"auto's candidates at row {needed[some][-1]:,} of {sample.rows:,}")
        scorer, first = _Scorer(rows, leaning_at), 0
        while first < len(fitted):
            last = min(first + _GROUP, int(np.searchsorted(fitted, fitted[first] + _GROUP_ROWS)))
            scorer.score(fitted[first:last], folds)
            first = last
            say(f"auto's validation at row {fitted[last - 1]:,} of {fitted[-1]:,}")
    early += late
    partly += late[:5]
    parts = (slice(first, first + 2000) for first in range(0, len(ends), 2000))
    seen = (_evidence(rows, ends[some], leaning_at, early[:, some], partly[:, some]) for some in parts)
    return validation.blended(np.vstack([validation.blend_from(own) for own in seen]), leaning_at[ends])
