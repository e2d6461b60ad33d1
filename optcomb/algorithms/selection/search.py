"""The search over purchases: in Python while it is small, else on the kernels.

The kernels only rule selections out, and only as far as the check of their log agrees. Whatever is left comes back to
the plain search, which fits it exactly.
"""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from optcomb.algorithms.convex.simplex import MOST_CELLS
from optcomb.algorithms.selection import forms
from optcomb.algorithms.selection.branching import Search
from optcomb.algorithms.selection.goals import Corners, Goal, Optimum
from optcomb.algorithms.selection.neighbours import greedy_losses, improve
from optcomb.algorithms.selection.workers import SearchWorker
from optcomb.checking.replay import VerifierData, rules_out, stays_convex
from optcomb.core import clock, progress
from optcomb.core.arrays import Floats
from optcomb.kernels.compiling import jit_in_use, threads, use_jit
from optcomb.kernels.diagonal import separable_part
from optcomb.kernels.node_bounds import Errors
from optcomb.kernels.search_log import IN, OPEN, Target
from optcomb.problems.weights import WeightProblem, purchase_of

MANY_FORECASTS, FEW_FORECASTS = 30, 8
"""From so many on, the kernels are worth loading at once; and in a large job, worth setting up."""
_PLAIN_NODES, _PLAIN_LINEAR_NODES = 1500, 150
_WORKERS = 4
"""Fixed, and run in rounds of counted work, so that the answer does not depend on the cores or on timing."""
_ROUND, _ALONE = 20_000_000, 60_000_000
_CUBES_A_SECOND = 3e8
"""Of the forecasts' number: what even a few steps toward the separable part take."""
_TRIES = 10
_COARSE, _COARSE_AFTER, _PLAIN_AFTER = 1e-9, 20, 300
"""Selections that tie within the kernels' rounding come back one by one. After so many in a row a gain below _COARSE
no longer counts, and after so many the plain search takes over."""


class SearchResult(NamedTuple):
    done: bool
    every_fit_proved: bool
    bound: Callable[[Optimum], float]
    """The objective that no selection can beat. Infinite if there is none."""


def search(problem: WeightProblem, goal: Goal, tick: Callable[[], None] = lambda: None) -> SearchResult:
    """Until it is done, or the time runs out. The goal keeps what is found."""
    plain, purchase = Search(problem, goal), purchase_of(problem)
    undecided = int((~purchase.must_use & ~purchase.never_use).sum())
    fits = problem.loss.squared or problem.sample.forecasts.size <= MOST_CELLS
    if plain.rules_clash or not fits or undecided < (FEW_FORECASTS if jit_in_use() else MANY_FORECASTS):
        most = _plain_nodes(problem) if fits else math.inf
        if (done := plain.run(most, tick)) or clock.expired():
            return SearchResult(done, plain.every_fit_proved, plain.bound)
    with use_jit(), progress.doing("searching") as say:
        return _Compiled(problem, goal, say).run(tick)


def _plain_nodes(problem: WeightProblem) -> int:
    """After so many, the kernels are worth loading."""
    return _PLAIN_NODES if problem.loss.squared else _PLAIN_LINEAR_NODES


