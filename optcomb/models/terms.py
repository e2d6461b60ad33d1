"""The pieces that every weighting block is made of: the weights, and each kind of loss.

Variables other than `weight` are scaled to be near 1. Expressions named `loss`, `sse`, `intercept` and
`combined_forecast` are in the user's units. No component holds a Python rule, so that models pickle.

The error Fw − y is written Ew + y·excess, with excess = Σw − 1. That is the same for any weights, and while
`sum_to_one` holds the excess at zero, the series' level costs no precision.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from optcomb.arrays import Floats
from optcomb.clock import in_time
from optcomb.errors import InputError
from optcomb.kernels.least_squares import column_norms
from optcomb.tables.sample import excess_of, triangle
from optcomb.weighting import Weighting


def declare_weights(block: Any, problem: Weighting) -> None:
    """lower ≤ w ≤ upper and, except in a regression, Σw = 1."""
    names = problem.sample.names
    limits = {
        name: tuple(None if np.isinf(limit) else float(limit) for limit in pair)
        for name, *pair in zip(names, problem.lower, problem.upper, strict=True)
    }
    block.forecasts = pyo.Set(initialize=names)
    block.weight = pyo.Var(block.forecasts, domain=pyo.Reals, bounds=limits)
    if problem.regression:
        *forecast_means, actual_mean = problem.centred[1].tolist()
        block.scaled_bias = pyo.Var(domain=pyo.Reals, doc="The mean error")
        block.intercept = pyo.Expression(
            expr=actual_mean + problem.error_scale * block.scaled_bias - dot(forecast_means, block.weight.values())
        )
    else:
        declare_sum(block, sum(block.weight[f] for f in block.forecasts))


def declare_sum(block: Any, total: Any) -> None:
    block.excess = pyo.Var(domain=pyo.Reals, initialize=0.0, doc="The weights' sum, less one")
    block.weight_sum = pyo.Expression(expr=1 + block.excess)
    block.define_sum = pyo.Constraint(expr=total - block.excess == 1)
    block.sum_to_one = pyo.Constraint(expr=block.weight_sum == 1)


def dot(values: Any, variables: Any) -> Any:
    """Σ value·variable. Much quicker than sum() on long tables."""
    return LinearExpression(linear_coefs=np.asarray(values, dtype=float).tolist(), linear_vars=list(variables))


def declare_loss(block: Any, problem: Weighting) -> None:
    if problem.loss.squared:
        _declare_squared_loss(block, problem)
    elif problem.loss.linear:
        _declare_linear_loss(block, problem)
    elif problem.loss.rule == "smape":
        _declare_smape(block, problem)
    else:
        raise InputError("A Python function cannot be written as a Pyomo model. Solve it with solver='deap'.")


def error_factor(problem: Weighting, actual: Floats) -> Floats:
    """A with ‖A·(w, excess)‖² = MSE / error_scale². It is triangular, and so does not grow with the table."""
    sample = problem.sample
    return triangle(sample.weighted(np.column_stack([sample.errors, actual]))) / float(np.sqrt(problem.sse_scale))


def declare_residuals(block: Any, matrix: Floats, variables: Any, rest: Any) -> None:
    """residual = A·(variables, rest)."""
    columns = list(variables.index_set())
    # Rounding would set two identical forecasts apart, and unbounded weights could then fit anything with it.
    matrix = np.where(np.abs(matrix) > 1e-14 * column_norms(matrix), matrix, 0.0)
    block.factor_rows = pyo.RangeSet(len(matrix))
    block.factor = pyo.Param(
        block.factor_rows,
        variables.index_set(),
        mutable=True,
        initialize={
            (k, j): value
            for k, row in enumerate(matrix[:, :-1].tolist(), 1)
            for j, value in zip(columns, row, strict=True)
        },
    )
    block.residual = pyo.Var(block.factor_rows, domain=pyo.Reals)
    block.define_residual = pyo.Constraint(block.factor_rows)
    for k in in_time(block.factor_rows):
        fitted = sum(block.factor[k, j] * variables[j] for j in columns) + float(matrix[k - 1, -1]) * rest
        block.define_residual[k] = fitted - block.residual[k] == 0


def _factor(problem: Weighting) -> Floats:
    return np.column_stack(problem.design) if problem.regression else error_factor(problem, problem.sample.actual)


def _declare_squared_loss(block: Any, problem: Weighting) -> None:
    """MSE = error_scale² · Σ residual²."""
    declare_residuals(block, _factor(problem), block.weight, -1 if problem.regression else block.excess)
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
    sample, scale, weights = problem.sample, problem.error_scale, list(block.weight.values())
    data = (problem.centred[0] if problem.regression else np.column_stack([sample.errors, sample.actual])) / scale
    block.periods = pyo.Set(initialize=(rows + 1).tolist())
    block.over = pyo.Var(block.periods, domain=pyo.NonNegativeReals)
    block.under = pyo.Var(block.periods, domain=pyo.NonNegativeReals)
    block.define_error = pyo.Constraint(block.periods)
    for t in in_time(block.periods):
        *forecasts, actual = data[t - 1].tolist()
        if problem.regression:
            rest, factor, target = block.scaled_bias, 1.0, actual
        else:
            rest, factor, target = block.excess, actual, 0.0
        terms = dot([*forecasts, factor, -1, 1], [*weights, rest, block.over[t], block.under[t]])
        block.define_error[t] = terms == target
    rates = np.concatenate([over_rate[rows], under_rate[rows]]) * (scale / problem.loss_scale)
    block.relative_loss = pyo.Expression(expr=dot(rates, [*block.over.values(), *block.under.values()]))
    block.loss = pyo.Expression(expr=problem.loss_scale * block.relative_loss)


def _relative_errors(problem: Weighting) -> Floats:
    """Errors as shares of the actual, positive away from zero. Where the actual is zero, of the largest one."""
    sample = problem.sample
    largest = np.abs(sample.errors).max(axis=1)
    return np.asarray(
        sample.errors / np.where(sample.actual != 0, sample.actual, np.where(largest > 0, largest, 1))[:, None]
    )


def _share_unit(problem: Weighting) -> float:
    """The best forecast's usual error as a share of the actual."""
    return min(problem.loss_scale / 100, 1.0)


