"""Choose the strength of pooling, and the median's share, by how their earlier forecasts did."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.fitting.cells import own_fits
from optcomb.fitting.pooling.levels import levels_of
from optcomb.fitting.pooling.portfolio import PortfolioWeights
from optcomb.kernels.compiling import use_jit
from optcomb.models.base.combination import WeightEstimator
from optcomb.models.base.estimator import Context
from optcomb.results.combining import median_of
from optcomb.tables.backtests import CommonRows, InformationSet, RollingOrigins
from optcomb.tables.losses import Loss
from optcomb.tables.pooling import STRENGTHS, USUAL_STRENGTH, best_choice, refit_times
from optcomb.tables.splits import Design
from optcomb.tables.table import Table

MEDIAN_SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
_ROWS_FOR_MEDIAN = 100
"""On fewer scored rows, it would often win by chance."""
NO_EVIDENCE = USUAL_STRENGTH, 0.0


def replayed_choices(
    estimator: WeightEstimator[Any],
    table: Table,
    portfolio: PortfolioWeights | None,
    design: Design,
    gap: int,
    context: Context,
    times: Ints,
) -> Floats:
    """For each of the `times`: the strength and the median's share that had done best by then."""
    known = InformationSet(table, CommonRows(table, not estimator.allows_missing, design.by_horizon), gap)
    refits = refit_times(table.time.stamps[known.rows.rows], known.known_by)
    block = np.searchsorted(refits, known.known_by, side="right") - 1
    if not len(wanted := np.flatnonzero(block >= 0)):
        return np.tile(NO_EVIDENCE, (len(times), 1))
    batch, cells = RollingOrigins(known, design, estimator.needs).batch(wanted, False, refits[block[wanted]])
    batch = replace(batch, active=np.ones(len(batch), dtype=bool))
    with use_jit(len(batch) >= estimator.compiles_from()):
        own = own_fits(estimator, batch, context).coefficients
        levels = levels_of(estimator, batch, own, portfolio, design, context)
    rows, loss = known.rows.rows[wanted], estimator.loss.on(batch.source)
    # By row, level of quantile and forecast. Point forecasts have one level.
    source = batch.source.quantiles if loss.of_quantiles else batch.source.forecasts[:, None]
    assert source is not None
    forecasts, actual = source[rows], table.actual[rows, None]
    combined = []
    for strength in STRENGTHS:
        final = levels.final(strength)[cells]
        combined.append(np.einsum("tlm,tm->tl", forecasts, final[:, :-1]) + final[:, -1:])
    shares = MEDIAN_SHARES if estimator.blends_median and portfolio is not None else (0.0,)
    median = median_of(forecasts) if len(shares) > 1 else 0.0
    sizes = np.array(
        [
            loss.by_rows((1 - share) * values + share * median - actual, actual).mean(axis=1)
            for share, values in product(shares, combined)
        ]
    )
    scored = ~np.isnan(sizes).any(axis=0)
    arrivals = np.searchsorted(times, table.time.stamps[rows[scored]])
    totals, evidence = _totals(sizes[:, scored], known.rows.labels[wanted][scored], arrivals, len(times), loss)
    totals[len(STRENGTHS) :, evidence < _ROWS_FOR_MEDIAN] = np.inf
    tried: Sequence[tuple[float, float]] = [(strength, share) for share, strength in product(shares, STRENGTHS)]
    return np.where(evidence[:, None] > 0, np.array(tried)[best_choice(totals)], NO_EVIDENCE)


def _totals(sizes: Floats, series: Ints, arrivals: Ints, times: int, loss: Loss) -> tuple[Floats, Floats]:
    """By choice and time, the series' losses so far, each counted by its rows. And by time, the number of rows."""
    count = int(series.max(initial=0)) + 1

    def so_far(values: Floats) -> Floats:
        return np.bincount(series * times + arrivals, values, count * times).reshape(count, times).cumsum(axis=1)

    rows, totals = so_far(np.ones(len(series))), np.empty((len(sizes), times))
    # A loss that has no units gives a large series no more say than a small one.
    units = so_far(sizes.mean(axis=0)) if loss.scales_mae or loss.rule == "theil" else rows
    for choice, values in enumerate(sizes):
        means = so_far(values) / np.where(units > 0, units, np.inf)
        totals[choice] = (rows * (np.sqrt(means) if loss.is_root else means)).sum(axis=0)
    return totals, rows.sum(axis=0)
