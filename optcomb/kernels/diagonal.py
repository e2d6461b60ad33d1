"""How much of each forecast's mean square can be set apart from the others', which is what tightens the search."""

from collections.abc import Callable

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.kernels.search_log import SUM_PENALTY

_RIDGE = 1e-9
_WILD = 1e4


def _stays_definite(matrix: Floats, part: Floats) -> bool:
    try:
        return bool(part.min() >= 0 and np.isfinite(np.linalg.cholesky(matrix - np.diag(part))).all())
    except np.linalg.LinAlgError:
        return False


def separable_part(squares: Floats, worth: Floats, in_time: Callable[[], bool] = lambda: True) -> Floats:
    """A d that keeps S − diag(d) convex on Σw = 1 and makes Σ worth·√d large, by Newton's method on a barrier.

    It is slightly below zero for a forecast that others can stand in for, and all zero if that holds for most.
    """
    count, sizes = len(squares), np.diag(squares) + SUM_PENALTY
    matrix = (squares + SUM_PENALTY) / np.sqrt(np.outer(sizes, sizes)) + _RIDGE * np.eye(count)
    if not _stays_definite(matrix, np.zeros(count)):
        return np.zeros(count)
    inverse = np.linalg.inv(matrix)
    dependent = np.diag(inverse) * _RIDGE > 1e-3 / count
    if 2 * dependent.sum() > count or (sizes[dependent] > _WILD).any():
        return np.zeros(count)
    part, worth = 0.5 / count / np.diag(inverse), worth * np.sqrt(sizes)
    barrier = float(worth @ np.sqrt(part)) / count
    for _ in range(60):
        if not in_time():
            break
        inverse = np.linalg.inv(matrix - np.diag(part))
        # In relative steps the system is well scaled, however small a part is.
        scaled, gain = inverse * np.sqrt(np.outer(part, part)), worth * np.sqrt(part) / barrier
        slope = gain / 2 - np.diag(scaled) + 0.1
        step = np.linalg.solve(scaled**2 + np.diag(gain / 4 + 0.1), slope)
        length, decrement = 1.0, float(step @ slope)
        while length > 1e-6 and not _stays_definite(matrix, part * (1 + 1.3 * length * step)):
            length /= 2
        if length <= 1e-6:
            break
        part = part * (1 + length * step)
        if decrement < 0.2 * count and length == 1:
            if barrier * count < 0.01 * (worth @ np.sqrt(part)):
                break
            barrier /= 3
    return np.asarray((part - 1.1 * _RIDGE) * sizes)
