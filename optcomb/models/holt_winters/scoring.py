"""A series' loss as a function of the constants: in plain Python for the first few fits, and then compiled."""

import time
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.kernels import smoothing
from optcomb.kernels.compiling import compiled, jit_in_use
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.tables.losses import Loss

_LONG = 3000
_PLAIN_SECONDS = 0.1
_STEPS_A_CALL = 20_000_000
_MOST_EVALUATIONS = 1500


def _kind_of(measure: Loss) -> int:
    if measure.squared:
        return smoothing.SQUARED
    return smoothing.LINEAR if measure.linear else smoothing.SYMMETRIC


class Scorer:
    plain_seconds: ClassVar[float] = 0.0
    """Spent on uncompiled descents in this process. The answers do not depend on it."""

    @classmethod
    def repays_compiling(cls, length: int) -> bool:
        """Ask once for all of a series' forms, or a single small fit would load Numba half way."""
        return jit_in_use() or length > _LONG or cls.plain_seconds > _PLAIN_SECONDS

    def __init__(self, smoother: Smoother, measure: Loss, bounds: Floats, compiles: bool) -> None:
        """`bounds` has a row of the constants' least values, and one of their greatest."""
        self.smoother, self.bounds, self._compiles = smoother, bounds, compiles
        values, start = smoother.observed, smoother.start
        known, rates = ~np.isnan(values), np.zeros((2, len(values)))
        self.measure, self._actual = measure, values[known]
        if measure.linear:
            rates[:, known] = measure.slopes(self._actual, None)
        self._model = smoothing.Recursion(
            self._held(values),
            self._held(rates[0]),
            self._held(rates[1]),
            _kind_of(measure),
            smoother.multiplicative,
            float(start.level),
            float(start.trend),
            self._held(start.seasons),
            self._held(start.seasons),
            self._held(bounds[0]),
            self._held(bounds[1]),
        )
        self._near = smoothing.Neighbours(
            self._held(np.zeros((bounds.shape[1], smoothing.LANES))),
            np.empty((len(start.seasons) + 3, smoothing.LANES)),
            np.empty(smoothing.LANES),
            compiles,
        )
        self._a_call = max(_STEPS_A_CALL // len(values), 50)

    def _held(self, values: Any) -> Any:
        """Python is several times quicker on its own floats."""
        return np.array(values) if self._compiles else np.asarray(values).tolist()

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._compiles:
            return compiled(function)(self._model, *arguments)
        with np.errstate(all="ignore"):
            return function(self._model, *arguments)

    def losses(self, constants: Floats) -> Floats:
        """Of the one-step fits on known values, for each row of (α, β, γ, φ); infinite if one diverges."""
        totals, size = np.empty(len(constants)), min(self._a_call, 1000) if self._compiles else 4000
        for start in range(0, len(constants), size):
            some, into = constants[start : start + size].T.copy(), totals[start : start + size]
            if self._compiles:
                self._run(smoothing.total_losses, some, np.empty((len(self._model.start) + 3, len(into))), into)
            else:
                into[:] = self._run(smoothing.total_loss, *(some[:, 0].tolist() if len(into) == 1 else some))
        totals[~(totals < np.inf)] = np.inf
        if self.measure.squared:
            return self.measure.from_mean_square(totals / len(self._actual), self._actual, None)
        return totals if self.measure.linear else 200 * totals / len(self._actual)

    def descend(self, start: Floats) -> Floats:
        """To a local optimum, or as far as the time allows."""
        began = time.perf_counter()
        point, count = self._held(start), len(start)
        workspace, most = self._held(np.zeros((4 + 2 * count, count + 1))), min(self._a_call, _MOST_EVALUATIONS)
        # Wide differences pass over the kinks of absolute errors, at which a gradient method would stop early.
        for width in (1e-5,) if self.measure.squared else (2e-2, 1e-3):
            for _ in range(_MOST_EVALUATIONS // most):
                if clock.expired() or self._run(smoothing.newton_descent, point, width, most, workspace, self._near):
                    break
        for width in () if self.measure.squared else (5e-2, 2e-3):
            if not clock.expired():
                self._run(smoothing.simplex_descent, point, width, min(4 * most, 400), workspace)
        if not self._compiles:
            Scorer.plain_seconds += time.perf_counter() - began
        return np.array(point)
