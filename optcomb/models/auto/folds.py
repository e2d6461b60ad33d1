"""The sums of each fold at many origins. One fit serves a different fold at each, so the work goes fit by fit.

For a group of fits, a fold's middle is the rows that are in it at all their origins, and its edges are the others.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.compiling import compiled, jit_in_use
from optcomb.kernels.scores import add_scores
from optcomb.models.auto.polynomials import Polynomials
from optcomb.models.auto.sums import DEGREES, ValidationRows, sums_of
from optcomb.tables.expanding import oldest_that_counts

_CACHED_ROWS = 500
_LEAST_MIDDLE = 50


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


def _marked(rows: ValidationRows, fits: Ints, folds: list[Spans]) -> Iterator[tuple[int, Spans, list[int]]]:
    """Each fold's number, its origins whose leanings are from these fits, and where its edges start and stop."""
    for number, whole in enumerate(folds):
        if len((fold := whole.fitted_on(fits)).ends):
            oldest = oldest_that_counts(rows.periods, fold.ends[0] - 1, rows.discount)
            oldest = min(max(int(fold.starts.min()), oldest), stop := int(fold.stops.max()))
            first, last = max(int(fold.starts.max()) + 1, oldest), int(fold.stops.min())
            yield number, fold, [oldest, stop] if last - first < _LEAST_MIDDLE else [oldest, first, last, stop]


def add_edges(rows: ValidationRows, leaning_at: Floats, folds: list[Spans], fits: Ints) -> None:
    for _, fold, marks in _marked(rows, fits, folds):
        for start, stop in zip(marks[::2], marks[1::2], strict=True):
            fold.sums[:] += _in_edge(rows, leaning_at[fold.fitted], fold, start, stop)[: len(fold.sums)]


def _in_edge(rows: ValidationRows, leaning: Floats, fold: Spans, start: int, stop: int) -> Floats:
    own = np.arange(start - 1, stop)[None]
    inside = (own >= fold.starts[:, None]) & (own < fold.stops[:, None])
    if rows.discount < 1 or not jit_in_use():
        baseline, moves = rows.seen(own, fold.ends, leaning)
        return sums_of(baseline * inside[:, None], moves * inside[:, None], len(fold.sums) > 5)
    # The kernel needs one baseline for all the origins, and a discount gives each its own.
    (baseline, apart), shares = rows.faded(start, stop, stop - 1), inside.T.astype(float, order="C")
    moves = (apart @ np.swapaxes(leaning, 0, 1).reshape(-1, leaning.shape[-1]).T).reshape(len(apart), 3, -1)
    moves *= shares[:, None]
    total = np.zeros((len(DEGREES), 3, len(leaning)))
    compiled(add_scores)(baseline, moves.reshape(len(apart), -1), total.reshape(len(total), -1))
    total[3], total[4] = baseline[1:] @ shares[1:], baseline[1:] ** 2 @ shares[1:]
    return total.mT


class Middles:
    """Add them in the order of the fits, since it forgets the rows that are past."""

    def __init__(self, rows: ValidationRows, leaning_at: Floats, folds: list[Spans]) -> None:
        self.rows, self.leaning_at, self.folds = rows, leaning_at, folds
        self.polynomials = Polynomials(rows)

    def add(self, fits: Ints) -> None:
        some, middles = {}, {}
        for number, fold, marks in _marked(self.rows, fits, self.folds):
            if len(marks) > 2:
                some[number], middles[number] = fold, (marks[1], marks[2])
        places = {number: np.searchsorted(fits, fold.fitted) for number, fold in some.items()}
        cuts = sorted({row for middle in middles.values() for row in middle})
        pieces = self._pieces(self.leaning_at[fits], cuts, middles, places)
        self.polynomials.forget_before(int(fits[0]))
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

    def _pieces(
        self, leanings: Floats, cuts: list[int], middles: dict[int, tuple[int, int]], places: dict[int, Ints]
    ) -> Floats:
        """The sums from each cut to the next, for the leanings of the folds that hold those rows."""
        pieces, spans, used = np.zeros((len(cuts), len(DEGREES), len(leanings), 3)), {}, {}
        for place, (start, stop) in enumerate(pairwise(cuts)):
            if holders := [places[number] for number, (first, last) in middles.items() if first <= start < last]:
                spans[place], used[place] = (start, stop), np.flatnonzero(np.bincount(np.concatenate(holders)))
        long = self.polynomials.worth_taking(spans)
        for place, (start, stop) in spans.items():
            first, last = long.get(place, (stop, stop))
            leaning = leanings[used[place]].reshape(-1, leanings.shape[-1])
            found = self._by_rows([(start, first), (last, stop)], leaning, stop - 1)
            pieces[place][:, used[place]] = found.reshape(len(DEGREES), -1, 3)
        if long:
            stretches = [(first, last, spans[place][1] - 1) for place, (first, last) in long.items()]
            found = self.polynomials.sums(stretches, leanings.reshape(-1, leanings.shape[-1]))
            pieces[list(long)] += found.reshape(len(long), *pieces.shape[1:])
        return pieces

    def _by_rows(self, spans: list[tuple[int, int]], leaning: Floats, latest: int) -> Floats:
        total = np.zeros((len(DEGREES), len(leaning)))
        for start, stop in spans:
            for first, last in pairwise([*range(start, stop, _CACHED_ROWS), stop]):
                baseline, apart = self.rows.faded(first, last, latest)
                if jit_in_use():
                    compiled(add_scores)(baseline, apart @ leaning.T, total)
                    total[3:5] += [[baseline[1:].sum()], [baseline[1:] @ baseline[1:]]]
                else:
                    total += sums_of(baseline, leaning @ apart.T, True)
        return total
