"""Linear losses for a stack of samples, on the compiled simplex method."""

import numpy as np

from optcomb.core import clock
from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.absolute import least_absolute_each, new_tableau
from optcomb.kernels.compiling import compiled
from optcomb.kernels.least_squares import least_size
from optcomb.kernels.quadratic import new_point

MOST_CELLS = 5_000_000
"""In one sample. Beyond this a single step is too long to wait for, as the kernel cannot be interrupted."""
_WORK = 300_000_000


def above_zero(rates: Floats) -> Floats:
    """The kernel tells a row's side by the sign of its rate."""
    return np.array(np.maximum(rates, np.maximum(1e-16 * rates.max(axis=-2, keepdims=True), 1e-100)), order="C")


class Simplex:
    """For the errors design·w − target. `rates` has over and under.

    Without a target the weights sum to one, apart from a last one with no bounds, which is then an intercept.
    """

    def __init__(self, design: Floats, target: Floats | None, rates: Floats) -> None:
        dearer, self._summed = rates.max(axis=1), target is None
        self._sizes = np.einsum("nt,ntm->nm", dearer, np.abs(design if target is None else target[..., None]))
        unit, self._mass = least_size(self._sizes), np.where(dearer.any(axis=1), dearer.sum(axis=1), 1.0)
        self._sizes, scale = self._sizes / unit[:, None], (self._mass / unit)[:, None]
        with np.errstate(over="ignore"):  # Where only faded rows have errors. The answer then fails its check.
            self._stack = (
                np.multiply(design.mT, scale[..., None], order="C"),
                np.zeros(dearer.shape) if target is None else np.multiply(target, scale, order="C"),
                above_zero(rates / self._mass[:, None, None]),
            )

    def solve(self, which: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Unchecked weights and θ for these of the stack, each within bounds of its own."""
        _, width, rows = self._stack[0].shape
        weights, duals, sizes = np.zeros(low.shape), np.zeros((len(which), rows)), self._sizes[which]
        if self._summed:
            weights[np.arange(len(which)), np.where((high > 0) & (low > -np.inf), sizes, np.inf).argmin(axis=1)] = 1.0
        low, top = np.array(low, order="C"), np.array(np.where(high < 1, high, np.inf), order="C")
        workspace, step = (self._summed, new_point(width), new_tableau(width, rows)), (width + 10) * (rows + width)
        most, size = min(max(_WORK // step, 3 * width), 50 * width + 200), _WORK // (3 * width * step) + 1
        for some in (slice(first, first + size) for first in range(0, len(which), size)):
            for _ in range((50 * width + 200) // most):
                jobs = self._stack, which[some], low[some], top[some]
                if compiled(least_absolute_each)(*jobs, *workspace, most, weights[some], duals[some]) < most:
                    break
                if clock.expired():
                    break
        for limit in (low, high) if self._summed else ():  # Rounding must not buy a forecast.
            weights = np.where(np.abs(weights - limit) * np.maximum(sizes, 1) < 1e-13, limit, weights)
        return weights, duals * self._mass[which, None]


def solve_stack(
    design: Floats, target: Floats, rates: Floats, limits: tuple[Floats, Floats] | None
) -> tuple[Floats, Floats]:
    """For every sample: within these limits, which are not negative, and summing to one; or else free."""
    low, high = (np.broadcast_to(side, design.shape[::2]) for side in limits or (-np.inf, np.inf))
    return Simplex(design, None if limits else target, rates).solve(np.arange(len(design)), low, high)
