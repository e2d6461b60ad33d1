"""The sums that `auto` judges a candidate by, in one pass over the rows."""

from optcomb.arrays import Floats
from optcomb.compiling import kernel


@kernel
def add_scores(baseline: Floats, moves: Floats, sums: Floats) -> None:
    """To a column of `sums` for each line of `moves`. The first row serves only the lagged products."""
    now, before = baseline[1:], baseline[:-1]
    level = squares = 0.0
    for t in range(len(now)):
        level, squares = level + now[t], squares + now[t] * now[t]
    for line in range(len(moves)):
        move, earlier = moves[line, 1:], moves[line, :-1]
        crosses = sizes = moved = plain_0 = plain_1 = plain_2 = lagged_0 = lagged_1 = lagged_2 = 0.0
        for t in range(len(now)):
            cross, size = move[t] * now[t], move[t] * move[t]
            old_cross, old_size = earlier[t] * before[t], earlier[t] * earlier[t]
            crosses, sizes, moved = crosses + cross, sizes + size, moved + move[t]
            plain_0, plain_1, plain_2 = plain_0 + cross * cross, plain_1 + cross * size, plain_2 + size * size
            lagged_0, lagged_2 = lagged_0 + cross * old_cross, lagged_2 + size * old_size
            lagged_1 += cross * old_size + size * old_cross
        found = crosses, sizes, moved, level, squares, plain_0, 2 * plain_1, plain_2, lagged_0, lagged_1, lagged_2
        for place in range(len(sums)):
            sums[place, line] += found[place]
