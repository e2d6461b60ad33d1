"""A block bootstrap of the series' errors. All get the same periods, so shocks that they share stay shared."""

from collections.abc import Sequence

import numpy as np

from optcomb.algorithms.portfolio.costs import SeriesCosts
from optcomb.core.arrays import Floats

RESAMPLES = 400
LEAST_PERIODS = 6
_MOST_CELLS = 120
"""Longer tables are resampled in runs of periods."""


class Resampler:
    def __init__(self, costs: SeriesCosts, seed: int) -> None:
        parts, self.costs = costs.parts, costs
        stamps = [parts.padded(members, lambda part: part.stamps, 0) for members in parts.members]
        periods = np.unique(np.concatenate([part.stamps for part in parts.parts]))
        self.periods, cells = len(periods), min(len(periods), _MOST_CELLS)
        self._cells = [
            costs.series[members, None] * cells
            + np.searchsorted(periods, own).clip(max=len(periods) - 1) * cells // len(periods)
            for members, own in zip(parts.members, stamps, strict=True)
        ]
        self._counts = [
            shard.importance * (costs.shares[members] / shard.stack.mass)[:, None]
            for shard, members in zip(parts.shards, parts.members, strict=True)
        ]
        length = max(round(len(periods) ** (1 / 3) * cells / len(periods)), 1)
        starts = np.random.default_rng(seed).integers(cells, size=(RESAMPLES, -(-cells // length), 1))
        drawn = ((starts + np.arange(length)) % cells).reshape(RESAMPLES, -1)[:, :cells]
        flat = (drawn + cells * np.arange(RESAMPLES)[:, None]).ravel()
        # A series with no row in a resample falls back on all of its rows.
        self._draws = np.bincount(flat, minlength=RESAMPLES * cells).reshape(RESAMPLES, cells) + 1e-12
        self._mass = self._summed(self._counts)

    def _summed(self, by_shard: Sequence[Floats]) -> Floats:
        shape = len(self.costs.values), self._draws.shape[1]
        cells, values = (np.concatenate([own.ravel() for own in every]) for every in (self._cells, by_shard))
        return np.asarray(self._draws @ np.bincount(cells, values, shape[0] * shape[1]).reshape(shape).T)

    def error_costs(self, errors: Sequence[Floats]) -> Floats:
        """In each resample, from the errors by shard and row."""
        rows = zip(self.costs.parts.shards, errors, self._counts, strict=True)
        sizes = self._summed([shard.row_sizes(own) * counts for shard, own, counts in rows]) / self._mass
        return np.asarray(self.costs.money(sizes).sum(axis=1))
