"""Complete subset regression (Elliott, Gargano and Timmermann 2013)."""

import math
from collections.abc import Iterator
from itertools import combinations, islice

import numpy as np

from optcomb.core.arrays import column_norms
from optcomb.core.errors import InputError
from optcomb.core.options import Count
from optcomb.models.base.combination import Combination
from optcomb.models.base.formula import Formula
from optcomb.results.fits import StackFit
from optcomb.tables.batch import History, Stack
from optcomb.tables.sample import Sample, triangle

_MOST_SUBSETS = 200_000
_CELLS = 2_000_000


class SubsetRegression(Combination):
    """The mean of the least-squares regressions of y, with an intercept, on every subset of k forecasts."""

    method: str = "subset_regression"
    k: Count | None = None
    """The forecasts in each regression. The default is 2, or 1 if there is no other."""

    def _size(self, forecasts: int) -> int:
        return self.k or min(2, forecasts)

    def least_rows(self, forecasts: int) -> int:
        return self._size(forecasts) + 1

    def _estimator(self) -> "_SubsetRegression":
        return _SubsetRegression(self)


class _SubsetRegression(Formula[SubsetRegression]):
    needs_actuals = True

    def thin_rows(self, forecasts: int) -> int:
        return 2 * self.spec._size(forecasts)

    def compressed(self, history: History) -> Iterator[Stack]:
        return history.moments()

    def formula(self, stack: Sample) -> StackFit:
        count, size = len(stack.names), self.spec._size(len(stack.names))
        if not 0 < (total := math.comb(count, size)) <= _MOST_SUBSETS:
            raise InputError(
                f"k = {size} makes {total:,} subsets of {count} forecasts, and subset_regression takes 1 to "
                f"{_MOST_SUBSETS:,}. Lower k."
            )
        centred, means = stack.centred()
        factor = triangle(stack.weighted(centred))
        sizes = column_norms(factor[..., :-1])
        columns, target = (factor[..., :-1] / np.where(sizes > 0, sizes, 1.0)[..., None, :]).mT, factor[..., -1]
        weights, every = np.zeros(sizes.shape), combinations(range(count), size)
        while some := list(islice(every, max(_CELLS // (target.size * size), 1))):
            members = np.array(some)
            fits = np.einsum("...skr,...r->...sk", np.linalg.pinv(columns[..., members, :].mT, 1e-10), target)
            np.add.at(weights.T, members.ravel(), fits.reshape(*weights.shape[:-1], -1).T)
        weights /= total * np.where(sizes > 0, sizes, 1.0)
        return StackFit(weights=weights, intercepts=means[..., -1] - np.vecdot(means[..., :-1], weights))
