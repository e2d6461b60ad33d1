"""A block bootstrap of the series' errors. All get the same periods, so shocks that they share stay shared."""

from collections.abc import Sequence

import numpy as np

from optcomb.algorithms.portfolio.costs import SeriesCosts
from optcomb.core.arrays import Floats

RESAMPLES = 400
LEAST_PERIODS = 6
_MOST_BINS = 120
"""Longer tables are resampled in runs of periods."""


class Resampler:
    def __init__(self, costs: SeriesCosts, seed: int) -> None:
        cells, self.costs = costs.cells, costs
        stamps = [cells.padded(members, lambda cell: cell.stamps, 0) for members in cells.members]
        periods = np.unique(np.concatenate([cell.stamps for cell in cells.cells]))
        self.periods, bins = len(periods), min(len(periods), _MOST_BINS)
        self._bins = [
            costs.series[members, None] * bins
            + np.searchsorted(periods, array).clip(max=len(periods) - 1) * bins // len(periods)
            for members, array in zip(cells.members, stamps, strict=True)
        ]
        self._counts = [
            stack.importance * (costs.shares[members] / stack.sample.mass)[:, None]
            for stack, members in zip(cells.stacks, cells.members, strict=True)
        ]
        length = max(round(len(periods) ** (1 / 3) * bins / len(periods)), 1)
        starts = np.random.default_rng(seed).integers(bins, size=(RESAMPLES, -(-bins // length), 1))
        drawn = ((starts + np.arange(length)) % bins).reshape(RESAMPLES, -1)[:, :bins]
        flat = (drawn + bins * np.arange(RESAMPLES)[:, None]).ravel()
        # A series with no row in a resample falls back on all of its rows.
        self._draws = np.bincount(flat, minlength=RESAMPLES * bins).reshape(RESAMPLES, bins) + 1e-12
        self._mass = self._summed(self._counts)

    def _summed(self, by_stack: Sequence[Floats]) -> Floats:
        shape = len(self.costs.values), self._draws.shape[1]
        bins, values = (np.concatenate([array.ravel() for array in every]) for every in (self._bins, by_stack))
        return np.asarray(self._draws @ np.bincount(bins, values, shape[0] * shape[1]).reshape(shape).T)

    def error_costs(self, errors: Sequence[Floats]) -> Floats:
        """In each resample, from the errors by stack and row."""
        rows = zip(self.costs.cells.stacks, errors, self._counts, strict=True)
        sizes = self._summed([stack.row_sizes(array) * counts for stack, array, counts in rows]) / self._mass
        return np.asarray(self.costs.money(sizes).sum(axis=1))
