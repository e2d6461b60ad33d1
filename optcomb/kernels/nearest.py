"""The point of a simplex that is nearest the origin, by Lawson and Hanson's steps on ‖Av‖² + (Σv − 1)², v ≥ 0.

Where the optimum is not unique, these steps reach the same one as SciPy's `nnls`.
"""

import math
from typing import NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.kernels.compiling import inlined_kernel, kernel


class Workspace(NamedTuple):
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


def new_workspace(rows: int, count: int) -> Workspace:
    most = min(rows + 1, count) + 1
    matrices = np.zeros((count, rows + 1)), np.zeros((most, rows + 1)), np.zeros((most, most))
    norms, gains, trial = np.zeros((3, count + 1))
    return Workspace(*matrices, np.zeros(most, dtype=np.int64), norms, gains, trial, np.zeros(rows + 1))


@kernel
def _append(workspace: Workspace, place: int) -> bool:
    """Factor the column in this place. False if it depends on those before it."""
    direction, parts, column = (
        workspace.basis[place],
        workspace.triangle[place],
        workspace.columns[workspace.used[place]],
    )
    for t in range(len(direction)):
        direction[t] = column[t]
    length = before = workspace.norms[workspace.used[place]]
    for sweep in range(2):
        for earlier in range(place):
            other, along = workspace.basis[earlier], 0.0
            for t in range(len(direction)):
                along += other[t] * direction[t]
            for t in range(len(direction)):
                direction[t] -= along * other[t]
            parts[earlier] = along + (parts[earlier] if sweep else 0.0)
        length = 0.0
        for t in range(len(direction)):
            length += direction[t] * direction[t]
        length = math.sqrt(length)
        if length > 0.1 * before:  # Few digits were lost, so one sweep will do.
            break
    if not length > 1e-13 * before:
        return False
    parts[place] = length
    for t in range(len(direction)):
        direction[t] /= length
    return True


@inlined_kernel
def _back_substitute(workspace: Workspace, size: int) -> None:
    """Put in `trial` the optimum of the columns in use, whatever its signs."""
    trial = workspace.trial
    for place in range(size):
        trial[place] = workspace.basis[place, -1]
    for place in range(size - 1, -1, -1):
        trial[place] /= workspace.triangle[place, place]
        for earlier in range(place):
            trial[earlier] -= workspace.triangle[place, earlier] * trial[place]


@kernel
def _settle(workspace: Workspace, size: int, weights: Floats) -> int:
    """Move to the optimum of the columns in use, dropping those that reach zero. Returns how many are left."""
    used, trial = workspace.used, workspace.trial
    while size:
        _back_substitute(workspace, size)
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
            if place != first and weights[column] > 0 and (kept == place or _append(workspace, kept)):
                kept += 1
            else:
                weights[column] = 0.0
        size = kept
    return size


@inlined_kernel
def _update_gains(workspace: Workspace, size: int, weights: Floats) -> None:
    """For each column that is not in use, how fast it would shorten the residual."""
    count, length = workspace.columns.shape
    residual = workspace.residual
    for t in range(length):
        residual[t] = 0.0
    for place in range(size):
        direction = workspace.basis[place]
        along = direction[-1]
        for t in range(length):
            residual[t] -= along * direction[t]
    residual[-1] += 1.0
    for i in range(count):
        column, gain = workspace.columns[i], 0.0
        for t in range(length):
            gain += column[t] * residual[t]
        workspace.gains[i] = gain if weights[i] == 0 and gain > 2e-15 * workspace.norms[i] else 0.0


@kernel
def _nearest(workspace: Workspace, first: int, weights: Floats) -> bool:
    count, length = workspace.columns.shape
    gains, size = workspace.gains, 0
    for i in range(count):
        weights[i], gains[i] = 0.0, 1.0 if i == first else 0.0
    for _ in range(30 * count):
        best = 0
        for i in range(count):
            if gains[i] > gains[best]:
                best = i
        if gains[best] <= 0 or size == length:
            return True
        workspace.used[size], gains[best] = best, 0.0
        if not (_append(workspace, size) and workspace.basis[size, -1] > 0):
            continue
        size = _settle(workspace, size + 1, weights)
        _update_gains(workspace, size, weights)
    return False


@kernel
def nearest_each(
    matrices: Floats, which: Ints, allowed: Mask, workspace: Workspace, from_best: bool, weights: Floats
) -> None:
    """For these of a stack, each on its `allowed` columns. NaN marks a failure.

    Starting `from_best` is quicker, but may end at another of several optima.
    """
    rows, count = matrices.shape[1:]
    for job in range(len(which)):
        matrix, shares, least, first = matrices[which[job]], weights[job], math.inf, -1
        for i in range(count):
            square = 0.0
            for t in range(rows if allowed[job, i] else 0):
                square += matrix[t, i] ** 2
            workspace.norms[i] = square
            least = min(least, square) if square > 0 else least
            if allowed[job, i] and (first < 0 or (from_best and square < workspace.norms[first])):
                first = i
        scale = 1 / math.sqrt(least) if least < math.inf else 1.0
        for i in range(count):
            for t in range(rows):
                workspace.columns[i, t] = matrix[t, i] * scale * allowed[job, i]
            workspace.columns[i, rows], workspace.norms[i] = (
                allowed[job, i],
                math.sqrt(workspace.norms[i] * scale * scale + 1),
            )
        solved, total, kept = _nearest(workspace, first, shares), 0.0, 0.0
        for i in range(count):
            total += shares[i]
        for i in range(count):  # Beside a perfect forecast, rounding leaves weights that change nothing.
            shares[i] = 0.0 if shares[i] * workspace.norms[i] < 1e-14 * total else shares[i]
            kept += shares[i]
        for i in range(count):
            shares[i] = shares[i] / kept if solved else math.nan


@kernel
def mark_duplicates(matrices: Floats, duplicates: Ints) -> None:
    """For each column of each of a stack, the first column that is identical to it."""
    rows, count = matrices.shape[1:]
    for series in range(len(matrices)):
        matrix = matrices[series]
        for i in range(count):
            duplicates[series, i], alike = i, 0
            for other in range(i):
                alike += matrix[0, other] == matrix[0, i]
            for other in range(i if alike else 0):
                t = 0
                while t < rows and matrix[t, other] == matrix[t, i]:
                    t += 1
                if t == rows:
                    duplicates[series, i] = other
                    break