def _declare_smape(block: Any, problem: Weighting) -> None:
    """termₜ ≥ 2|eₜ| / (|yₜ + eₜ| + |yₜ|), with eₜ/yₜ = overₜ − underₜ, and loss = 100 · mean term.

    All three are in multiples of `unit`.
    """
    sample, unit = problem.sample, _share_unit(problem)
    relative = _relative_errors(problem) / unit
    block.periods = pyo.RangeSet(sample.rows)
    highest, lowest = relative.max(axis=1).tolist(), relative.min(axis=1).tolist()
    block.over = pyo.Var(block.periods, bounds={t: (0, max(highest[t - 1], 0)) for t in block.periods})
    block.under = pyo.Var(block.periods, bounds={t: (0, max(-lowest[t - 1], 0)) for t in block.periods})
    block.term = pyo.Var(block.periods, bounds=(0, 2 / unit))
    block.define_error, block.define_term = pyo.Constraint(block.periods), pyo.Constraint(block.periods)
    for t in in_time(block.periods):
        over, under, term = block.over[t], block.under[t], block.term[t]
        level = float(sample.actual[t - 1] != 0) / unit
        block.define_error[t] = dot([*relative[t - 1], level], [*block.weight.values(), block.excess]) == over - under
        if not level:
            block.define_term[t] = unit * term * (over + under) >= 2 * (over + under)
        elif unit * lowest[t - 1] < -1:  # The combination can cross zero.
            block.define_term[t] = _smape_term(block, t, unit)
        else:  # The same ratio as two functions of one variable each, which a global solver bounds tightly.
            block.define_term[t] = term >= 2 * under / (2 - unit * under) + 2 * over / (2 + unit * over)
    shares = (np.ones(sample.rows) if sample.importance is None else sample.importance) / sample.mass
    block.relative_loss = pyo.Expression(expr=dot(100 * unit * shares / problem.loss_scale, block.term.values()))
    block.loss = pyo.Expression(expr=problem.loss_scale * block.relative_loss)


