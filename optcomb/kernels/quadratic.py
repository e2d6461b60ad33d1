"""Minimise x'Qx + Σ fᵢ(xᵢ) over bounded weights with a fixed sum, from a warm start.

fᵢ' = max(chordᵢ, 2dᵢxᵢ). Moving weight between the worst pair is cheap and cannot fail; a Newton step on the free
weights now and then makes up for its slow finish.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.compiling import inlined_kernel, kernel

_FLAT = 1e-14


class Point(NamedTuple):
    """By forecast, with a workspace. Only the first so many of `columns` take part."""

    columns: NDArray[np.uint32]
    low: Floats
    high: Floats
    chord: Floats
    weights: Floats
    slopes: Floats
    """2Qx."""
    rising: Floats
    falling: Floats
    """fᵢ', or an infinity where a bound forbids that move."""
    free: NDArray[np.uint32]
    step: Floats
    system: Floats


def new_point(count: int) -> Point:
    columns, free = np.zeros((2, count), dtype=np.uint32)
    low, high, chord, weights, slopes, rising, falling, step = np.zeros((8, count))
    return Point(columns, low, high, chord, weights, slopes, rising, falling, free, step, np.zeros((count, count)))


@kernel
def _note(point: Point, diagonal: Floats, i: int) -> None:
    x = point.weights[i]
    slope = max(point.chord[i], 2 * diagonal[i] * x)
    point.rising[i] = slope if x < point.high[i] else math.inf
    point.falling[i] = slope if x > point.low[i] else -math.inf


@kernel
def refresh(matrix: Floats, diagonal: Floats, point: Point, count: int) -> int:
    """Compute the slopes anew. Returns how many weights are not zero."""
    slopes, used = point.slopes, 0
    for j in range(len(slopes)):
        slopes[j] = 0.0
    for place in range(count):
        i = point.columns[place]
        _note(point, diagonal, i)
        if point.weights[i] != 0:
            used += 1
            twice, row = 2 * point.weights[i], matrix[i]
            for j in range(len(slopes)):
                slopes[j] += twice * row[j]
    return used


@kernel
def worst_pair(point: Point, count: int) -> tuple[int, int, float, float]:
    """The weight that should rise and the one that should fall, with their marginal costs."""
    taker, giver, least, most = 0, 0, math.inf, -math.inf
    for place in range(count):
        i = point.columns[place]
        up, down = point.slopes[i] + point.rising[i], point.slopes[i] + point.falling[i]
        if up < least:
            taker, least = i, up
        if down > most:
            giver, most = i, down
    return taker, giver, least, most


@kernel
def exchange(matrix: Floats, diagonal: Floats, point: Point, count: int, steps: int) -> bool:
    """So many exact moves between pairs. True if none is left to make."""
    x, slopes = point.weights, point.slopes
    for _ in range(steps):
        i, j, least, most = worst_pair(point, count)
        if not most - least > _FLAT * (1 + abs(least)):
            return True
        gap, bend = slopes[j] - slopes[i], 2 * (matrix[i, i] + matrix[j, j] - 2 * matrix[i, j])
        # Each f' is the larger of two lines, so the move's root is a min of maxes of four roots.
        move = math.inf
        for level, rise in ((point.chord[i], 0.0), (2 * diagonal[i] * x[i], 2 * diagonal[i])):
            straight = (gap + point.chord[j] - level) / max(bend + rise, 1e-300)
            curved = (gap + 2 * diagonal[j] * x[j] - level) / max(bend + rise + 2 * diagonal[j], 1e-300)
            move = min(move, max(straight, curved))
        up, down = point.high[i] - x[i], x[j] - point.low[j]
        move = min(max(move, 0.0), up, down)
        x[i] = point.high[i] if move == up else x[i] + move
        x[j] = point.low[j] if move == down else x[j] - move
        _note(point, diagonal, i)
        _note(point, diagonal, j)
        taken, given, twice = matrix[i], matrix[j], 2 * move
        for k in range(len(slopes)):
            slopes[k] += twice * (taken[k] - given[k])
    return False


@kernel
def _curvature(diagonal: Floats, point: Point, i: int) -> float:
    return float(diagonal[i]) if 2 * diagonal[i] * point.weights[i] * (1 + 1e-12) >= point.chord[i] else 0.0


