"""The pieces that every weighting block is made of: the weights, and each kind of loss.

Variables other than `weight` are scaled to be near 1. Expressions named `loss`, `sse`, `intercept` and
`combined_forecast` are in the user's units.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.models.weighting import Weighting


def declare_weights(block: Any, problem: Weighting) -> None:
    """lower ≤ w ≤ upper and, except in a regression, Σw = 1."""
    names = problem.sample.names
    limits = {
        name: tuple(None if np.isinf(limit) else float(limit) for limit in pair)
        for name, *pair in zip(names, problem.lower, problem.upper, strict=True)
    }
    block.forecasts = pyo.Set(initialize=names)
    block.weight = pyo.Var(block.forecasts, domain=pyo.Reals, bounds=lambda _, f: limits[f])
    if problem.regression:
        *forecast_means, actual_mean = problem.centred[1].tolist()
        block.scaled_bias = pyo.Var(domain=pyo.Reals, doc="The mean error")
        block.intercept = pyo.Expression(
            expr=actual_mean + problem.error_scale * block.scaled_bias - dot(forecast_means, block)
        )
    else:
        block.sum_to_one = pyo.Constraint(expr=sum(block.weight[f] for f in block.forecasts) == 1)


def dot(values: Any, block: Any) -> Any:
    """Σ value·weight over the forecasts."""
    return sum(float(value) * block.weight[f] for value, f in zip(values, block.forecasts, strict=True))


def declare_loss(block: Any, problem: Weighting) -> None:
    if problem.loss.squared:
        _declare_squared_loss(block, problem)
    elif problem.loss.linear:
        _declare_linear_loss(block, problem)
    elif problem.loss.rule == "smape":
        _declare_smape(block, problem)
    else:
        raise InputError("A Python function cannot be written as a Pyomo model. Solve it with solver='deap'.")


def declare_residuals(block: Any, matrix: Floats, target: Floats, variables: Any) -> None:
    """residual = Ax − b, where A is the triangular factor of the scaled data and so does not grow with it."""
    columns = list(variables.index_set())
    block.factor_rows = pyo.RangeSet(len(matrix))
    block.factor = pyo.Param(
        block.factor_rows,
        variables.index_set(),
        mutable=True,
        initialize={
            (k, j): value for k, row in enumerate(matrix.tolist(), 1) for j, value in zip(columns, row, strict=True)
        },
    )
    block.residual = pyo.Var(block.factor_rows, domain=pyo.Reals)

    @block.Constraint(block.factor_rows)  # type: ignore[untyped-decorator]
    def define_residual(b: Any, k: int) -> Any:
        return sum(b.factor[k, j] * variables[j] for j in columns) - b.residual[k] == float(target[k - 1])


def _declare_squared_loss(block: Any, problem: Weighting) -> None:
    """MSE = error_scale² · Σ residual²."""
    declare_residuals(block, *problem.design, block.weight)
    bias = block.scaled_bias**2 if problem.regression else 0
    block.scaled_mse = pyo.Expression(expr=sum(block.residual[k] ** 2 for k in block.factor_rows) + bias)
    block.sse = pyo.Expression(expr=problem.sse_scale * block.scaled_mse)
    shape = block.scaled_mse if problem.loss.rule == "mse" else pyo.sqrt(block.scaled_mse)
    block.loss = pyo.Expression(expr=problem.loss_scale * shape)


def _linear_rows(problem: Weighting) -> tuple[Any, Floats, Floats]:
    over, under = problem.loss.slopes(problem.sample.actual, problem.sample.importance)
    return np.flatnonzero(over + under > 0), over, under


def _declare_linear_loss(block: Any, problem: Weighting) -> None:
    """eₜ = overₜ − underₜ with both ≥ 0, and loss = Σ (rateₜ⁺·overₜ + rateₜ⁻·underₜ)."""
    rows, over_rate, under_rate = _linear_rows(problem)
    data = (problem.centred[0] if problem.regression else problem.sample.errors) / problem.error_scale
    block.periods = pyo.Set(initialize=(rows + 1).tolist())
    block.over = pyo.Var(block.periods, domain=pyo.NonNegativeReals)
    block.under = pyo.Var(block.periods, domain=pyo.NonNegativeReals)

    @block.Constraint(block.periods)  # type: ignore[untyped-decorator]
    def define_error(b: Any, t: int) -> Any:
        row = data[t - 1]
        error = dot(row[:-1], b) + b.scaled_bias - float(row[-1]) if problem.regression else dot(row, b)
        return error == b.over[t] - b.under[t]

    ratio = problem.error_scale / problem.loss_scale
    block.relative_loss = pyo.Expression(
        expr=sum(
            float(ratio * over_rate[t - 1]) * block.over[t] + float(ratio * under_rate[t - 1]) * block.under[t]
            for t in block.periods
        )
    )
    block.loss = pyo.Expression(expr=problem.loss_scale * block.relative_loss)


def _relative_errors(problem: Weighting) -> Floats:
    """Errors as shares of the actual, positive away from zero. Where the actual is zero, of the largest one."""
    sample = problem.sample
    largest = np.abs(sample.errors).max(axis=1)
    return np.asarray(
        sample.errors / np.where(sample.actual != 0, sample.actual, np.where(largest > 0, largest, 1))[:, None]
    )


def _declare_smape(block: Any, problem: Weighting) -> None:
    """termₜ ≥ 2|eₜ| / (|yₜ + eₜ| + |yₜ|), with eₜ/yₜ = overₜ − underₜ, and loss = 100 · mean term."""
    sample, relative = problem.sample, _relative_errors(problem)
    block.periods = pyo.RangeSet(sample.rows)
    block.over = pyo.Var(block.periods, bounds=lambda _, t: (0, max(float(relative[t - 1].max()), 0)))
    block.under = pyo.Var(block.periods, bounds=lambda _, t: (0, max(float(-relative[t - 1].min()), 0)))
    block.term = pyo.Var(block.periods, bounds=(0, 2))

    @block.Constraint(block.periods)  # type: ignore[untyped-decorator]
    def define_error(b: Any, t: int) -> Any:
        return dot(relative[t - 1], b) == b.over[t] - b.under[t]

    @block.Constraint(block.periods)  # type: ignore[untyped-decorator]
    def define_term(b: Any, t: int) -> Any:
        over, under = b.over[t], b.under[t]
        if sample.actual[t - 1] == 0:
            return b.term[t] * (over + under) >= 2 * (over + under)
        if relative[t - 1].min() < -1:  # The combination can cross zero.
            return b.term[t] * (abs(1 + over - under) + 1) >= 2 * (over + under)
        # The same ratio as two functions of one variable each, which a global solver bounds tightly.
        return b.term[t] >= 4 / (2 - under) - 4 / (2 + over)

    shares = (np.ones(sample.rows) if sample.importance is None else sample.importance) / sample.mass
    block.relative_loss = pyo.Expression(
        expr=sum(float(100 * shares[t - 1] / problem.loss_scale) * block.term[t] for t in block.periods)
    )
    block.loss = pyo.Expression(expr=problem.loss_scale * block.relative_loss)


def put(variables: Any, values: Any) -> None:
    for variable, value in zip(variables.values(), values, strict=True):
        if not variable.fixed:
            variable.set_value(float(value), skip_validation=True)


def put_weights(block: Any, problem: Weighting, weights: Floats, intercept: float) -> None:
    """Set the weights, and every variable that follows from them."""
    put(block.weight, weights)
    if problem.regression:
        put(block.scaled_bias, [(intercept - problem.mean_intercept(weights)) / problem.error_scale])
    if problem.loss.squared:
        put(block.residual, problem.design[0] @ weights - problem.design[1])
        return
    errors = problem.errors(weights, intercept)
    if problem.loss.linear:
        scaled = errors[_linear_rows(problem)[0]] / problem.error_scale
    else:
        scaled = _relative_errors(problem) @ weights
        put(block.term, problem.loss(errors[:, None], problem.sample.actual[:, None]) / 100)
    put(block.over, np.maximum(scaled, 0))
    put(block.under, np.maximum(-scaled, 0))
