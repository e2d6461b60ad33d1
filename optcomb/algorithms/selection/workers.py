"""A compiled search and the check of its log, side by side. Several workers share one tree between them."""

import numpy as np

from optcomb.checking import replay as checking
from optcomb.kernels import tree as searching
from optcomb.kernels.compiling import compiled
from optcomb.kernels.node_bounds import Errors, States
from optcomb.kernels.search_log import SelectionData, Target

_LOG = 200_000


class SearchWorker:
    def __init__(self, errors: Errors, verifier_data: checking.VerifierData, selection: SelectionData) -> None:
        self._errors, self._verifier_data, self._selection = errors, verifier_data, selection
        self._tree = searching.new_tree(len(selection.least), len(selection.prices), len(errors.zeros), _LOG)
        self._verifier, self._separable = (
            checking.new_verifier_state(len(selection.prices)),
            bool(errors.diagonal.any()),
        )
        self._advance, self._replay = compiled(searching.advance), compiled(checking.replay)

    @property
    def depth(self) -> int:
        """By the check's count."""
        return int(self._verifier.counts[checking.HEIGHT])

    @property
    def nodes(self) -> int:
        return int(self._tree.counts[searching.NODES])

    @property
    def work(self) -> int:
        return int(self._tree.counts[searching.WORK])

    def start(self, states: States, low: float, high: float) -> None:
        tree, verifier = self._tree, self._verifier
        tree.states[0] = verifier.states[0] = states
        tree.figures[0], verifier.known[0], tree.weights[0] = 0.0, 0.0, 0.0
        tree.figures[0, [searching.LOW, searching.HIGH]] = verifier.known[0, [checking.LOW, checking.HIGH]] = low, high
        tree.weights[0, np.where(states[: len(self._errors.diagonal)], self._verifier_data.norms, np.inf).argmin()] = (
            1.0
        )
        tree.counts[searching.DEPTH] = verifier.counts[checking.HEIGHT] = 1

    def take_from(self, other: "SearchWorker") -> None:
        """The node nearest its root, which likely has the most below it."""
        for mine, theirs in zip(self._stacks(), other._stacks(), strict=True):
            mine[0], theirs[: other.depth - 1] = theirs[0], theirs[1 : other.depth].copy()
        for worker, depth in ((self, 1), (other, other.depth - 1)):
            worker._tree.counts[searching.DEPTH] = worker._verifier.counts[checking.HEIGHT] = depth

    def _stacks(self) -> tuple[np.ndarray, ...]:
        return self._tree.states, self._tree.figures, self._tree.weights, self._verifier.states, self._verifier.known

    def run(self, target: Target, work: int) -> tuple[States | None, bool]:
        """The nodes that were left without being ruled out, or None if the check could not follow the search; and
        whether it stopped at a selection."""
        tree, verifier = self._tree, self._verifier
        tree.counts[searching.LOGGED] = verifier.counts[checking.LEFT] = 0
        stopped = self._advance(self._errors, self._selection, target, tree, self._separable, work)
        self._replay(self._verifier_data, self._selection, target, verifier, tree.log[: tree.counts[searching.LOGGED]])
        followed = self.depth == tree.counts[searching.DEPTH] and verifier.counts[checking.LEFT] <= len(verifier.left)
        return verifier.left[: verifier.counts[checking.LEFT]].copy() if followed else None, stopped

    def open_nodes(self) -> list[tuple[States, np.ndarray]]:
        """Each with what the check knows of it."""
        return [(self._verifier.states[node], self._verifier.known[node]) for node in range(self.depth)]
