"""The range of each variable that linear rows imply, by interval arithmetic."""

from typing import Any

import numpy as np

from optcomb.checking.tolerances import HOLDS, ROUNDING
from optcomb.core.arrays import Floats, Mask


class Propagator:
    """Ranges err outward, by more than rounding, so a crossed one shows that the rows cannot hold."""

    def __init__(self, matrix: Any, row_lower: Floats, row_upper: Floats, constants: Floats, integer: Mask) -> None:
        """`constants` is the size of what was moved into each row's limits."""
        entries = matrix.tocoo()
        # Each finite side becomes a row of its own: Σ coefficient·x ≤ limit.
        above, below = (np.isfinite(side)[entries.row] & (entries.data != 0) for side in (row_upper, row_lower))
        self._rows = np.concatenate([entries.row[above], entries.row[below] + len(row_upper)])
        self._columns = np.concatenate([entries.col[above], entries.col[below]])
        self._coefficients = np.concatenate([entries.data[above], -entries.data[below]])
        self._limits = np.concatenate([row_upper, -row_lower])
        self._rounding = ROUNDING * np.tile(constants, 2)
        self._precision = np.where(integer[self._columns], ROUNDING, HOLDS / 10)
        self._rising, self._integer = self._coefficients > 0, integer

    def tightened(self, lower: Floats, upper: Floats, rounds: int = 6) -> tuple[Floats, Floats]:
        for _ in range(rounds):
            low, high = self._round(lower, upper)
            with np.errstate(invalid="ignore"):
                changed = ((low > lower) | (high < upper)) & ~(high - low > 0.9 * (upper - lower))
                opened = (np.isinf(lower) != np.isinf(low)) | (np.isinf(upper) != np.isinf(high))
            lower, upper = low, high
            if (lower > upper).any() or not (changed | opened).any():
                break
        return lower, upper

    def _round(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        rows, columns, rising, count = self._rows, self._columns, self._rising, len(self._limits)
        with np.errstate(over="ignore", invalid="ignore"):
            least = self._coefficients * np.where(rising, lower[columns], upper[columns])
            endless = ~np.isfinite(least)
            least[endless] = 0.0
            margin = np.bincount(rows, self._precision * np.abs(least), count) + self._rounding
            slack = (self._limits + margin - np.bincount(rows, least, count))[rows] + least
            ends = slack / self._coefficients
        known = (np.bincount(rows, endless, count)[rows] == endless) & (np.abs(ends) < 1e100)
        lower, upper = lower.copy(), upper.copy()
        np.minimum.at(upper, columns[known & rising], ends[known & rising])
        np.maximum.at(lower, columns[known & ~rising], ends[known & ~rising])
        return np.where(self._integer, np.ceil(lower), lower), np.where(self._integer, np.floor(upper), upper)