def _smape_term(block: Any, t: int, unit: float) -> Any:
    over, under = block.over[t], block.under[t]
    return block.term[t] * (abs(1 + unit * (over - under)) + 1) >= 2 * (over + under)


def sums_to_one(block: Any) -> bool:
    """Whether `sum_to_one` stands as it was declared."""
    row = getattr(block, "sum_to_one", None)
    return row is not None and row.active and row.equality and row.ub == 1 and row.body is block.weight_sum


def ranges_beyond_simplex(block: Any) -> tuple[Floats, Floats] | None:
    """Of the weights and the excess, unless the weights are still non-negative and sum to one."""
    limits = np.array([(w.value,) * 2 if w.fixed else w.bounds for w in block.weight.values()], dtype=float)
    lower, upper = np.nan_to_num(limits[:, 0], nan=-np.inf), np.nan_to_num(limits[:, 1], nan=np.inf)
    if not sums_to_one(block):
        return np.append(lower, lower.sum() - 1), np.append(upper, upper.sum() - 1)
    if (lower >= 0).all():
        return None
    return np.append(lower, 0.0), np.append(np.minimum(upper, 1 - lower.clip(max=0).sum()), 0.0)


def widen_smape(block: Any, problem: Weighting, lower: Floats, upper: Floats) -> None:
    """sMAPE is declared for weights on the simplex. Restate it for (weights, excess) within these ranges."""
    level = (problem.sample.actual != 0).astype(float)
    unit = _share_unit(problem)
    relative = np.column_stack([_relative_errors(problem), level]) / unit
    with np.errstate(invalid="ignore"):
        ends = np.where(relative == 0, 0.0, np.stack([relative * lower, relative * upper]))
    lowest, highest = ends.min(axis=0).sum(axis=1).tolist(), ends.max(axis=0).sum(axis=1).tolist()
    for t in block.periods:
        for variable, reach in ((block.over[t], highest[t - 1]), (block.under[t], -lowest[t - 1])):
            if variable.ub is not None and reach > variable.ub:
                variable.setub(None if np.isinf(reach) else reach)
        if level[t - 1] and unit * lowest[t - 1] < -1:
            block.define_term[t].set_value(_smape_term(block, t, unit))


def put(variables: Any, values: Any) -> None:
    for variable, value in zip(variables.values(), values, strict=True):
        if not variable.fixed:
            variable.set_value(float(value), skip_validation=True)


def put_weights(block: Any, problem: Weighting, weights: Floats, intercept: float) -> None:
    """Set the weights, and every variable that follows from them."""
    put(block.weight, weights)
    excess = excess_of(weights)
    if problem.regression:
        put(block.scaled_bias, [(intercept - problem.mean_intercept(weights)) / problem.error_scale])
    else:
        put(block.excess, [excess])
    if problem.loss.squared:
        put(block.residual, _factor(problem) @ np.append(weights, -1 if problem.regression else excess))
        return
    errors = problem.errors(weights, intercept)
    if problem.loss.linear:
        scaled = errors[_linear_rows(problem)[0]] / problem.error_scale
    else:
        unit = _share_unit(problem)
        scaled = (_relative_errors(problem) @ weights + excess * (problem.sample.actual != 0)) / unit
        put(block.term, problem.loss(errors[:, None], problem.sample.actual[:, None]) / (100 * unit))
    put(block.over, np.maximum(scaled, 0))
    put(block.under, np.maximum(-scaled, 0))
