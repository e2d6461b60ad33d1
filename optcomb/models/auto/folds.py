"""The sums of each fold at many origins. One fit serves a different fold at each, so the work goes fit by fit."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optcomb.arrays import Floats, Ints
from optcomb.compiling import compiled, in_large_job
from optcomb.kernels.scores import add_scores
from optcomb.models.auto.sums import DEGREES, Moments, Rows, sums_of
from optcomb.tables.running import oldest_that_counts

_FEW_ROWS, _CHEAPER = 2000, 12
"""Moments cost as much as going through so many rows, and one more for every so many products."""
_MOST_PRODUCTS = 1_000_000
_CACHED_ROWS = 500


class Spans(NamedTuple):
    """One fold's rows at each of some origins, and how many rows its leanings were fitted on."""

    fitted: Ints
    starts: Ints
    stops: Ints
    ends: Ints
    sums: Floats
    """To be filled in, by origin and candidate."""

    def fitted_on(self, fits: Ints) -> "Spans":
        some = slice(*np.searchsorted(self.fitted, [fits[0], fits[-1] + 1]))
        return Spans(self.fitted[some], self.starts[some], self.stops[some], self.ends[some], self.sums[:, some])


class Scorer:
    """A fold's middle is the rows that are in it at each of a group's origins, and its edges are the others."""

    def __init__(self, rows: Rows, leaning_at: Floats) -> None:
        self.rows, self.leaning_at = rows, leaning_at
        self.moments: defaultdict[int, Moments] = defaultdict(lambda: Moments(rows))

    def score(self, fits: Ints, folds: list[Spans]) -> None:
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
        fading, powers = self.rows.fading, DEGREES[:, None, None]
        for number, (first, last) in middles.items():
            part, fold = slice(cuts.index(first), cuts.index(last)), some[number]
            if self.rows.discount == 1:
                total = pieces[part].sum(axis=0).take(places[number], axis=1)
            else:
                faded = fading(np.array(cuts[1:])[part] - 1, last - 1)[:, None, None, None] ** powers
                total = (faded * pieces[part]).sum(axis=0).take(places[number], axis=1)
                total *= fading(last - 1, fold.ends - 1)[:, None] ** powers
            fold.sums[:] += total[: len(fold.sums)]

    def _marks(self, fold: Spans) -> list[int]:
        """Where its edges start and stop. It has one edge if it is too short for a middle."""
        oldest = oldest_that_counts(self.rows.periods, fold.ends[0] - 1, self.rows.discount)
        oldest = min(max(int(fold.starts.min()), oldest), stop := int(fold.stops.max()))
        first, last = max(int(fold.starts.max()) + 1, oldest), int(fold.stops.min())
        return [oldest, stop] if last - first < 50 else [oldest, first, last, stop]

    def _add_edge(self, fold: Spans, start: int, stop: int) -> None:
        rows = np.arange(start - 1, stop)[None]
        inside = ((rows >= fold.starts[:, None]) & (rows < fold.stops[:, None]))[:, None]
        baseline, moves = self.rows.seen(rows, fold.ends, self.leaning_at[fold.fitted])
        fold.sums[:] += sums_of(baseline * inside, moves * inside, len(fold.sums) > 5)

    def _pieces(
        self, leanings: Floats, cuts: list[int], middles: dict[int, tuple[int, int]], places: dict[int, Ints]
    ) -> Floats:
        """The sums from each cut to the next, for the leanings of the folds that hold those rows."""
        pieces = np.zeros((len(cuts), len(DEGREES), len(leanings), 3))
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
        total = np.zeros((len(DEGREES), len(leaning)))
        for baseline, apart in (self.rows.faded(first, last, stop - 1) for first, last in edges):
            if in_large_job():
                compiled(add_scores)(baseline, leaning @ apart.T, total)
            else:
                total += sums_of(baseline, leaning @ apart.T, True)
        return total
