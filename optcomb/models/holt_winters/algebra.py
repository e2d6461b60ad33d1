"""The recursion and its loss as Pyomo algebra.

The states are in units of the series' spread, or of its level if multiplicative: the scaling step cannot size
variables that appear only in products.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.core.arrays import Floats
from optcomb.core.clock import in_time
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.tables.losses import Loss


def declare_recursion(block: Any, smoother: Smoother, start: Floats) -> float:
    """The variables start where the constants `start` lead. Returns the unit of the states."""
    period, multiplicative, first = smoother.period, smoother.multiplicative, smoother.start
    has_trend, has_season = smoother.form.trend != "none", smoother.form.seasonal != "none"
    origin = 0.0 if multiplicative else first.level
    scale = first.level if multiplicative else float(np.nanstd(smoother.values)) or 1.0
    season_unit = 1.0 if multiplicative else scale
    history: list[Any] = []
    fitted = smoother.run(start.tolist(), history)[0]
    y = dict(enumerate(((smoother.observed - origin) / scale).tolist(), start=1))
    errors = {t: (fitted[t - 1] - origin) / scale - y[t] for t in y if not np.isnan(y[t])}
    block.periods = pyo.RangeSet(len(y), doc="Periods after the first cycle")
    block.known = pyo.Set(initialize=list(errors))
    block.level = pyo.Var(block.periods, initialize={t: (history[t - 1][0] - origin) / scale for t in y})
    if has_trend:
        block.trend = pyo.Var(block.periods, initialize={t: history[t - 1][1] / scale for t in y})
    if has_season:
        block.season = pyo.Var(block.periods, initialize={t: history[t - 1][2] / season_unit for t in y})
    block.error = pyo.Var(block.known, initialize=errors)

    def level(t: int) -> Any:
        return block.level[t] if t else (first.level - origin) / scale

    def carried(t: int) -> Any:
        """The trend that period t passes on."""
        trend = block.trend[t] if t and has_trend else first.trend / scale
        return block.phi * trend if smoother.form.trend == "damped" else trend

    def season(t: int) -> Any:
        if not has_season:
            return 0.0
        return block.season[t] if t > 0 else first.seasons[t + period - 1] / season_unit

    def without(value: Any, part: Any) -> Any:
        return value / part if multiplicative else value - part

    block.define_error = pyo.Constraint(block.known)
    block.define_level = pyo.Constraint(block.periods)
    if has_trend:
        block.define_trend = pyo.Constraint(block.periods)
    if has_season:
        block.define_season = pyo.Constraint(block.periods)
    alpha, beta, gamma = (block.component(name) for name in ("alpha", "beta", "gamma"))
    for t in in_time(block.periods):
        base, old = level(t - 1) + carried(t - 1), season(t - period)
        if has_trend:
            block.define_trend[t] = block.trend[t] == beta * (level(t) - level(t - 1)) + (1 - beta) * carried(t - 1)
        if t in errors:
            block.define_error[t] = block.error[t] == (base * old if multiplicative else base + old) - y[t]
            block.define_level[t] = level(t) == alpha * without(y[t], old) + (1 - alpha) * base
        else:
            block.define_level[t] = level(t) == base
        if has_season:
            fresh = gamma * without(y[t], level(t)) + (1 - gamma) * old if t in errors else old
            block.define_season[t] = season(t) == fresh
    return scale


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
