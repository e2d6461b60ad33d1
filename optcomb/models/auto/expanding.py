"""auto's weights at every origin of a backtest, whose folds shift with each new row."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.compiling import use_jit
from optcomb.kernels.cores import second_core
from optcomb.models.auto import validation
from optcomb.models.auto.bands import bands
from optcomb.models.auto.folds import Middles, Spans, add_edges
from optcomb.models.auto.sums import ValidationRows
from optcomb.models.auto.validation import Evidence
from optcomb.tables.expanding import factors_at
from optcomb.tables.sample import Sample

_GROUP, _GROUP_ROWS = 96, 2000
"""Fits that share one pass over the rows, and the most rows by which they may differ."""
_LARGE = 5000
"""From so many origins, the kernels save more time than loading them takes."""


def _evidence(rows: ValidationRows, ends: Ints, leaning_at: Floats, sums: Floats, latest: Floats) -> Evidence:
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


def _folds(ends: Ints, edges: Ints) -> tuple[list[Spans], Floats]:
    """And the sums that they fill: of the early folds, the late ones, and the late rows of those in between."""
    sums, folds = np.zeros((27, len(ends), 3)), []
    early, late, partly = np.split(sums, [11, 22])
    latest_from = ends - validation.latest_rows(ends - edges[0])
    for starts, stops in pairwise(edges):
        is_late = (latest_from <= starts).all()
        folds.append(Spans(starts, starts, stops, ends, late if is_late else early))
        if not is_late and (latest_from < stops).any():
            folds.append(Spans(starts, np.clip(latest_from, starts, stops), stops, ends, partly))
    return folds, sums


def _groups(fitted: Ints) -> Iterator[Ints]:
    while len(fitted):
        count = min(_GROUP, int(np.searchsorted(fitted, fitted[0] + _GROUP_ROWS)))
        yield fitted[:count]
        fitted = fitted[count:]


def expanding_weights(sample: Sample, periods: Ints, ends: Ints, discount: float) -> Floats:
    """From the rows before each of the rising `ends`, of which the least must leave no fold empty. Some may be NaN."""
    weights = np.full((len(ends), len(sample.names)), np.nan)
    with use_jit(len(ends) >= _LARGE):
        for own, unit in bands(sample.errors, periods, validation.fold_edges(ends)[:, 0].copy(), ends, discount):
            weights[own] = _in_one_unit(sample, periods, ends[own], discount, unit)
    return weights


def _in_one_unit(sample: Sample, periods: Ints, ends: Ints, discount: float, unit: float) -> Floats:
    edges, rows = validation.fold_edges(ends).T.copy(), ValidationRows(sample, periods, discount, unit)
    needed, fitted = (np.flatnonzero(np.bincount(own.ravel())) for own in (edges, edges[:-1]))
    leaning_at, groups = np.zeros((needed[-1] + 1, 3, len(sample.names))), list(_groups(fitted))
    # The middles cost more the longer the table is, so they have a core, and sums, of their own.
    (folds, sums), (others, in_middles) = _folds(ends, edges), _folds(ends, edges)
    middles, waits = Middles(rows, leaning_at, others), list[Callable[[], None]]()
    with second_core() as start, progress.doing("backtesting auto") as say:
        for some, factors in factors_at(sample.errors, periods, np.zeros_like(needed), needed, discount):
            leaning_at[needed[some]], known = validation.leanings(factors), needed[some][-1]
            waits += [start(partial(middles.add, fits)) for fits in groups[len(waits) :] if fits[-1] <= known]
            say(f"auto's candidates at row {known:,} of {sample.rows:,}")
        for fits in groups:
            add_edges(rows, leaning_at, folds, fits)
            say(f"auto's folds at row {fits[-1]:,} of {fitted[-1]:,}")
        for fits, wait in zip(groups, waits, strict=True):
            wait()
            say(f"auto's validation at row {fits[-1]:,} of {fitted[-1]:,}")
    sums += in_middles
    early, late, partly = np.split(sums, [11, 22])
    early += late
    partly += late[:5]
    parts = (slice(first, first + 2000) for first in range(0, len(ends), 2000))
    seen = (_evidence(rows, ends[some], leaning_at, early[:, some], partly[:, some]) for some in parts)
    return validation.blended(np.vstack([validation.blend_from(own) for own in seen]), leaning_at[ends])
