"""Holt-Winters exponential smoothing on a series with gaps."""

from typing import Annotated, Any, Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from optcomb.arrays import Floats
from optcomb.clock import in_time
from optcomb.losses import Loss, LossName
from optcomb.models.base.origin import Origin, declare_objective, mark_as_scaled, remember_as_built
from optcomb.models.base.spec import Confidence, Horizon, Spec
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.options import Amount, Count, Number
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
        remember_as_built(model)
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
        mark_as_scaled(block)
        known = ~np.isnan(smoother.observed)
        actual, loss = smoother.observed[known], self.measure
        if loss.squared:
            block.sse = pyo.Expression(expr=scale**2 * sum(block.error[t] ** 2 for t in block.known))
            mean_square = block.sse / len(actual)
            root = pyo.sqrt(mean_square) * float(loss.from_mean_square(1.0, actual, None))
            block.loss = pyo.Expression(expr=mean_square if self.loss == "mse" else root)
            return
        block.over = pyo.Var(block.known, bounds=(0, None), initialize={t: max(e, 0.0) for t, e in errors.items()})
        block.under = pyo.Var(block.known, bounds=(0, None), initialize={t: max(-e, 0.0) for t, e in errors.items()})
        mark_as_scaled(block)
        block.define_sides = pyo.Constraint(block.known)
        for t in block.known:
            block.define_sides[t] = block.error[t] == block.over[t] - block.under[t]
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
    block.level = pyo.Var(block.periods, initialize={t: (history[t - 1][0] - origin) / scale for t in y})
    block.trend = pyo.Var(block.periods, initialize={t: history[t - 1][1] / scale for t in y})
    block.season = pyo.Var(block.periods, initialize={t: history[t - 1][2] / season_unit for t in y})
    block.error = pyo.Var(block.known, initialize=errors)

    def level(t: int) -> Any:
        return block.level[t] if t else (first.level - origin) / scale

    def trend(t: int) -> Any:
        return block.trend[t] if t else first.trend / scale

    def season(t: int) -> Any:
        return block.season[t] if t > 0 else first.seasons[t + period - 1] / season_unit

    def without(value: Any, part: Any) -> Any:
        return value / part if multiplicative else value - part

    block.define_error = pyo.Constraint(block.known)
    block.define_level, block.define_trend, block.define_season = (pyo.Constraint(block.periods) for _ in range(3))
    alpha, beta, gamma = block.alpha, block.beta, block.gamma
    for t in in_time(block.periods):
        base, old = level(t - 1) + trend(t - 1), season(t - period)
        block.define_trend[t] = trend(t) == beta * (level(t) - level(t - 1)) + (1 - beta) * trend(t - 1)
        if t in errors:
            block.define_error[t] = block.error[t] == (base * old if multiplicative else base + old) - y[t]
            block.define_level[t] = level(t) == alpha * without(y[t], old) + (1 - alpha) * base
            block.define_season[t] = season(t) == gamma * without(y[t], level(t)) + (1 - gamma) * old
        else:
            block.define_level[t] = level(t) == base
            block.define_season[t] = season(t) == old
    return scale, errors
