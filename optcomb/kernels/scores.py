"""The sums that `auto` judges a candidate by, in one pass over the rows."""

from optcomb.core.arrays import Floats
from optcomb.kernels.compiling import kernel

_STRIDE = 4
"""Rows whose sums stay in registers, while the lines fill the vector lanes. With more, the loop is not vectorised."""


@kernel
def add_scores(baseline: Floats, moves: Floats, sums: Floats) -> None:
    """To a column of `sums` for each column of `moves`, but for the baseline's own two.

    The first row serves only the lagged products.
    """
    last = len(baseline) - 1
    for first in range(0, last, _STRIDE):
        for line in range(moves.shape[1]):
            old_cross, old_size = moves[first, line] * baseline[first], moves[first, line] * moves[first, line]
            crosses = sizes = moved = plain_0 = plain_1 = plain_2 = lagged_0 = lagged_1 = lagged_2 = 0.0
            for step in range(1, _STRIDE + 1):
                row = min(first + step, last)
                move = moves[row, line] * (1.0 if first + step <= last else 0.0)
                cross, size = move * baseline[row], move * move
                crosses, sizes, moved = crosses + cross, sizes + size, moved + move
                plain_0, plain_1, plain_2 = plain_0 + cross * cross, plain_1 + cross * size, plain_2 + size * size
                lagged_0, lagged_2 = lagged_0 + cross * old_cross, lagged_2 + size * old_size
                lagged_1 += cross * old_size + size * old_cross
                old_cross, old_size = cross, size
            sums[0, line] += crosses
            sums[1, line] += sizes
            sums[2, line] += moved
            sums[5, line] += plain_0
            sums[6, line] += 2 * plain_1
            sums[7, line] += plain_2
            sums[8, line] += lagged_0
            sums[9, line] += lagged_1
            sums[10, line] += lagged_2
