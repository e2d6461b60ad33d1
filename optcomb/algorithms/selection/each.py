"""One purchase's rules searched on each of a stack of samples, in the kernels, with the check of every log."""

from collections.abc import Iterator

import numpy as np

from optcomb.algorithms.selection import forms
from optcomb.checking.replay import VerifierData, new_verifier_state, replay_each
from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.kernels.compiling import compiled
from optcomb.kernels.node_bounds import Errors
from optcomb.kernels.tree import new_tree, search_each
from optcomb.problems.weights import WeightProblem, purchase_of

_LOG, _WORK = 4_000_000, 400_000_000
"""A sample that takes more than these by itself is left for a search of its own."""


class SearchEach:
    def __init__(self, rules: WeightProblem, errors: Errors, verifier_data: VerifierData) -> None:
        self.selection_data, self._root = forms.selection_data_of(rules), forms.root_of(purchase_of(rules))
        self._errors, self._verifier_data, self.sizes = errors, verifier_data, errors.sizes
        self._tree = new_tree(len(rules.lower), len(self._root), len(errors.zeros), _LOG)

    def runs(self, targets: Floats, weights: Floats) -> Iterator[tuple[slice, Ints]]:
        """Fills in `weights` for some samples at a time, and says where their logs end. Check them before going on."""
        first, errors = 0, self._errors
        while first < len(targets):
            rest, ends = slice(first, None), np.zeros(len(targets) - first, dtype=np.int64)
            stack = errors._replace(matrix=errors.matrix[rest], sizes=errors.sizes[rest], rates=errors.rates[rest])
            workspace = self._tree, _WORK, weights[rest], ends
            if done := compiled(search_each)(stack, self.selection_data, self._root, targets[rest], *workspace):
                yield slice(first, first + done), ends[:done]
            first += max(done, 1)

    def rules_out(self, some: slice, ends: Ints, targets: Floats) -> Mask:
        """Whether the last run's logs show that nothing lies within these targets."""
        verifier_data, proved = self._verifier_data, np.zeros(len(ends), dtype=np.int64)
        stack = verifier_data._replace(
            rows=verifier_data.rows[some], norms=verifier_data.norms[some], rates=verifier_data.rates[some]
        )
        verifier_state = new_verifier_state(len(self._root))
        compiled(replay_each)(
            stack, self.selection_data, self._root, targets, verifier_state, self._tree.log, ends, proved
        )
        return proved > 0
