"""Holt-Winters exponential smoothing on a series with gaps."""

from typing import Annotated, Any, Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from optcomb.arrays import Floats
from optcomb.losses import Loss, LossName
from optcomb.models.origin import Origin, declare_objective
from optcomb.models.smoothing import Smoother
from optcomb.models.spec import Confidence, Horizon, Spec
from optcomb.tables.options import Amount, Count, Number
from optcomb.tables.series import Series, period_of, series_of
from optcomb.tables.table import Table

CONSTANTS = ("alpha", "beta", "gamma")
Constant = Annotated[Number, Field(ge=0, le=1)]


class HoltWinters(Spec):
    """With period p, in the multiplicative form (the additive one subtracts and adds):

        lₜ = α·yₜ/s_{t−p} + (1−α)(l_{t−1} + b_{t−1})
        bₜ = β(lₜ − l_{t−1}) + (1−β)b_{t−1}
        sₜ = γ·yₜ/lₜ + (1−γ)s_{t−p}

    α, β and γ in [0, 1] minimise the loss of the one-step forecasts (l_{t−1} + b_{t−1})·s_{t−p}. At a gap
    that forecast stands in for yₜ and is left out of the loss.
    """

    method: Literal["holt_winters"] = "holt_winters"
    period: Annotated[Count, Field(ge=2)] | None = None
    seasonal: Literal["additive", "multiplicative"] = "additive"
    loss: LossName = "rmse"
    over: Amount = 1.0
    under: Amount = 1.0
    horizon: Horizon | None = None
    search: Literal["grid", "continuous"] = "continuous"
    grid_step: Annotated[Number, Field(ge=0.01, le=0.5)] = 0.1
    alpha: Constant | None = None
    beta: Constant | None = None
    gamma: Constant | None = None
    confidence: Confidence = 0.95

    @property
    def measure(self) -> Loss:
        return Loss(self.loss, self.over, self.under)

    @property
    def fixed(self) -> list[float | None]:
        return [self.alpha, self.beta, self.gamma]

    def smoother(self, series: Series) -> Smoother:
        smoother = Smoother.of(series, period_of(series, self.period), self.seasonal == "multiplicative")
        first = smoother.skipped + smoother.period
        self.measure.require_defined(smoother.observed, lambda step: series.place(first + step))
        return smoother

    def ranked_grid(self, smoother: Smoother) -> tuple[Floats, Floats]:
        """The grid's (α, β, γ) and their losses, best first."""
        steps = np.arange(self.grid_step, 1 - 1e-9, self.grid_step).round(12)
        axes = [steps if value is None else np.array([value]) for value in self.fixed]
        constants = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
        losses = smoother.losses(constants, self.measure)
        order = np.argsort(losses, kind="stable")
        return constants[order], losses[order]

    def build(self, table: Table) -> Any:
        """An unsolved Pyomo NLP, free to edit. Its variables start at the grid's best point."""
        smoother = self.smoother(series_of(table))
        model = self.model_of(smoother, self.ranked_grid(smoother)[0][0])
        model.origin = Origin(self, table)
        return model

    def block(self, table: Table) -> Any:
        """The same model without its objective, as a Block."""
        smoother, block = self.smoother(series_of(table)), pyo.Block(concrete=True)
        self._declare(block, smoother, self.ranked_grid(smoother)[0][0])
        block.origin = Origin(self, table)
        return block

    def model_of(self, smoother: Smoother, start: Floats) -> Any:
        model = pyo.ConcreteModel(name=self.method)
        self._declare(model, smoother, start)
        goal = model.sse if self.measure.squared else model.loss
        declare_objective(model, goal, pyo.value(goal) or 1.0)
        return model

    def _declare(self, block: Any, smoother: Smoother, start: Floats) -> None:
        for name, value, fixed in zip(CONSTANTS, start.tolist(), self.fixed, strict=True):
            block.add_component(name, pyo.Var(bounds=(0, 1), initialize=value))
            if fixed is not None:
                block.component(name).fix(fixed)
        scale, errors = _declare_recursion(block, smoother, start)
        known = ~np.isnan(smoother.observed)
        actual, loss = smoother.observed[known], self.measure
        if loss.squared:
            block.sse = pyo.Expression(expr=scale**2 * sum(block.error[t] ** 2 for t in block.known))
            mean_square = block.sse / len(actual)
            root = pyo.sqrt(mean_square) * float(loss.from_mean_square(1.0, actual, None))
            block.loss = pyo.Expression(expr=mean_square if self.loss == "mse" else root)
            return
        block.over = pyo.Var(block.known, bounds=(0, None), initialize=lambda _, t: max(errors[t], 0.0))
        block.under = pyo.Var(block.known, bounds=(0, None), initialize=lambda _, t: max(-errors[t], 0.0))
        block.define_sides = pyo.Constraint(block.known, rule=lambda b, t: b.error[t] == b.over[t] - b.under[t])
        if loss.linear:
            rates = zip(block.known, *(side.tolist() for side in loss.slopes(actual, None)), strict=True)
            total = scale * sum(over * block.over[t] + under * block.under[t] for t, over, under in rates)
        else:
            total = (200 / len(actual)) * sum(
                (block.over[t] + block.under[t]) / (abs(y + block.error[t]) + abs(y) + 1e-12)
                for t, y in zip(block.known, (actual / scale).tolist(), strict=True)
            )
        block.loss = pyo.Expression(expr=total)


