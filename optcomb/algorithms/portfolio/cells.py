"""The samples of a portfolio, one for each series or for each of its horizons, and where their fits run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from optcomb.algorithms.portfolio.padded import FOLDS, BoundedFits, PaddedStack
from optcomb.core.arrays import Floats, Ints
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

Executor = Callable[[Sequence[tuple[PaddedStack, Ints, Floats, Floats]]], list[BoundedFits]]
"""Runs `Shard.fit` for each, wherever it likes."""
_SHARD_PARTS = 500


def here(jobs: Sequence[tuple[PaddedStack, Ints, Floats, Floats]]) -> list[BoundedFits]:
    return [PaddedStack.fit(*job) for job in jobs]


@dataclass(frozen=True, eq=False)
class Cell:
    series: int
    horizon: int | None
    sample: Sample
    columns: Ints
    """Its sources, among the portfolio's."""
    stamps: Ints
    """Each row's target time."""


class Cells:
    def __init__(self, parts: Sequence[Cell], names: tuple[str, ...], loss: Loss, on_kernels: bool, spread: Executor):
        self.parts, self.names, self.spread = parts, names, spread
        self.rows = np.array([part.sample.rows for part in parts])
        self.covers = np.zeros((len(parts), len(names)), dtype=bool)
        for covered, part in zip(self.covers, parts, strict=True):
            covered[part.columns] = True
        lengths = np.ceil(np.log(np.maximum(self.rows, 16)) / np.log(1.5))
        alike = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
        self.members = [some for own in alike for some in np.array_split(own, -(-len(own) // _SHARD_PARTS))]
        self._shard_of, self._place = np.zeros((2, len(parts)), dtype=np.int64)
        for number, members in enumerate(self.members):
            self._shard_of[members], self._place[members] = number, np.arange(len(members))
        self.shards = [PaddedStack(self._stack(members), loss, on_kernels) for members in self.members]

    def _stack(self, members: Ints) -> Sample:
        actual = self.padded(members, lambda part: part.sample.actual, 1.0)
        forecasts = np.repeat(actual[..., None], len(self.names), axis=2)
        for own, part in zip(forecasts, (self.parts[index] for index in members), strict=True):
            own[-part.sample.rows :, part.columns] = part.sample.forecasts
        importance = self.padded(
            members, lambda part: 1.0 if part.sample.importance is None else part.sample.importance, 0.0
        )
        return Sample(self.names, forecasts, actual, importance)

    def padded(self, members: Ints, values: Callable[[Cell], Any], filler: Any) -> Any:
        every = np.full((len(members), self.rows[members].max()), filler)
        for own, part in zip(every, (self.parts[index] for index in members), strict=True):
            own[-part.sample.rows :] = values(part)
        return every

    def gathered(self, by_shard: Sequence[Floats]) -> Floats:
        """From the shards' order to the parts'."""
        return np.concatenate(by_shard)[np.argsort(np.concatenate(self.members))]

    def fit(self, which: Ints, low: Floats, high: Floats, shards: Sequence[PaddedStack] | None = None) -> BoundedFits:
        """The size is infinite where the bounds cannot sum to one."""
        found = BoundedFits(np.zeros(low.shape), *np.full((2, len(which)), np.inf))
        able = (low.sum(axis=1) <= 1 + 1e-12) & (high.sum(axis=1) >= 1 - 1e-12) & (low <= high).all(axis=1)
        homes = np.where(able, self._shard_of[which], -1)
        order = np.argsort(homes, kind="stable")
        groups = np.split(order, np.searchsorted(homes[order], np.arange(len(self.shards))))[1:]
        busy = [(shard, own) for shard, own in zip(shards or self.shards, groups, strict=True) if len(own)]
        jobs = [(shard, self._place[which[own]], low[own], high[own]) for shard, own in busy]
        for (_, own), fits in zip(busy, self.spread(jobs), strict=True):
            found.weights[own], found.size[own], found.floor[own] = fits
        return found

    @cached_property
    def folds(self) -> list[Ints]:
        """By shard: runs of target times, so that the forecasts of one period are held out together."""

        def of(part: Cell) -> Ints:
            periods = np.append(0, np.cumsum(np.diff(part.stamps) != 0))
            return np.asarray(periods * FOLDS // (periods[-1] + 1))

        return [self.padded(members, of, -1) for members in self.members]

    @cached_property
    def _folded(self) -> list[list[PaddedStack]]:
        pairs = list(zip(self.shards, self.folds, strict=True))
        return [[shard.without(folds, fold) for shard, folds in pairs] for fold in range(FOLDS)]

    def errors(self, weights: Floats) -> list[Floats]:
        """By shard and row."""
        pairs = zip(self.shards, self.members, strict=True)
        return [np.einsum("ntm,nm->nt", shard.stack.errors, weights[members]) for shard, members in pairs]

    def held_out_errors(self, low: Floats, high: Floats) -> list[Floats]:
        """Each row's, under weights that were fitted without its fold."""
        found = [np.zeros(folds.shape) for folds in self.folds]
        for fold, shards in enumerate(self._folded):
            errors = self.errors(self.fit(np.arange(len(low)), low, high, shards).weights)
            for total, own, folds in zip(found, errors, self.folds, strict=True):
                np.copyto(total, own, where=folds == fold)
        return found

    def sizes(self, errors: Sequence[Floats]) -> Floats:
        return self.gathered([shard.sizes_of(own) for shard, own in zip(self.shards, errors, strict=True)])

    def rows_of(self, errors: Sequence[Floats], part: int) -> Floats:
        return np.asarray(errors[self._shard_of[part]][self._place[part], -self.rows[part] :])