@kernel
def _newton_direction(matrix: Floats, diagonal: Floats, point: Point, size: int) -> None:
    """For free[:size], with free[size] keeping the sum. Along a flat direction the step is huge, so a bound ends it."""
    free, step, system = point.free, point.step, point.system
    last = free[size]
    corner, level = matrix[last, last] + _curvature(diagonal, point, last), point.slopes[last] + point.rising[last]
    for a in range(size):
        i, row = free[a], system[a]
        edge = corner - matrix[i, last]
        for b in range(a):
            value, other = matrix[i, free[b]] - matrix[last, free[b]] + edge, system[b]
            for c in range(b):
                value -= row[c] * other[c]
            row[b] = value * other[b]
        value = matrix[i, i] + _curvature(diagonal, point, i) - matrix[i, last] + edge
        moved = (level - point.slopes[i] - point.rising[i]) / 2
        for c in range(a):
            value -= row[c] * row[c]
            moved -= row[c] * step[c]
        row[a] = 1 / math.sqrt(max(value, _FLAT * (abs(matrix[i, i]) + abs(corner)), 1e-200))
        step[a] = moved * row[a]
    step[size] = 0.0
    for a in range(size - 1, -1, -1):
        step[a] *= system[a, a]
        step[size] -= step[a]
        for b in range(a):
            step[b] -= system[a, b] * step[a]


@inlined_kernel
def _list_free(point: Point, count: int) -> int:
    """List the weights that are off their bounds, the largest last. Returns how many."""
    x, free, size = point.weights, point.free, 0
    for place in range(count):
        i = point.columns[place]
        if point.low[i] < x[i] < point.high[i]:
            free[size] = i
            if size and x[i] < x[free[size - 1]]:
                free[size], free[size - 1] = free[size - 1], i
            size += 1
    return size


@kernel
def newton(matrix: Floats, diagonal: Floats, point: Point, count: int, tries: int) -> float:
    """Steps on the free weights, until one is not cut short. Returns the work done."""
    x, free, step, work = point.weights, point.free, point.step, 0.0
    for _ in range(tries):
        size = _list_free(point, count)
        if size < 3:
            break
        _newton_direction(matrix, diagonal, point, size - 1)
        length, stopped, stop = 1.0, -1, 0.0
        for a in range(size):
            i = free[a]
            limit = point.high[i] if step[a] > 0 else point.low[i]
            if step[a] > 0 and diagonal[i] > 0 and _curvature(diagonal, point, i) == 0:
                limit = min(limit, point.chord[i] / (2 * diagonal[i]))
            if not math.isfinite(step[a]):
                return work
            if abs(limit - x[i]) < length * abs(step[a]):
                length, stopped, stop = (limit - x[i]) / step[a], a, limit
        for a in range(size):
            i = free[a]
            x[i] = stop if a == stopped else min(max(x[i] + length * step[a], point.low[i]), point.high[i])
        refresh(matrix, diagonal, point, count)
        work += size * (size * size / 6 + 8 * size + len(x) / 4)
        if stopped < 0 or work > 2e8:
            break
    return work


@kernel
def make_feasible(point: Point, count: int) -> None:
    """Put the weights within their bounds, then spread what their sum lacks over those in use, else over any."""
    x = point.weights
    for attempt in range(3):
        lack, held = 1.0, 0.0
        for place in range(count):
            i = point.columns[place]
            x[i] = min(max(x[i], point.low[i]), point.high[i])
            lack, held = lack - x[i], held + x[i] - point.low[i]
        if abs(lack) < 1e-15:
            return
        for place in range(count):
            i = point.columns[place]
            if attempt == 0 and held > 0:
                x[i] += lack * (x[i] - point.low[i]) / held
            elif attempt == 1:
                moved = min(max(x[i] + lack, point.low[i]), point.high[i])
                lack, x[i] = lack - (moved - x[i]), moved
                if abs(lack) < 1e-15:
                    break


@kernel
def begin(point: Point, low: Floats, high: Floats, weights: Floats) -> int:
    """Take these bounds and weights, and list the columns that may have weight. Returns how many."""
    count = 0
    for i in range(len(low)):
        point.low[i], point.high[i], point.weights[i] = low[i], high[i], weights[i]
        point.columns[count] = i
        count += high[i] > 0
    return count


@kernel
def bounded_each(
    products: Floats, which: Ints, low: Floats, high: Floats, zeros: Floats, point: Point, weights: Floats
) -> None:
    """Least squares within bounds for these of a stack of E'E, from `weights`."""
    for job in range(len(which)):
        count, matrix = begin(point, low[job], high[job], weights[job]), products[which[job]]
        make_feasible(point, count)
        refresh(matrix, zeros, point, count)
        for _ in range(20 + 4 * count):
            if exchange(matrix, zeros, point, count, 2):
                break
            newton(matrix, zeros, point, count, count)
        for i in range(len(zeros)):
            weights[job, i] = point.weights[i]