def _declare_recursion(block: Any, smoother: Smoother, start: Floats) -> tuple[float, dict[int, float]]:
    """States in units of the series' spread (or its level, if multiplicative); returns that unit and the errors."""
    period, multiplicative, first = smoother.period, smoother.multiplicative, smoother.start
    origin = 0.0 if multiplicative else first.level
    scale = first.level if multiplicative else float(np.nanstd(smoother.values)) or 1.0
    season_unit = 1.0 if multiplicative else scale
    history: list[Any] = []
    fitted = smoother.run(*start.tolist(), history=history)[0]  # type: ignore[misc]
    y = dict(enumerate(((smoother.observed - origin) / scale).tolist(), start=1))
    errors = {t: (fitted[t - 1] - origin) / scale - y[t] for t in y if not np.isnan(y[t])}
    block.periods = pyo.RangeSet(len(y), doc="Periods after the first cycle")
    block.known = pyo.Set(initialize=list(errors))
    block.level = pyo.Var(block.periods, initialize=lambda _, t: (history[t - 1][0] - origin) / scale)
    block.trend = pyo.Var(block.periods, initialize=lambda _, t: history[t - 1][1] / scale)
    block.season = pyo.Var(block.periods, initialize=lambda _, t: history[t - 1][2] / season_unit)
    block.error = pyo.Var(block.known, initialize=errors)

    def level(t: int) -> Any:
        return block.level[t] if t else (first.level - origin) / scale

    def trend(t: int) -> Any:
        return block.trend[t] if t else first.trend / scale

    def season(t: int) -> Any:
        return block.season[t] if t > 0 else first.seasons[t + period - 1] / season_unit

    def without(value: Any, part: Any) -> Any:
        return value / part if multiplicative else value - part

    @block.Constraint(block.known)  # type: ignore[untyped-decorator]
    def define_error(b: Any, t: int) -> Any:
        base = level(t - 1) + trend(t - 1)
        return b.error[t] == (base * season(t - period) if multiplicative else base + season(t - period)) - y[t]

    @block.Constraint(block.periods)  # type: ignore[untyped-decorator]
    def define_level(b: Any, t: int) -> Any:
        base = level(t - 1) + trend(t - 1)
        return level(t) == (b.alpha * without(y[t], season(t - period)) + (1 - b.alpha) * base if t in errors else base)

    @block.Constraint(block.periods)  # type: ignore[untyped-decorator]
    def define_trend(b: Any, t: int) -> Any:
        return trend(t) == b.beta * (level(t) - level(t - 1)) + (1 - b.beta) * trend(t - 1)

    @block.Constraint(block.periods)  # type: ignore[untyped-decorator]
    def define_season(b: Any, t: int) -> Any:
        old = season(t - period)
        return season(t) == (b.gamma * without(y[t], level(t)) + (1 - b.gamma) * old if t in errors else old)

    return scale, errors
