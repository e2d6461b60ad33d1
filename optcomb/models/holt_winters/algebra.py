"""The recursion and its loss as Pyomo algebra.

The states are in units of the series' spread, or of its level if multiplicative: the scaling step cannot size
variables that appear only in products.
"""

from operator import add, mul, sub, truediv
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.core.arrays import Floats
from optcomb.core.clock import in_time
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.tables.losses import Loss


class _States:
    """The level, trend and season of any period: a variable, or a number from the start."""

    def __init__(self, block: Any, smoother: Smoother) -> None:
        self.block, self.first, self.period = block, smoother.start, smoother.period
        self.multiplicative, self.damped = smoother.multiplicative, smoother.form.trend == "damped"
        self.has_trend, self.has_season = smoother.form.trend != "none", smoother.form.seasonal != "none"
        if self.multiplicative:
            self.origin, self.scale, self.season_unit = 0.0, self.first.level, 1.0
        else:
            self.origin = self.first.level
            self.scale = self.season_unit = float(np.nanstd(smoother.values)) or 1.0

    def declare(self, history: list[Any]) -> None:
        """`history` has the first values of each period's variables."""
        block, by_period = self.block, dict(enumerate(history, start=1))
        levels = {t: (state[0] - self.origin) / self.scale for t, state in by_period.items()}
        block.level = pyo.Var(block.periods, initialize=levels)
        if self.has_trend:
            trends = {t: state[1] / self.scale for t, state in by_period.items()}
            block.trend = pyo.Var(block.periods, initialize=trends)
        if self.has_season:
            seasons = {t: state[2] / self.season_unit for t, state in by_period.items()}
            block.season = pyo.Var(block.periods, initialize=seasons)

    def level(self, t: int) -> Any:
        return self.block.level[t] if t else (self.first.level - self.origin) / self.scale

    def carried(self, t: int) -> Any:
        """The trend that period t passes on."""
        trend = self.block.trend[t] if t and self.has_trend else self.first.trend / self.scale
        return self.block.phi * trend if self.damped else trend

    def season(self, t: int) -> Any:
        if not self.has_season:
            return 0.0
        return self.block.season[t] if t > 0 else self.first.seasons[t + self.period - 1] / self.season_unit


def declare_recursion(block: Any, smoother: Smoother, start: Floats) -> float:
    """The variables start where the constants `start` lead. Returns the unit of the states."""
    states = _States(block, smoother)
    origin, scale = states.origin, states.scale
    history: list[Any] = []
    fitted = smoother.run(start.tolist(), history)[0]
    y = dict(enumerate(((smoother.observed - origin) / scale).tolist(), start=1))
    errors = {t: (fitted[t - 1] - origin) / scale - y[t] for t in y if not np.isnan(y[t])}
    block.periods = pyo.RangeSet(len(y), doc="Periods after the first cycle")
    block.known = pyo.Set(initialize=list(errors))
    states.declare(history)
    block.error = pyo.Var(block.known, initialize=errors)
    _declare_equations(block, states, {t: y[t] for t in errors})
    return float(scale)


def _declare_equations(block: Any, states: _States, y: dict[int, float]) -> None:
    """`y` has the known values only."""
    level, carried, season = states.level, states.carried, states.season
    combined, without = (mul, truediv) if states.multiplicative else (add, sub)
    block.define_error = pyo.Constraint(block.known)
    block.define_level = pyo.Constraint(block.periods)
    if states.has_trend:
        block.define_trend = pyo.Constraint(block.periods)
    if states.has_season:
        block.define_season = pyo.Constraint(block.periods)
    alpha, beta, gamma = (block.component(name) for name in ("alpha", "beta", "gamma"))
    for t in in_time(block.periods):
        base, old = level(t - 1) + carried(t - 1), season(t - states.period)
        if states.has_trend:
            block.define_trend[t] = block.trend[t] == beta * (level(t) - level(t - 1)) + (1 - beta) * carried(t - 1)
        if t in y:
            block.define_error[t] = block.error[t] == combined(base, old) - y[t]
            block.define_level[t] = level(t) == alpha * without(y[t], old) + (1 - alpha) * base
        else:
            block.define_level[t] = level(t) == base
        if states.has_season:
            fresh = gamma * without(y[t], level(t)) + (1 - gamma) * old if t in y else old
            block.define_season[t] = season(t) == fresh


def declare_loss(block: Any, smoother: Smoother, loss: Loss, scale: float) -> None:
    actual, errors = smoother.observed[~np.isnan(smoother.observed)], block.error.extract_values()
    if loss.squared:
        block.sse = pyo.Expression(expr=scale**2 * sum(block.error[t] ** 2 for t in block.known))
        mean_square = block.sse / len(actual)
        root = pyo.sqrt(mean_square) * float(loss.from_mean_square(1.0, actual, None))
        block.loss = pyo.Expression(expr=mean_square if loss.rule == "mse" else root)
        return
    block.over = pyo.Var(block.known, bounds=(0, None), initialize={t: max(e, 0.0) for t, e in errors.items()})
    block.under = pyo.Var(block.known, bounds=(0, None), initialize={t: max(-e, 0.0) for t, e in errors.items()})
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
