"""Linear losses straight from arrays, for repeated solves. The dual LP has a row per forecast, not per period."""

import highspy
import numpy as np

from optcomb.arrays import Floats
from optcomb.models.weighting import Weighting
from optcomb.solvers.highs import linear_model, new_highs


def least_absolute(
    problem: Weighting, lower: Floats, upper: Floats, slopes: tuple[Floats, Floats] | None = None
) -> tuple[Floats, float] | None:
    """Optimal weights and intercept, or None unless the dual objective proves them."""
    over, under = slopes or problem.loss.slopes(problem.sample.actual, problem.sample.importance)
    unit = max(float(over.mean()), float(under.mean())) or 1.0
    over, under = over / unit, under / unit
    rows, count = problem.sample.forecasts.shape
    if problem.regression:
        data = problem.centred[0] / problem.error_scale
        design, target = np.column_stack([data[:, :-1], np.ones(rows)]), data[:, -1]
        matrix, cost, bounds = design.T, target, (-under, over)
    else:
        # max λ + lower'α − upper'β subject to E'θ = λ + α − β, −under ≤ θ ≤ over, α ≥ 0, β ≥ 0
        design, target = problem.sample.errors / problem.error_scale, np.zeros(rows)
        matrix = np.hstack([design.T, -np.ones((count, 1)), -np.eye(count), np.eye(count)])
        cost = np.concatenate([target, [-1.0], -lower, np.minimum(upper, 1.0)])
        bounds = (
            np.concatenate([-under, [-np.inf], np.zeros(2 * count)]),
            np.concatenate([over, np.full(2 * count + 1, np.inf)]),
        )
    entries = np.nonzero(matrix)
    starts = np.searchsorted(entries[0], np.arange(len(matrix) + 1))
    engine = new_highs({"presolve": "off", "time_limit": 60.0, "primal_feasibility_tolerance": 1e-9})
    engine.passModel(linear_model(cost, bounds, (starts, entries[1], matrix[entries]), (np.zeros(len(matrix)),) * 2))
    engine.run()
    if engine.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return None
    solution = engine.getSolution()
    found, dual = np.array(solution.row_dual), np.array(solution.col_value)
    if not problem.regression:
        found = np.where(found < lower + 1e-12, lower, np.minimum(found, upper))
        if abs(found.sum() - 1) > 1e-10:
            return None
    errors = design @ found - target
    loss = np.where(errors > 0, over * errors, -under * errors).sum()
    dual = np.clip(dual, *bounds)
    if loss + cost @ dual > 1e-8 * max(loss, 1.0) or np.abs(matrix @ dual).max() > 1e-7 * max(
        np.abs(matrix).max(), 1.0
    ):
        return None
    if problem.regression:
        return found[:-1], problem.mean_intercept(found[:-1]) + float(found[-1]) * problem.error_scale
    return found, 0.0
