"""The ordered weighted moving average (Szandula)."""

from typing import Annotated, Any, Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError
from optcomb.losses import Loss
from optcomb.models import terms
from optcomb.models.base.origin import Origin, declare_objective, mark_as_scaled, remember_as_built
from optcomb.models.base.spec import Confidence, Horizon, Spec
from optcomb.options import Amount, Count
from optcomb.tables.sample import Sample, excess_of
from optcomb.tables.series import series_of
from optcomb.tables.table import Table
from optcomb.weighting import Weighting


class WMA(Spec):
    """ŷₜ = Σ aⱼ y_{t−k+j−1} with Σa = 1 and 0 ≤ a₁ ≤ … ≤ a_k: newer values weigh no less.

    In the increments v, with aⱼ = v₁ + … + vⱼ and κ = (k, …, 1):

        minimise ‖y − Xv‖²  subject to  κ'v = 1, v ≥ 0,   where xₜⱼ sums the last κⱼ values.

    Xv − y = Σ κⱼvⱼ·(error of the plain κⱼ-period average) + y·(κ'v − 1). The model uses that form, which does
    not depend on the series' level while κ'v = 1.
    """

    method: Literal["wma"] = "wma"
    lags: Annotated[Count, Field(le=1000)] | Literal["auto"] = "auto"
    max_lags: Annotated[Count, Field(le=1000)] = 12
    confidence: Confidence = 0.95
    threshold: Amount | None = None
    """The largest admissible relative error, as a share: 0.05 is 5%."""
    horizon: Horizon = 1

    def build(self, table: Table) -> Any:
        """An unsolved Pyomo ConcreteModel, free to edit."""
        model = model_of(*self._problem(table))
        model.origin = Origin(self, table)
        remember_as_built(model)
        return model

    def block(self, table: Table) -> Any:
        """The same model without its objective, as a Block."""
        block = pyo.Block(concrete=True)
        declare(block, *self._problem(table))
        block.origin = Origin(self, table)
        return block

    def _problem(self, table: Table) -> tuple[Weighting, Floats]:
        if self.lags == "auto":
            raise InputError("A wma model needs its window. Give lags, such as the number that solve chose.")
        return averages_problem(series_of(table).values, self.lags)


def plain_averages(values: Floats, lags: int) -> Floats:
    """For each window of `lags` values, the averages of its last k, k−1, …, 1."""
    newest_first = np.cumsum(values[..., ::-1], axis=-1) / np.arange(1, lags + 1)
    return newest_first[..., ::-1]


def complete_windows(values: Floats, lags: int) -> tuple[Floats, Ints]:
    """The errors of the plain averages, and the periods they forecast, wherever nothing is missing."""
    if len(values) <= lags:
        return np.empty((0, lags)), np.empty(0, dtype=np.int64)
    windows = np.lib.stride_tricks.sliding_window_view(values, lags + 1)
    errors = plain_averages(windows[:, :-1] - windows[:, -1:], lags)
    complete = ~np.isnan(errors).any(axis=1)
    return errors[complete], np.flatnonzero(complete) + lags


def averages_problem(values: Floats, lags: int) -> tuple[Weighting, Floats]:
    """The same problem as weights κⱼvⱼ on the simplex, and the values that it forecasts."""
    errors, periods = complete_windows(values, lags)
    if len(errors) < lags:
        raise InputError(
            f"Too few rows for lags = {lags}: it needs {lags} runs of {lags + 1} values without a gap "
            f"({2 * lags} values in a row), and the series has {len(errors)}. Use fewer lags or more data."
        )
    sample = Sample(tuple(f"mean of last {count}" for count in range(lags, 0, -1)), errors, np.zeros(len(errors)))
    return Weighting(sample, Loss("rmse"), np.zeros(lags), np.full(lags, np.inf)), values[periods]


def declare(block: Any, problem: Weighting, actual: Floats) -> None:
    lags = len(problem.lower)
    kappa = np.arange(lags, 0, -1)
    block.steps = pyo.RangeSet(lags)
    block.increment = pyo.Var(block.steps, domain=pyo.NonNegativeReals)
    terms.declare_sum(block, terms.dot(kappa, block.increment.values()))
    block.lags = pyo.Set(initialize=lag_names(lags))
    increments = list(block.increment.values())
    weights = {lag: sum(increments[: lags - older]) for older, lag in enumerate(block.lags)}
    block.weight = pyo.Expression(block.lags, initialize=weights)
    matrix = terms.error_factor(problem, actual) * np.append(kappa, 1)
    terms.declare_residuals(block, matrix, block.increment, block.excess)
    mark_as_scaled(block)
    block.sse = pyo.Expression(expr=problem.sse_scale * sum(block.residual[k] ** 2 for k in block.factor_rows))


def model_of(problem: Weighting, actual: Floats) -> Any:
    model = pyo.ConcreteModel(name="wma")
    declare(model, problem, actual)
    declare_objective(model, model.sse, problem.sse_scale)
    return model


def lag_names(lags: int) -> list[str]:
    return [f"lag_{lag}" for lag in range(1, lags + 1)]


def read_shares(block: Any) -> Floats:
    increments = np.array([variable.value for variable in block.increment.values()], dtype=float)
    return np.asarray(increments * np.arange(len(increments), 0, -1))


def put_shares(block: Any, problem: Weighting, actual: Floats, shares: Floats) -> None:
    terms.put(block.increment, shares / np.arange(len(shares), 0, -1))
    terms.put(block.excess, [excess_of(shares)])
    terms.put(block.residual, terms.error_factor(problem, actual) @ np.append(shares, excess_of(shares)))
