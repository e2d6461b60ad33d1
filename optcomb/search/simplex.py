"""Linear losses for a stack of samples, on the compiled simplex method."""

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats
from optcomb.compiling import compiled
from optcomb.kernels.absolute import least_absolute_each, new_tableau
from optcomb.kernels.least_squares import least_size
from optcomb.kernels.quadratic import make_feasible, new_point

MOST_CELLS = 5_000_000
"""In one sample. Beyond this a single step is too long to wait for, as the kernel cannot be interrupted."""
_WORK = 300_000_000


def above_zero(rates: Floats) -> Floats:
    """The kernel tells a row's side by the sign of its rate."""
    return np.array(np.maximum(rates, np.maximum(1e-16 * rates.max(axis=-2, keepdims=True), 1e-100)), order="C")


def solve_stack(
    design: Floats, target: Floats, rates: Floats, limits: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats]:
    """Weights and θ for the errors design·w − target, unchecked. `rates` has over and under for each sample.

    With limits, which are not negative, the weights sum to one.
    """
    (count, rows, width), dearer = design.shape, rates.max(axis=1)
    sizes = np.einsum("nt,ntm->nm", dearer, np.abs(design if limits else target[..., None]))
    unit, mass = least_size(sizes), np.where(dearer.any(axis=1), dearer.sum(axis=1), 1.0)
    columns = np.multiply(np.swapaxes(design, 1, 2), (mass / unit)[:, None, None], order="C")
    target, rates = np.multiply(target, (mass / unit)[:, None], order="C"), above_zero(rates / mass[:, None, None])
    point, weights, duals = new_point(width), np.zeros((count, width)), np.zeros((count, rows))
    point.low[:], point.high[:], point.columns[:] = -np.inf, np.inf, np.arange(width)
    if limits is not None:
        point.low[:], point.high[:] = limits[0], np.where(limits[1] < 1, limits[1], np.inf)
        weights[np.arange(count), sizes.argmin(axis=1)] = 1.0
        for start in weights if limits[0].any() or (limits[1] < 1).any() else ():
            point.weights[:] = start
            make_feasible(point, width)
            start[:] = point.weights
    room, step = (limits is not None, point, new_tableau(width, rows)), (width + 10) * (rows + width)
    most, size = min(max(_WORK // step, 3 * width), 50 * width + 200), _WORK // (3 * width * step) + 1
    for first in range(0, count, size):
        some = slice(first, first + size)
        for _ in range((50 * width + 200) // most):
            data = columns[some], target[some], rates[some]
            if compiled(least_absolute_each)(*data, *room, most, weights[some], duals[some]) < most or clock.expired():
                break
    if limits is not None:  # Rounding must not buy a forecast.
        for limit in limits:
            weights = np.where(np.abs(weights - limit) * np.maximum(sizes / unit[:, None], 1) < 1e-13, limit, weights)
    return weights, duals * mass[:, None]
