"""Each sum over a stretch of rows is a polynomial in the leaning, whose coefficients take no longer for more rows.

They are kept for blocks of rows, for pairs of blocks, for pairs of pairs and so on. A stretch adds up a few of these
and never subtracts, so rows that were far larger cost it no digits.
"""

from functools import cached_property
from math import comb

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.models.auto.sums import DEGREES, ValidationRows

_POWERS = (1, 2, 1, 0, 0, 2, 3, 4, 2, 3, 4)
"""Of the leaning, in each of the sums."""
_LEAST_BLOCK, _TERMS_A_ROW = 64, 20
"""A block has a row for every so many terms, which bounds the memory that a row takes."""
_LEAST_STRETCH, _FEW_ROWS = 200, 1500
"""Polynomials cost as much as going through `_FEW_ROWS`, and one more for each term."""
_MOST_TERMS = 50_000
"""With more, the first stretch takes seconds, in which Ctrl-C would wait."""
_CACHED_CELLS = 50_000


class _Product:
    """The distinct terms that come of multiplying two lists of terms. A term is the forecasts whose leanings it has."""

    def __init__(self, left: Ints, right: Ints) -> None:
        one, other = np.divmod(np.arange(len(left) * len(right)), len(right))
        terms = np.sort(np.hstack([left[one], right[other]]), axis=1)
        codes = terms @ (terms.max() + 1) ** np.arange(terms.shape[1])
        _, first, self.places = np.unique(codes, return_index=True, return_inverse=True)
        self.terms, self.left, self.right = terms[first], one[first], other[first]

    def collected(self, coefficients: Floats) -> Floats:
        """From one for each pair."""
        return np.asarray(np.bincount(self.places, coefficients.ravel()), dtype=float)


class Polynomials:
    def __init__(self, rows: ValidationRows) -> None:
        self.rows, self.count = rows, rows.apart.shape[1]
        self.size = comb(self.count + 4, 4)
        self.block = max(_LEAST_BLOCK, self.size // _TERMS_A_ROW)
        self.lengths = [comb(self.count + power - 1, power) for power in _POWERS]
        self.kept: dict[tuple[int, int], Floats] = {}
        self.oldest = 0

    @cached_property
    def _products(self) -> tuple[_Product, _Product, _Product]:
        """Of the second, third and fourth degree."""
        singles = np.arange(self.count)[:, None]
        second = _Product(singles, singles)
        return second, _Product(singles, second.terms), _Product(second.terms, second.terms)

    def worth_taking(self, spans: dict[int, tuple[int, int]]) -> dict[int, tuple[int, int]]:
        """The whole blocks of some of these spans, where that is quicker than going through their rows."""
        whole = {own: (start + -start % self.block, stop - stop % self.block) for own, (start, stop) in spans.items()}
        long = {own: (start, stop) for own, (start, stop) in whole.items() if stop - start >= _LEAST_STRETCH}
        saved = sum(stop - start for start, stop in long.values())
        return long if self.size <= min(saved - _FEW_ROWS, _MOST_TERMS) else {}

    def forget_before(self, row: int) -> None:
        if row > 1.02 * self.oldest:  # Seldom, as it goes through them all.
            self.oldest, self.kept = row, {rows: own for rows, own in self.kept.items() if rows[0] >= row}

    def sums(self, stretches: list[tuple[int, int, int]], leaning: Floats) -> Floats:
        """By stretch, sum and leaning. Each has a start and a stop of whole blocks, and the latest row known."""
        own = np.split(np.array([self._over(*stretch) for stretch in stretches]), np.cumsum(self.lengths[:-1]), axis=1)
        first, (pairs, third, fourth) = np.ascontiguousarray(leaning.T), self._products
        second = first[pairs.left] * first[pairs.right]
        total, lower = np.zeros((len(own), len(stretches), len(leaning))), (np.ones((1, len(leaning))), first, second)
        for place, power in enumerate(_POWERS):
            if power < len(lower):
                total[place] = own[place] @ lower[power]
        step = max(_CACHED_CELLS // len(leaning), 1)
        for places, product, left in (([6, 9], third, first), ([7, 10], fourth, second)):
            both, found = np.vstack([own[place] for place in places]), np.zeros((2 * len(stretches), len(leaning)))
            for some in (slice(start, start + step) for start in range(0, len(product.terms), step)):
                terms = left[product.left[some]]
                terms *= second[product.right[some]]
                found += both[:, some] @ terms
            total[places] = found.reshape(2, len(stretches), -1)
        return np.swapaxes(total, 0, 1)

    def _over(self, start: int, stop: int, latest: int) -> Floats:
        total = np.zeros(sum(self.lengths))
        while start < stop:
            size = self.block
            while start % (2 * size) == 0 and start + 2 * size <= stop:
                size *= 2
            total += self._faded(start, start + size, latest)
            start += size
        return total

    def _faded(self, start: int, stop: int, latest: int) -> Floats:
        if (start, stop) not in self.kept:
            if stop - start == self.block:
                self.kept[start, stop] = self._of_block(start, stop)
            else:
                half = (start + stop) // 2
                self.kept[start, stop] = self._faded(start, half, stop - 1) + self._faded(half, stop, stop - 1)
        if self.rows.discount == 1:
            return self.kept[start, stop]
        fading = np.repeat(self.rows.fading(stop - 1, latest) ** DEGREES, self.lengths)
        return np.asarray(self.kept[start, stop] * fading)

    def _of_block(self, start: int, stop: int) -> Floats:
        """Each lagged product belongs to its later row."""
        (baseline, apart), (second, third, fourth) = self.rows.faded(start, stop, stop - 1), self._products
        crosses, sizes = apart * baseline[:, None], apart[:, second.left] * apart[:, second.right]
        sizes *= np.bincount(second.places)
        own, cross, size = baseline[1:], crosses[1:], sizes[1:]
        total = [cross.sum(axis=0), size.sum(axis=0), apart[1:].sum(axis=0), [own.sum(), own @ own]]
        for other_cross, other_size in ((cross, size), (crosses[:-1], sizes[:-1])):
            total.append(second.collected(cross.T @ other_cross))
            total.append(third.collected(cross.T @ other_size + other_cross.T @ size))
            total.append(fourth.collected(size.T @ other_size))
        return np.concatenate(total)
