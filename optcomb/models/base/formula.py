"""The estimator of the methods whose weights have a closed form."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optcomb.core import progress
from optcomb.core.arrays import Floats
from optcomb.models.base.combination import AnyCombination, WeightEstimator
from optcomb.models.base.estimator import Context
from optcomb.results.fits import Fits, StackFit
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.batch import Batch, History, Stack, in_steps
from optcomb.tables.sample import Sample


class Formula(WeightEstimator[AnyCombination]):
    def formula(self, stack: Sample) -> StackFit:
        raise NotImplementedError

    def compressed(self, history: History) -> Iterator[Stack]:
        """A few rows for each origin of a long backtest that give the same weights. E'E decides most formulas."""
        return history.factors()

    def fit_history(self, history: History) -> Iterator[tuple[Stack, StackFit]]:
        with progress.doing("backtesting") as say:
            for stack in in_steps(self.compressed(history), say, len(history.cells)):
                yield stack, self.formula(stack.sample)

    def fit_stack(self, stack: Stack, batch: Batch) -> StackFit:
        return self.formula(stack.sample)

    def fit(self, batch: Batch, context: Context) -> Fits:
        fits = Fits.of(batch)
        for history in batch.histories():
            with suppress(ValueError):  # Each origin's own rows then give the reason.
                for stack, fitted in self.fit_history(history):
                    fits.add_stack(stack, fitted)
        for stack in batch.only(fits.open).stacks():
            self._add(stack, batch, fits)
        return fits

    def _add(self, stack: Stack, batch: Batch, fits: Fits) -> None:
        """If a stack fails, its halves are tried, so that only the cells at fault are refused."""
        try:
            fits.add_stack(stack, self.fit_stack(stack, batch))
        except Exception as error:
            if not (half := len(stack.cells) // 2):
                fits.refuse(int(stack.cells[0]), error)
                return
            for part in (slice(half), slice(half, None)):
                self._add(stack.take(part), batch, fits)

    def compiles_from(self) -> int:
        return 1000

    def series_per_chunk(self, settings: SolverSettings) -> int:
        return 2000


def shares(scores: Floats) -> Floats:
    return np.asarray(scores / scores.sum(axis=-1, keepdims=True))


def inverse_shares(losses: Floats) -> Floats:
    """w ∝ 1/loss. Forecasts with no loss share all the weight."""
    least = losses.min(axis=-1, keepdims=True)
    return shares(np.where(least <= 0, losses == least, least / np.where(losses > 0, losses, 1.0)))