class _Compiled:
    def __init__(self, problem: WeightProblem, goal: Goal, say: Callable[[str], None]) -> None:
        self.problem, self.goal, self.say = problem, goal, say
        self.plain, self.selection = Search(problem, goal), forms.selection_data_of(problem)
        self.root = forms.root_of(self.plain.purchase)
        with clock.limit(clock.left() / 2):
            self.greedy = greedy_losses(self.plain) if problem.loss.squared else []
            improve(self.plain, _TRIES)
        with clock.limit(clock.left() / 2):
            self.errors, self.verifier_data = self._forms()
        self.largest = 1.001 * float(self.verifier_data.norms.max()) ** (2 if problem.loss.squared else 1) + 1e-9
        self.workers = [SearchWorker(self.errors, self.verifier_data, self.selection)]
        self.waiting: list[tuple[float, float]] = []
        self.idle, self.margin = 0, 0.0

    def _forms(self) -> tuple[Errors, VerifierData]:
        problem, sample = self.problem, self.problem.sample
        if problem.loss.linear:
            rates = np.array(problem.loss.slopes(sample.actual, sample.importance))
            counted = rates.max(axis=0) >= 1e-30 * rates.max()
            unit = problem.error_scale
            return forms.linear_forms(sample.errors[counted] / unit, rates[:, counted] * unit / problem.loss_scale)
        factor, diagonal = problem.design[0], np.zeros(len(problem.lower))
        usable = ~self.plain.purchase.never_use
        if 1 < usable.sum() <= len(factor) + 1 and float(usable.sum()) ** 3 < _CUBES_A_SECOND * clock.left():
            squares = factor[:, usable].T @ factor[:, usable]
            part = separable_part(squares, self._worth(squares, usable), lambda: not clock.expired())
            diagonal[usable] = part if stays_convex(squares, part) else 0.0
        return forms.squared_forms(factor, diagonal)

    def _worth(self, squares: Floats, usable: np.ndarray) -> Floats:
        selection, purchase = self.selection, self.plain.purchase
        members = np.bincount(purchase.bundle_of + 1, minlength=len(purchase.bundle_prices) + 1)
        shares = np.append(0.0, purchase.bundle_prices) / np.maximum(members, 1)
        prices = ((purchase.prices + shares[purchase.bundle_of + 1]) * ~purchase.must_use)[usable]
        prices = prices + (1.0 if selection.most_bought < usable.sum() else 1e-4) * (prices.mean() or 1.0)
        return np.asarray(np.sqrt(prices / prices.max() / (np.diag(squares) + 1e-4)))

    def target(self, corners: Corners | None = None) -> Target:
        return forms.target_of(self.problem, self.selection, corners or self.goal.corners(self.margin), self.largest)

    def run(self, tick: Callable[[], None]) -> SearchResult:
        with clock.limit(0.95 * clock.left()):
            self.waiting = self._ranges(self.greedy)
            trusted = self._rounds(tick)
        if not trusted:
            self.plain = Search(self.problem, self.goal)
            return SearchResult(
                self.plain.run(progress=tick, seed=False), self.plain.every_fit_proved, self.plain.bound
            )
        done = not (self.waiting or self.plain.stack or any(worker.depth for worker in self.workers))
        if not done:
            improve(self.plain)
        return SearchResult(done, self.plain.every_fit_proved, self.bound)

    def _ranges(self, greedy: list[float]) -> list[tuple[float, float]]:
        """Ranges of sizes, each narrow enough for one line to follow the target's edge. The last is searched first."""
        if not self.errors.diagonal.any():
            return [(0.0, math.inf)]
        losses = np.array(self.goal.landmarks(greedy)) / self.problem.loss_scale
        return list(pairwise([0.0, *np.unique(losses ** (1 / forms.power_of(self.problem.loss))).tolist(), math.inf]))

    def _rounds(self, tick: Callable[[], None]) -> bool:
        """False if the kernels are of no use on this problem."""
        with ThreadPoolExecutor(min(threads(), _WORKERS)) as pool:
            while (busy := self._share_out()) and not clock.expired():
                target, gained = self.target(), False
                each = pool.map if len(busy) > 1 and threads() > 1 else map
                for left, stopped in list(each(partial(SearchWorker.run, target=target, work=_ROUND), busy)):
                    if left is None or self.idle > _PLAIN_AFTER:
                        return False
                    kept = self.plain.kept
                    for states in left[:, : len(self.problem.lower)]:
                        self.plain.settle(np.flatnonzero(states == IN), np.flatnonzero(states == OPEN))
                    gained |= self.plain.kept > kept
                    self.idle = 0 if self.plain.kept > kept or not (stopped or len(left)) else self.idle + 1
                    self.margin = _COARSE if self.idle > _COARSE_AFTER else self.margin
                if gained and self.problem.loss.squared:
                    improve(self.plain, _TRIES)
                self.say(f"{sum(worker.nodes for worker in self.workers):,} nodes searched")
                tick()
        return True

    def _share_out(self) -> list[SearchWorker]:
        if len(self.workers) == 1 and self.workers[0].work > _ALONE:
            self.workers += [SearchWorker(self.errors, self.verifier_data, self.selection) for _ in range(_WORKERS - 1)]
        for worker in self.workers:
            deepest = max(self.workers, key=lambda other: other.depth)
            if not worker.depth and deepest.depth > 1:
                worker.take_from(deepest)
            elif not worker.depth and self.waiting:
                worker.start(self.root, *self.waiting.pop())
        return [worker for worker in self.workers if worker.depth]

    def bound(self, goal: Optimum) -> float:
        """The highest incumbent at which the check would rule out every node that is still open."""
        nodes = [node for worker in self.workers for node in worker.open_nodes()]
        least_size = (
            (self.plain.least_loss / self.problem.loss_scale) ** (1 / self.plain.power) if self.waiting else 0.0
        )
        nodes += [(self.root, np.array([max(low, least_size), high, 0.0, 0.0])) for low, high in self.waiting]
        most = goal.value(forms.dearest(self.selection), self._loss(self.largest))
        best = min(goal.within(self.margin), 1.001 * most if nodes else math.inf)
        for states, known in nodes:

            def holds(value: float) -> bool:
                return rules_out(self.selection, self.target(goal.corners_under(value)), states, known)  # noqa: B023

            low = best if holds(best) else 0.0
            while best - low > 1e-7 * best + 1e-300:
                low, best = (middle, best) if holds(middle := (low + best) / 2) else (low, middle)
            best = low
        return self.plain.bound(goal, best)

    def _loss(self, size: float) -> float:
        return float(self.problem.loss_scale * size ** forms.power_of(self.problem.loss))
