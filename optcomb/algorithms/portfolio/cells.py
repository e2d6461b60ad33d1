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
_STACK_SIZE = 500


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
    def __init__(self, cells: Sequence[Cell], names: tuple[str, ...], loss: Loss, on_kernels: bool, executor: Executor):
        self.cells, self.names, self.executor = cells, names, executor
        self.rows = np.array([cell.sample.rows for cell in cells])
        self.covers = np.zeros((len(cells), len(names)), dtype=bool)
        for covered, cell in zip(self.covers, cells, strict=True):
            covered[cell.columns] = True
        lengths = np.ceil(np.log(np.maximum(self.rows, 16)) / np.log(1.5))
        alike = [np.flatnonzero(lengths == length) for length in np.unique(lengths)]
        self.members = [some for group in alike for some in np.array_split(group, -(-len(group) // _STACK_SIZE))]
        self._stack_of, self._place = np.zeros((2, len(cells)), dtype=np.int64)
        for number, members in enumerate(self.members):
            self._stack_of[members], self._place[members] = number, np.arange(len(members))
        self.stacks = [PaddedStack(self._stack(members), loss, on_kernels) for members in self.members]

    def _stack(self, members: Ints) -> Sample:
        actual = self.padded(members, lambda cell: cell.sample.actual, 1.0)
        forecasts = np.repeat(actual[..., None], len(self.names), axis=2)
        for slot, cell in zip(forecasts, (self.cells[index] for index in members), strict=True):
            slot[-cell.sample.rows :, cell.columns] = cell.sample.forecasts
        importance = self.padded(
            members, lambda cell: 1.0 if cell.sample.importance is None else cell.sample.importance, 0.0
        )
        return Sample(self.names, forecasts, actual, importance)

    def padded(self, members: Ints, values: Callable[[Cell], Any], filler: Any) -> Any:
        every = np.full((len(members), self.rows[members].max()), filler)
        for slot, cell in zip(every, (self.cells[index] for index in members), strict=True):
            slot[-cell.sample.rows :] = values(cell)
        return every

    def gathered(self, by_stack: Sequence[Floats]) -> Floats:
        """From the stacks' order to the cells'."""
        return np.concatenate(by_stack)[np.argsort(np.concatenate(self.members))]

    def fit(self, which: Ints, low: Floats, high: Floats, stacks: Sequence[PaddedStack] | None = None) -> BoundedFits:
        """The size is infinite where the bounds cannot sum to one."""
        result = BoundedFits(np.zeros(low.shape), *np.full((2, len(which)), np.inf))
        able = (low.sum(axis=1) <= 1 + 1e-12) & (high.sum(axis=1) >= 1 - 1e-12) & (low <= high).all(axis=1)
        homes = np.where(able, self._stack_of[which], -1)
        order = np.argsort(homes, kind="stable")
        groups = np.split(order, np.searchsorted(homes[order], np.arange(len(self.stacks))))[1:]
        busy = [
            (stack, jobs_here) for stack, jobs_here in zip(stacks or self.stacks, groups, strict=True) if len(jobs_here)
        ]
        jobs = [(stack, self._place[which[jobs_here]], low[jobs_here], high[jobs_here]) for stack, jobs_here in busy]
        for (_, jobs_here), fits in zip(busy, self.executor(jobs), strict=True):
            result.weights[jobs_here], result.size[jobs_here], result.bound[jobs_here] = fits
        return result

    @cached_property
    def folds(self) -> list[Ints]:
        """By stack: runs of target times, so that the forecasts of one period are held out together."""

        def of(cell: Cell) -> Ints:
            periods = np.append(0, np.cumsum(np.diff(cell.stamps) != 0))
            return np.asarray(periods * FOLDS // (periods[-1] + 1))

        return [self.padded(members, of, -1) for members in self.members]

    @cached_property
    def _folded(self) -> list[list[PaddedStack]]:
        pairs = list(zip(self.stacks, self.folds, strict=True))
        return [[stack.without(folds, fold) for stack, folds in pairs] for fold in range(FOLDS)]

    def errors(self, weights: Floats) -> list[Floats]:
        """By stack and row."""
        pairs = zip(self.stacks, self.members, strict=True)
        return [np.einsum("ntm,nm->nt", stack.sample.errors, weights[members]) for stack, members in pairs]

    def held_out_errors(self, low: Floats, high: Floats) -> list[Floats]:
        """Each row's, under weights that were fitted without its fold."""
        result = [np.zeros(folds.shape) for folds in self.folds]
        for fold, stacks in enumerate(self._folded):
            errors = self.errors(self.fit(np.arange(len(low)), low, high, stacks).weights)
            for total, fold_errors, folds in zip(result, errors, self.folds, strict=True):
                np.copyto(total, fold_errors, where=folds == fold)
        return result

    def sizes(self, errors: Sequence[Floats]) -> Floats:
        return self.gathered([stack.sizes_of(rows) for stack, rows in zip(self.stacks, errors, strict=True)])

    def rows_of(self, errors: Sequence[Floats], cell: int) -> Floats:
        return np.asarray(errors[self._stack_of[cell]][self._place[cell], -self.rows[cell] :])
