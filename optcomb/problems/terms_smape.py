"""sMAPE as Pyomo algebra. It is not convex, so its variables get the tightest ranges that the weights allow."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.core.arrays import Floats
from optcomb.core.clock import in_time
from optcomb.problems.standard_form.components import sums_to_one
from optcomb.problems.standard_form.expressions import dot, put
from optcomb.problems.weights import WeightProblem
from optcomb.tables.sample import excess_of


def _relative_errors(problem: WeightProblem) -> Floats:
    """Errors as shares of the actual, positive away from zero. Where the actual is zero, of the largest one."""
    sample = problem.sample
    largest = np.abs(sample.errors).max(axis=1)
    return np.asarray(
        sample.errors / np.where(sample.actual != 0, sample.actual, np.where(largest > 0, largest, 1))[:, None]
    )


def _share_unit(problem: WeightProblem) -> float:
    """The best forecast's usual error as a share of the actual."""
    return min(problem.loss_scale / 100, 1.0)


def relative_loss(block: Any, problem: WeightProblem) -> Any:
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
    return dot(100 * unit * shares / problem.loss_scale, block.term.values())


def _smape_term(block: Any, t: int, unit: float) -> Any:
    over, under = block.over[t], block.under[t]
    return block.term[t] * (abs(1 + unit * (over - under)) + 1) >= 2 * (over + under)


def leaves_simplex(block: Any) -> bool:
    return hasattr(block, "define_term") and _ranges_beyond_simplex(block) is not None


def _ranges_beyond_simplex(block: Any) -> tuple[Floats, Floats] | None:
    """Of the weights and the excess, unless the weights are still non-negative and sum to one."""
    limits = np.array([(w.value,) * 2 if w.fixed else w.bounds for w in block.weight.values()], dtype=float)
    lower, upper = np.nan_to_num(limits[:, 0], nan=-np.inf), np.nan_to_num(limits[:, 1], nan=np.inf)
    if not sums_to_one(block):
        return np.append(lower, lower.sum() - 1), np.append(upper, upper.sum() - 1)
    if (lower >= 0).all():
        return None
    return np.append(lower, 0.0), np.append(np.minimum(upper, 1 - lower.clip(max=0).sum()), 0.0)


def follow_weights(block: Any, problem: WeightProblem) -> None:
    """sMAPE is declared for weights on the simplex. Restate it for any other ranges that they now have."""
    if (ranges := _ranges_beyond_simplex(block)) is None:
        return
    lower, upper = ranges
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


def put_errors(block: Any, problem: WeightProblem, weights: Floats) -> None:
    actual, unit = problem.sample.actual, _share_unit(problem)
    scaled = (_relative_errors(problem) @ weights + excess_of(weights) * (actual != 0)) / unit
    put(block.term, problem.loss(problem.errors(weights)[:, None], actual[:, None]) / (100 * unit))
    put(block.over, np.maximum(scaled, 0))
    put(block.under, np.maximum(-scaled, 0))
