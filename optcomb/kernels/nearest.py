"""The point of a simplex that is nearest the origin, by Lawson and Hanson's steps on ‖Av‖² + (Σv − 1)², v ≥ 0.

Where the optimum is not unique, these steps reach the same one as SciPy's `nnls`.
"""

import math
from typing import NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.kernels.compiling import kernel


class Room(NamedTuple):
    columns: Floats
    """A row for each of A's columns, ending in a 1."""
    basis: Floats
    triangle: Floats
    """The QR factors of the columns in use, a row for each."""
    used: Ints
    norms: Floats
    gains: Floats
    trial: Floats
    residual: Floats


def new_room(rows: int, count: int) -> Room:
    most = min(rows + 1, count) + 1
    matrices = np.zeros((count, rows + 1)), np.zeros((most, rows + 1)), np.zeros((most, most))
    norms, gains, trial = np.zeros((3, count + 1))
    return Room(*matrices, np.zeros(most, dtype=np.int64), norms, gains, trial, np.zeros(rows + 1))


@kernel
def _append(room: Room, place: int) -> bool:
    """Factor the column in this place. False if it depends on those before it."""
    own, parts, column = room.basis[place], room.triangle[place], room.columns[room.used[place]]
    for t in range(len(own)):
        own[t] = column[t]
    length = before = room.norms[room.used[place]]
    for sweep in range(2):
        for earlier in range(place):
            other, along = room.basis[earlier], 0.0
            for t in range(len(own)):
                along += other[t] * own[t]
            for t in range(len(own)):
                own[t] -= along * other[t]
            parts[earlier] = along + (parts[earlier] if sweep else 0.0)
        length = 0.0
        for t in range(len(own)):
            length += own[t] * own[t]
        length = math.sqrt(length)
        if length > 0.1 * before:  # Few digits were lost, so one sweep will do.
            break
    if not length > 1e-13 * before:
        return False
    parts[place] = length
    for t in range(len(own)):
        own[t] /= length
    return True


@kernel
def _settle(room: Room, size: int, weights: Floats) -> int:
    """Move to the optimum of the columns in use, dropping those that reach zero. Returns how many are left."""
    used, trial = room.used, room.trial
    while size:
        for place in range(size):
            trial[place] = room.basis[place, -1]
        for place in range(size - 1, -1, -1):
            trial[place] /= room.triangle[place, place]
            for earlier in range(place):
                trial[earlier] -= room.triangle[place, earlier] * trial[place]
        length, first = 1.0, -1
        for place in range(size):
            old = weights[used[place]]
            if trial[place] <= 0 and old <= length * (old - trial[place]):
                length, first = old / (old - trial[place]) if old > 0 else 0.0, place
        for place in range(size):
            old = weights[used[place]]
            weights[used[place]] = trial[place] if first < 0 else old + length * (trial[place] - old)
        if first < 0:
            break
        kept = 0
        for place in range(size):
            column = used[kept] = used[place]
            if place != first and weights[column] > 0 and (kept == place or _append(room, kept)):
                kept += 1
            else:
                weights[column] = 0.0
        size = kept
    return size


@kernel
def _nearest(room: Room, first: int, weights: Floats) -> bool:
    count, length = room.columns.shape
    residual, gains, size = room.residual, room.gains, 0
    for i in range(count):
        weights[i], gains[i] = 0.0, 1.0 if i == first else 0.0
    for _ in range(30 * count):
        best = 0
        for i in range(count):
            if gains[i] > gains[best]:
                best = i
        if gains[best] <= 0 or size == length:
            return True
        room.used[size], gains[best] = best, 0.0
        if not (_append(room, size) and room.basis[size, -1] > 0):
            continue
        size = _settle(room, size + 1, weights)
        for t in range(length):
            residual[t] = 0.0
        for place in range(size):
            own = room.basis[place]
            along = own[-1]
            for t in range(length):
                residual[t] -= along * own[t]
        residual[-1] += 1.0
        for i in range(count):
            column, gain = room.columns[i], 0.0
            for t in range(length):
                gain += column[t] * residual[t]
            gains[i] = gain if weights[i] == 0 and gain > 2e-15 * room.norms[i] else 0.0
    return False


@kernel
def nearest_each(matrices: Floats, which: Ints, allowed: Mask, room: Room, from_best: bool, weights: Floats) -> None:
    """For these of a stack, each on its `allowed` columns. NaN marks a failure.

    Starting `from_best` is quicker, but may end at another of several optima.
    """
    rows, count = matrices.shape[1:]
    for job in range(len(which)):
        matrix, own, least, first = matrices[which[job]], weights[job], math.inf, -1
        for i in range(count):
            square = 0.0
            for t in range(rows if allowed[job, i] else 0):
                square += matrix[t, i] ** 2
            room.norms[i] = square
            least = min(least, square) if square > 0 else least
            if allowed[job, i] and (first < 0 or (from_best and square < room.norms[first])):
                first = i
        scale = 1 / math.sqrt(least) if least < math.inf else 1.0
        for i in range(count):
            for t in range(rows):
                room.columns[i, t] = matrix[t, i] * scale * allowed[job, i]
            room.columns[i, rows], room.norms[i] = allowed[job, i], math.sqrt(room.norms[i] * scale * scale + 1)
        solved, total, kept = _nearest(room, first, own), 0.0, 0.0
        for i in range(count):
            total += own[i]
        for i in range(count):  # Beside a perfect forecast, rounding leaves weights that change nothing.
            own[i] = 0.0 if own[i] * room.norms[i] < 1e-14 * total else own[i]
            kept += own[i]
        for i in range(count):
            own[i] = own[i] / kept if solved else math.nan


@kernel
def mark_duplicates(matrices: Floats, twins: Ints) -> None:
    """For each column of each of a stack, the first column that is identical to it."""
    rows, count = matrices.shape[1:]
    for series in range(len(matrices)):
        matrix = matrices[series]
        for i in range(count):
            twins[series, i], alike = i, 0
            for other in range(i):
                alike += matrix[0, other] == matrix[0, i]
            for other in range(i if alike else 0):
                t = 0
                while t < rows and matrix[t, other] == matrix[t, i]:
                    t += 1
                if t == rows:
                    twins[series, i] = other
                    break
