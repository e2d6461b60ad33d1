"""Each loss once, for fitting, scoring and checking. An error is forecast − actual."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.tables.sample import Sample

LossName = Literal["rmse", "mse", "theil", "mae", "mape", "smape", "last_error", "asymmetric"]
LOSS_NAMES: tuple[LossName, ...] = get_args(LossName)


@dataclass(frozen=True)
class Loss:
    """A named loss, or a Python function of (errors) or of (actual, forecast)."""

    rule: LossName | Callable[..., float] = "rmse"
    over: float = 1.0
    under: float = 1.0

    @property
    def name(self) -> str:
        return self.rule if isinstance(self.rule, str) else getattr(self.rule, "__name__", "custom")

    @property
    def squared(self) -> bool:
        """An increasing function of Σe²."""
        return self.rule in ("rmse", "mse", "theil")

    @property
    def linear(self) -> bool:
        """A sum over rows of piecewise linear terms."""
        return self.rule in ("mae", "mape", "last_error", "asymmetric")

    @property
    def or_squared(self) -> "Loss":
        """Itself if it is squared, and else RMSE."""
        return self if self.squared else Loss("rmse")

    @property
    def convex(self) -> bool:
        return self.squared or self.linear

    def __call__(self, errors: Floats, actual: Floats, importance: Floats | None = None) -> Floats:
        """The loss along the last axis."""
        if callable(self.rule):
            return np.asarray(np.apply_along_axis(self._custom, -1, errors, actual))
        if self.linear:
            over, under = self.slopes(actual, importance)
            return np.asarray(np.where(errors > 0, over * errors, -under * errors).sum(axis=-1) + 0.0)
        if self.squared:
            return self.from_mean_square(_mean(errors**2, importance), actual, importance)
        size = np.abs(errors + actual) + np.abs(actual)
        return 200 * _mean(np.abs(errors) / np.where(size == 0, 1.0, size), importance)

    def from_mean_square(self, mean_square: Any, actual: Floats, importance: Floats | None) -> Floats:
        if self.rule == "theil":
            mean_square = mean_square / _mean(actual**2, importance)
        return np.asarray(mean_square if self.rule == "mse" else np.sqrt(mean_square))

    def slopes(self, actual: Floats, importance: Floats | None) -> tuple[Floats, Floats]:
        """For a linear loss: what a unit of over- and of under-forecast adds in each row."""
        share = np.ones(actual.shape[-1]) if importance is None else importance
        share = share / share.sum(axis=-1, keepdims=True)
        if self.rule == "last_error":
            share = (np.arange(actual.shape[-1]) == actual.shape[-1] - 1).astype(float)
        elif self.rule == "mape":
            share = 100 * share / np.abs(actual)
        return (self.over * share, self.under * share) if self.rule == "asymmetric" else (share, share)

    def undefined_on(self, actual: Floats) -> Any:
        """Whether the actuals along the last axis leave the loss without a value."""
        if self.rule == "mape":
            return (actual == 0).any(axis=-1)
        return (actual == 0).all(axis=-1) & (self.rule == "theil")

    def require_defined(self, actual: Floats, place: Callable[[int], str]) -> None:
        if self.rule == "mape" and self.undefined_on(actual):
            raise InputError(
                f"mape divides by the actual, which is zero in {place(int(np.argmax(actual == 0)))}. "
                "Use another loss, such as mae or smape."
            )
        if self.rule == "theil" and self.undefined_on(actual):
            raise InputError("theil divides by the actuals' sum of squares, which is zero. Use rmse.")

    def of_each(self, sample: Sample) -> Floats:
        """The loss of each single forecast."""
        actual = sample.actual if sample.actual.ndim == 1 else sample.actual[..., None, :]
        importance = None if sample.importance is None else sample.importance.reshape(actual.shape)
        if self.squared:
            return self.from_mean_square(sample.squared_errors / sample.mass[..., None], actual, importance)
        return self(np.swapaxes(sample.errors, -1, -2), actual, importance)

    @cached_property
    def _takes_two(self) -> bool:
        try:
            parameters = inspect.signature(self.rule).parameters.values()  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return False
        return sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters) == 2

    def _custom(self, errors: Floats, actual: Floats) -> float:
        assert callable(self.rule)
        return number_from(self.rule, "loss", *((actual, errors + actual) if self._takes_two else (errors,)))


def number_from(function: Callable[..., Any], role: str, *arguments: Any) -> float:
    """Call a user's function; NaN counts as infinitely bad."""
    value = function(*arguments)
    if np.ndim(value) != 0 or not isinstance(np.asarray(value).item(), int | float):
        raise InputError(f"The {role} function must return one number, not {type(value).__name__}.")
    return np.inf if np.isnan(value) else float(value)


def _mean(values: Floats, importance: Floats | None) -> Floats:
    if importance is None:
        return np.asarray(values.mean(axis=-1))
    return np.asarray((values * importance).sum(axis=-1) / importance.sum(axis=-1))


def every_loss(errors: Floats, actual: Floats, over: float = 1.0, under: float = 1.0) -> dict[str, float | None]:
    """All named losses; None for one that these actuals leave undefined."""
    losses = [Loss(name, over, under) for name in LOSS_NAMES]
    return {loss.name: None if loss.undefined_on(actual) else float(loss(errors, actual)) for loss in losses}
