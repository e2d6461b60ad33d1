"""What is learnt from the whole table before its chunks are fitted, and how their weights then lean on it."""

from dataclasses import replace
from typing import Any

import numpy as np

from optcomb.core import progress
from optcomb.core.codes import Code
from optcomb.core.messages import code_of, message_of
from optcomb.fitting.pooling.choosing import NO_EVIDENCE, replayed_choices
from optcomb.fitting.pooling.levels import levels_of
from optcomb.fitting.pooling.portfolio import PortfolioWeights
from optcomb.models.base.combination import WeightEstimator
from optcomb.models.base.estimator import Context
from optcomb.results.fits import Fits
from optcomb.results.pooling import Pooling
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.batch import Batch
from optcomb.tables.groups import Groups
from optcomb.tables.holdout import Holdout, hold_out
from optcomb.tables.pooling import evenly_spaced, strengths_of
from optcomb.tables.table import Table


class Pool:
    """It holds at most a sample of the series, so that it is small enough to send to each worker."""

    def __init__(
        self, estimator: WeightEstimator[Any], table: Table, settings: SolverSettings, window: int | None, gap: int
    ) -> None:
        self.estimator, self.design = estimator, replace(estimator.design, window=estimator.design.window or window)
        # These fits are many, and nobody sees their proofs, so a solver that was named is spared them.
        self.context = Context(
            SolverSettings(time_limit=settings.time_limit, seed=settings.seed), repeated=True, weights_only=True
        )
        many = table.holds_many_series
        table = table.take(evenly_spaced(Groups.by_series(table).labels))
        weights = PortfolioWeights(estimator, table, self.design, self.context)
        self.portfolio, self._times = weights if many else None, weights.times
        strengths = strengths_of(estimator.spec.pooling)
        self._choices = np.tile((strengths[0], 0.0), (len(self._times) + 1, 1))
        """After each of the times, and last before any: the strength, and the median's share."""
        if len(strengths) > 1:
            with progress.doing("choosing the pooling"):
                choices = replayed_choices(
                    estimator, table, self.portfolio, self.design, gap, self.context, self._times
                )
            self._choices = np.vstack([choices, NO_EVIDENCE])

    def lean(self, batch: Batch, fits: Fits) -> None:
        """Move each cell's weights toward the pooled ones. A cell with too few rows of its own takes those."""
        borrows = fits.solved
        borrows[[cell for cell, error in fits.errors.items() if code_of(message_of(error)) == Code.TOO_FEW_ROWS]] = True
        batch = batch.only(borrows)
        levels = levels_of(self.estimator, batch, fits.coefficients, self.portfolio, self.design, self.context)
        strengths, median_shares = self._choices[np.searchsorted(self._times, batch.labels.origin, "right") - 1].T
        fits.lean(Pooling.of(levels, strengths, median_shares), levels.final(strengths), batch.sizes == 0)


def pool_for(
    estimator: Any,
    table: Table,
    settings: SolverSettings,
    holdout: Holdout | None = None,
    window: int | None = None,
    gap: int = 0,
) -> Pool | None:
    """None if there is nothing to pool. `table` has been through `prepare`."""
    if not wants_pool(estimator) or table.is_pooled or not (table.holds_many_series or estimator.spec.by_horizon):
        return None
    estimator.require_table(table)
    if holdout is not None:
        earlier, _, too_short = hold_out(table, series := Groups.by_series(table), holdout, together=False)
        table = table.take(earlier & ~np.isin(series.labels, list(too_short)))
    return None if np.isnan(table.actual).all() else Pool(estimator, table, settings, window, gap)


def wants_pool(estimator: Any) -> bool:
    return isinstance(estimator, WeightEstimator) and bool(estimator.spec.pooling) and not estimator.pools_itself
