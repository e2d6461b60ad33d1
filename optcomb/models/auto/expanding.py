"""auto's weights at every origin of a backtest, whose folds shift with each new row."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.kernels.compiling import use_jit
from optcomb.models.auto import validation
from optcomb.models.auto.folds import Fold, add_sums
from optcomb.models.auto.sums import DEGREES, ValidationRows
from optcomb.models.auto.validation import CANDIDATES, Evidence
from optcomb.tables.expanding import factors_at
from optcomb.tables.sample import Sample

_GROUP, _GROUP_ROWS = 64, 2000
"""Fits that share one pass over the rows, and the most rows by which they may differ."""
_LARGE = 5000
"""From so many origins, the kernels save more time than loading them takes."""
_FAINTEST, _FAINTEST_DISCOUNTED = 1e-100, 1e-24
"""The least sum of squares that can be trusted, if the largest error is 1. Below the first, fourth powers come near
underflow. Below the second, rows that are skipped as forgotten may have been large enough to count."""


def expanding_weights(sample: Sample, periods: Ints, ends: Ints, discount: float) -> Floats:
    """From the rows before each of the rising `ends`, of which the least must leave no fold empty.

    They are NaN at an origin whose errors are tiny beside those of another. It has to be fitted by itself.
    """
    edges = validation.fold_edges(ends).T.copy()
    unit = float(np.abs(sample.errors[edges[0, 0] : ends[-1]]).max()) or 1.0
    rows = ValidationRows(sample.errors, periods, discount, unit)
    deviations_at = _fitted_deviations(sample, periods, np.unique(edges), discount)
    evidence = _evidence(rows, deviations_at, edges)
    weights = validation.blended(validation.blend_from(evidence), deviations_at[ends])
    faint = evidence.baseline[:, 0] < (_FAINTEST if discount == 1 else _FAINTEST_DISCOUNTED)
    weights[faint & _any_error(sample, edges[0], ends)] = np.nan
    return weights


def _any_error(sample: Sample, starts: Ints, ends: Ints) -> Mask:
    inexact_before = np.append(0, np.cumsum(sample.errors.any(axis=1)))
    return np.asarray(inexact_before[ends] > inexact_before[starts])


def _fitted_deviations(sample: Sample, periods: Ints, lengths: Ints, discount: float) -> Floats:
    """By the number of rows fitted on, candidate and forecast. Only these `lengths` are filled in."""
    deviations_at = np.zeros((lengths[-1] + 1, len(CANDIDATES), len(sample.names)))
    with use_jit(len(lengths) >= _LARGE), progress.doing("backtesting auto") as say:
        for some, factors in factors_at(sample.errors, periods, np.zeros_like(lengths), lengths, discount):
            deviations_at[lengths[some]] = validation.deviations(factors)
            say(f"auto's candidates at row {lengths[some][-1]:,} of {sample.rows:,}")
    return deviations_at


def _groups(fitted: Ints) -> Iterator[Ints]:
    while len(fitted):
        count = min(_GROUP, int(np.searchsorted(fitted, fitted[0] + _GROUP_ROWS)))
        yield fitted[:count]
        fitted = fitted[count:]


def _sums(rows: ValidationRows, deviations_at: Floats, edges: Ints) -> tuple[Floats, Floats]:
    """By sum, origin and candidate: all the sums over the validation rows, and the first two over the latest."""
    ends, folds = edges[-1], []
    sums, latest = (np.zeros((count, len(ends), len(CANDIDATES))) for count in (len(DEGREES), 2))
    latest_from = ends - validation.latest_rows(ends - edges[0])
    for starts, stops in pairwise(edges):
        folds.append(Fold(starts, starts, stops, ends, sums))
        if (latest_from < stops).any():
            folds.append(Fold(starts, np.clip(latest_from, starts, stops), stops, ends, latest))
    fitted = np.unique(edges[:-1])
    with progress.doing("backtesting auto") as say:
        for fits in _groups(fitted):
            add_sums(rows, deviations_at, folds, fits)
            say(f"auto's validation at row {fits[-1]:,} of {fitted[-1]:,}")
    return sums, latest


def _evidence(rows: ValidationRows, deviations_at: Floats, edges: Ints) -> Evidence:
    """What `validation.evidence_of` gives at each origin, from sums."""
    sums, (latest_cross, latest_size) = _sums(rows, deviations_at, edges)
    cross, size, moved, total, squares = sums[:5]
    ends = edges[-1]
    count = (ends - edges[0])[:, None]
    best = validation.best_share(cross, size)
    tried = best.clip(0.0, 1.0)

    def score(row: Ints, fitted: Ints) -> Floats:
        row_cross, row_size = rows.score_terms(row, ends, deviations_at[fitted])
        return np.asarray(row_cross + tried * row_size)

    plain, lagged = (terms[0] + tried * (terms[1] + tried * terms[2]) for terms in (sums[5:8], sums[8:]))
    for before, start in pairwise(edges[:-1]):  # The sums lack the products across two folds.
        lagged += score(start - 1, before) * score(start, start)
    mean = (cross + tried * size) / count
    lagged += mean * (score(edges[0], edges[0]) + score(ends - 1, edges[-2])) - (count + 1) * mean**2
    variance = (squares + best * cross) / count - ((total + best * moved) / count) ** 2
    return Evidence(squares, size, cross, latest_size, latest_cross, plain - count * mean**2, lagged, variance)
