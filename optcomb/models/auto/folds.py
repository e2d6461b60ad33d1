"""The sums of each fold at many origins. One fit serves a different fold at each, so the work goes fit by fit.

For a group of fits, a fold's middle is the rows that are in it at all their origins, and its edges are the others.
The middles are most of the rows and overlap, so each fit is scored on them only once.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.models.auto.sums import DEGREES, ValidationRows, sums_of
from optcomb.tables.expanding import oldest_that_counts

_CACHED_ROWS = 500
_LEAST_MIDDLE = 50


class Fold(NamedTuple):
    """Some rows of one fold, at each of some origins."""

    fitted: Ints
    """How many rows its candidates were fitted on."""
    starts: Ints
    stops: Ints
    ends: Ints
    sums: Floats
    """To be added to: by sum, origin and candidate."""

    def fitted_on(self, fits: Ints) -> "Fold":
        """At the origins whose candidates are from these fits."""
        some = slice(*np.searchsorted(self.fitted, [fits[0], fits[-1] + 1]))
        return Fold(self.fitted[some], self.starts[some], self.stops[some], self.ends[some], self.sums[:, some])


class _Middle(NamedTuple):
    fold: Fold
    start: int
    stop: int


def add_sums(rows: ValidationRows, deviations_at: Floats, folds: list[Fold], fits: Ints) -> None:
    """To every fold, at the origins where its candidates are from this group of fits."""
    middles = []
    for fold in (whole.fitted_on(fits) for whole in folds):
        if not len(fold.ends):
            continue
        oldest = oldest_that_counts(rows.periods, fold.ends[0] - 1, rows.discount)
        start, stop = max(int(fold.starts.min()), oldest), int(fold.stops.max())
        # A fold's first row has no lagged product, so it belongs to an edge.
        middle = _Middle(fold, max(int(fold.starts.max()) + 1, oldest), int(fold.stops.min()))
        if middle.stop - middle.start >= _LEAST_MIDDLE:
            middles.append(middle)
            _add_edge(rows, deviations_at, fold, start, middle.start)
            start = middle.stop
        _add_edge(rows, deviations_at, fold, start, stop)
    _add_middles(rows, deviations_at, middles, fits)


def _add_edge(rows: ValidationRows, deviations_at: Floats, fold: Fold, start: int, stop: int) -> None:
    if start >= stop:
        return
    numbers = np.arange(start - 1, stop)
    inside = (numbers >= fold.starts[:, None]) & (numbers < fold.stops[:, None])
    scale = inside.astype(float)[:, None]
    if rows.discount < 1:
        scale *= rows.fading(numbers, fold.ends[:, None, None] - 1)
    baseline, moves = rows.scored(start, stop, deviations_at[fold.fitted])
    moves *= scale
    fold.sums[:] += sums_of(baseline * scale, moves, len(fold.sums))


def _add_middles(rows: ValidationRows, deviations_at: Floats, middles: list[_Middle], fits: Ints) -> None:
    """Piece by piece, between the rows at which any of them starts or stops."""
    deviations = deviations_at[fits]
    cuts = sorted({row for middle in middles for row in (middle.start, middle.stop)})
    for start, stop in pairwise(cuts):
        holders = [middle.fold for middle in middles if middle.start <= start < middle.stop]
        if not holders:
            continue
        piece = _sums_by_fit(rows, deviations, start, stop)
        for fold in holders:
            sums = piece[:, np.searchsorted(fits, fold.fitted)]
            if rows.discount < 1:
                sums *= rows.fading(stop - 1, fold.ends - 1)[:, None] ** DEGREES[:, None, None]
            fold.sums[:] += sums[: len(fold.sums)]


def _sums_by_fit(rows: ValidationRows, deviations: Floats, start: int, stop: int) -> Floats:
    """Discounted as of the last of these rows."""
    total = np.zeros((len(DEGREES), *deviations.shape[:2]))
    for first, last in pairwise([*range(start, stop, _CACHED_ROWS), stop]):
        baseline, moves = rows.scored(first, last, deviations)
        if rows.discount < 1:
            scale = rows.fading(np.arange(first - 1, last), stop - 1)
            baseline, moves = baseline * scale, moves * scale
        total += sums_of(baseline, moves, len(DEGREES))
    return total
