"""A batch's weights on rows of its table."""

from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.models.base.combination import WeightEstimator
from optcomb.results.combining import Combiner, with_median
from optcomb.results.fits import Fits
from optcomb.tables.batch import Batch
from optcomb.tables.groups import compact
from optcomb.tables.sample import excess_of

_BLOCK_ROWS = 4096
"""The weights are repeated for each row, so a long table is taken in blocks."""


def _applied(combiner: Combiner, fits: Fits, forecasts: Floats, cells: Ints) -> tuple[Floats, Mask]:
    values, lacking = combiner.apply(forecasts, fits.weights[cells])
    if fits.pooling is not None:
        values = with_median(
            values, np.where(fits.columns[cells], forecasts, np.nan), fits.pooling.median_shares[cells]
        )
    return values, lacking


def combined(combiner: Combiner, fits: Fits, forecasts: Floats, cells: Ints) -> tuple[Floats, Mask]:
    """Each row under its own cell's weights; and which forecasts were needed but missing."""
    values, lacking = np.empty(len(cells)), np.empty(forecasts.shape, dtype=bool)
    solved = fits.solved
    for start in range(0, len(cells), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        values[block], lacking[block] = _applied(combiner, fits, forecasts[block], cells[block])
    if not solved.all():
        values[~solved[cells]], lacking[~solved[cells]] = np.nan, False
    return values + fits.intercepts[cells], lacking


def combined_quantiles(combiner: Combiner, fits: Fits, quantiles: Floats, cells: Ints) -> Floats:
    """By row and level. Sorting changes nothing unless a weight is negative."""
    rows, levels, count = quantiles.shape
    values = combined(combiner, fits, quantiles.reshape(-1, count), cells.repeat(levels))[0]
    return np.sort(values.reshape(rows, levels), axis=1)


def is_filled(estimator: WeightEstimator[Any], batch: Batch) -> bool:
    """Whether the method sees the past with its gaps filled, or as it is."""
    return batch.table.missing == "fill" and not estimator.combiner.uses_present


def errors_of(estimator: WeightEstimator[Any], batch: Batch, fits: Fits, rows: Ints, cells: Ints) -> Floats:
    """Weights that sum to one are applied to the errors themselves, so that a high level costs no digits."""
    forecasts = (batch.source if is_filled(estimator, batch) else batch.table).forecasts
    follows_level, errors = (excess_of(fits.weights) == 0) | bool(estimator.combiner.rule), np.empty(len(rows))
    for start in range(0, len(rows), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        chosen, its_cells = compact(rows[block]), cells[block]
        actual = batch.table.actual[chosen]
        level = actual * follows_level[its_cells]
        values = _applied(estimator.combiner, fits, forecasts[chosen] - level[:, None], its_cells)[0]
        errors[block] = values + fits.intercepts[its_cells] - (actual - level)
    return np.asarray(np.where(fits.solved[cells], errors, np.nan))
