"""A compiled search and the check of its log, side by side. Several lanes share one tree between them."""

import numpy as np

from optcomb.checking import replay as checking
from optcomb.kernels import tree as searching
from optcomb.kernels.compiling import compiled
from optcomb.kernels.node_bounds import Errors, States
from optcomb.kernels.search_log import SelectionData, Target

_LOG = 200_000


class SearchWorker:
    def __init__(self, errors: Errors, facts: checking.VerifierData, market: SelectionData) -> None:
        self._errors, self._facts, self._market = errors, facts, market
        self._tree = searching.new_tree(len(market.least), len(market.prices), len(errors.zeros), _LOG)
        self._ledger, self._separable = checking.new_verifier_state(len(market.prices)), bool(errors.own.any())
        self._advance, self._replay = compiled(searching.advance), compiled(checking.replay)

    @property
    def depth(self) -> int:
        """By the check's count."""
        return int(self._ledger.counts[checking.HEIGHT])

    @property
    def nodes(self) -> int:
        return int(self._tree.counts[searching.NODES])

    @property
    def work(self) -> int:
        return int(self._tree.counts[searching.WORK])

    def start(self, states: States, low: float, high: float) -> None:
        tree, ledger = self._tree, self._ledger
        tree.states[0] = ledger.states[0] = states
        tree.figures[0], ledger.known[0], tree.weights[0] = 0.0, 0.0, 0.0
        tree.figures[0, [searching.LOW, searching.HIGH]] = ledger.known[0, [checking.FLOOR, checking.TOP]] = low, high
        tree.weights[0, np.where(states[: len(self._errors.own)], self._facts.norms, np.inf).argmin()] = 1.0
        tree.counts[searching.DEPTH] = ledger.counts[checking.HEIGHT] = 1

    def take_from(self, other: "SearchWorker") -> None:
        """The node nearest its root, which likely has the most below it."""
        for mine, theirs in zip(self._stacks(), other._stacks(), strict=True):
            mine[0], theirs[: other.depth - 1] = theirs[0], theirs[1 : other.depth].copy()
        for lane, depth in ((self, 1), (other, other.depth - 1)):
            lane._tree.counts[searching.DEPTH] = lane._ledger.counts[checking.HEIGHT] = depth

    def _stacks(self) -> tuple[np.ndarray, ...]:
        return self._tree.states, self._tree.figures, self._tree.weights, self._ledger.states, self._ledger.known

    def run(self, target: Target, work: int) -> tuple[States | None, bool]:
        """The nodes that were left without being ruled out, or None if the check could not follow the search; and
        whether it stopped at a selection."""
        tree, ledger = self._tree, self._ledger
        tree.counts[searching.LOGGED] = ledger.counts[checking.LEFT] = 0
        stopped = self._advance(self._errors, self._market, target, tree, self._separable, work)
        self._replay(self._facts, self._market, target, ledger, tree.log[: tree.counts[searching.LOGGED]])
        followed = self.depth == tree.counts[searching.DEPTH] and ledger.counts[checking.LEFT] <= len(ledger.left)
        return ledger.left[: ledger.counts[checking.LEFT]].copy() if followed else None, stopped

    def open_nodes(self) -> list[tuple[States, np.ndarray]]:
        """Each with what the check knows of it."""
        return [(self._ledger.states[node], self._ledger.known[node]) for node in range(self.depth)]
