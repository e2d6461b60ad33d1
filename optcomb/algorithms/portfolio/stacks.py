"""Groups of rows as padded stacks, and where their fits run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from optcomb.algorithms.portfolio.padded import BoundedFits, PaddedStack
from optcomb.core.arrays import Floats, Ints
from optcomb.problems.weights import each_can_sum_to_one
from optcomb.tables.groups import Groups
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

Executor = Callable[[Sequence[tuple[PaddedStack, Ints, Floats, Floats]]], list[BoundedFits]]
"""Runs `PaddedStack.fit` for each, wherever it likes."""
_STACK_SIZE = 500


def here(jobs: Sequence[tuple[PaddedStack, Ints, Floats, Floats]]) -> list[BoundedFits]:
    return [PaddedStack.fit(*job) for job in jobs]


@dataclass(frozen=True)
class Fitting:
    """What every fit of a purchase has in common."""

    loss: Loss
    intercept: bool
    on_kernels: bool
    executor: Executor

    def stack(self, sample: Sample) -> PaddedStack:
        return PaddedStack(sample, self.loss, self.on_kernels, self.intercept)


class Stacks:
    """Groups of about one length share a stack."""

    def __init__(self, rows: Sample, groups: Groups, fitting: Fitting) -> None:
        self.fitting = fitting
        lengths = np.where(groups.sizes > 0, np.ceil(np.log(np.maximum(groups.sizes, 16)) / np.log(1.5)), 0)
        alike = [np.flatnonzero(lengths == length) for length in np.unique(lengths[lengths > 0])]
        self.members = [some for group in alike for some in np.array_split(group, -(-len(group) // _STACK_SIZE))]
        self._stack_of, self._place = np.full((2, len(groups)), -1)
        for number, members in enumerate(self.members):
            self._stack_of[members], self._place[members] = number, np.arange(len(members))
        self.stacks = [fitting.stack(_padded(rows, groups, members)) for members in self.members]

    @property
    def singles(self) -> Floats:
        """By group, if none is empty: each source's own size."""
        return np.concatenate([stack.singles for stack in self.stacks])[np.argsort(np.concatenate(self.members))]

    def fit(self, which: Ints, low: Floats, high: Floats) -> BoundedFits:
        """The size is infinite for a group with no rows, and where the bounds cannot sum to one."""
        result = BoundedFits.none(*low.shape)
        homes = np.where(each_can_sum_to_one(low, high), self._stack_of[which], -1)
        order = np.argsort(homes, kind="stable")
        groups = np.split(order, np.searchsorted(homes[order], np.arange(len(self.stacks))))[1:]
        busy = [(stack, jobs) for stack, jobs in zip(self.stacks, groups, strict=True) if len(jobs)]
        answers = self.fitting.executor(
            [(stack, self._place[which[jobs]], low[jobs], high[jobs]) for stack, jobs in busy]
        )
        for (_, jobs), fits in zip(busy, answers, strict=True):
            for whole, part in zip(result, fits, strict=True):
                whole[jobs] = part
        return result


def _padded(rows: Sample, groups: Groups, members: Ints) -> Sample:
    assert rows.importance is not None
    width = int(groups.sizes[members].max())
    entries = groups.bounds[members + 1, None] - width + np.arange(width)
    is_row, chosen = entries >= groups.bounds[members, None], groups.rows[np.maximum(entries, 0)]
    importance = rows.importance[chosen] * is_row
    forecasts = np.where(is_row[..., None], rows.forecasts[chosen], 1.0)
    actual = np.where(is_row, rows.actual[chosen], 1.0)
    return Sample(rows.names, forecasts, actual, importance / importance.max(axis=1, keepdims=True))
