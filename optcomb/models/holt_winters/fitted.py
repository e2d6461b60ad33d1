"""What given constants make of a series: the fit of one form, and a weighted average of such fits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.models.holt_winters.starts import SmoothingState
from optcomb.tables.dating import Dating
from optcomb.tables.losses import Loss
from optcomb.tables.series import Series


class FittedForm:
    def __init__(self, smoother: Smoother, constants: Floats) -> None:
        self.smoother, self.form, self.constants = smoother, smoother.form, constants
        self.history: list[Any] = []
        self.steps, self.final = smoother.run(constants.tolist(), self.history)
        self.one_step = np.array([np.nan] * (smoother.skipped + smoother.period) + self.steps)
        """For each period of the series; NaN until the first cycle is over."""

    def estimates(self) -> Floats:
        """For each period, what stands in for its value if that is missing."""
        return np.concatenate([self.smoother.before_fitting(), self.one_step[-len(self.steps) :]])

    def ahead(self, horizon: int) -> Floats:
        return self.smoother.project(self.final, self.constants[3], horizon)

    def deviation(self) -> float:
        """Of a one-step error, relative if multiplicative. NaN if the start has used up all the values."""
        observed = self.smoother.observed
        known = ~np.isnan(observed)
        fitted = self.one_step[-len(observed) :][known]
        errors = (fitted - observed[known]) / (fitted if self.form.multiplicative else 1.0)
        left = len(errors) - self.smoother.spent
        return float(np.sqrt(np.sum(errors**2) / left)) if left > 1e-9 else np.nan

    def before(self, gaps: int) -> SmoothingState:
        """The state before so many gaps at the end."""
        (level, trend, _), turn = self.history[-1 - gaps], -gaps % self.smoother.period
        return SmoothingState(level, trend, self.final.seasons[turn:] + self.final.seasons[:turn])


@dataclass(frozen=True, eq=False)
class Average:
    """The heaviest first. A single form is an average of one."""

    fits: Sequence[FittedForm]
    weights: Sequence[float] = (1.0,)

    def _mean(self, parts: list[Floats]) -> Floats:
        return np.asarray(sum(weight * part for weight, part in zip(self.weights, parts, strict=True)))

    def over(self, values: Floats) -> "Average":
        """The same constants and starts, on a series that goes on."""
        smoothers = [replace(fit.smoother, values=values[fit.smoother.skipped :]) for fit in self.fits]
        fits = [FittedForm(smoother, fit.constants) for smoother, fit in zip(smoothers, self.fits, strict=True)]
        return replace(self, fits=fits)

    @cached_property
    def one_step(self) -> Floats:
        return self._mean([fit.one_step for fit in self.fits])

    def estimates(self) -> Floats:
        return self._mean([fit.estimates() for fit in self.fits])

    def ahead(self, horizon: int) -> Floats:
        return self._mean([fit.ahead(horizon) for fit in self.fits])


def measure_on(measure: Loss, series: Series, period: int | None) -> Loss:
    """With the naive error that mase needs: over the given period, or else the calendar's."""
    if not measure.needs_sample:
        return measure
    known = series.known
    return replace(measure, naive_error=Dating(series.time.take(known), cycle=period).naive_error(series.values[known]))


def loss_of(measure: Loss, forecasts: Floats, values: Floats) -> float | None:
    """Where both are known. None if those values leave it undefined."""
    rows = ~np.isnan(forecasts + values)
    return None if measure.undefined_on(values[rows]) else float(measure((forecasts - values)[rows], values[rows]))
