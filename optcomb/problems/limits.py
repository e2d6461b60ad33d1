"""What a solved model's constraints say: which of them bind, and their multipliers."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.core.arrays import Floats, Mask, by_name
from optcomb.problems.weights import WeightProblem
from optcomb.results.outcome import Outcome
from optcomb.results.records import Lagrange


def lagrange_of(outcome: Outcome, weighting: WeightProblem) -> Lagrange:
    assert outcome.weights is not None
    free = int(((outcome.weights > weighting.lower) & (outcome.weights < weighting.upper)).sum())
    bounds = outcome.bound_multipliers
    return Lagrange(
        multiplier=outcome.sum_multiplier,
        dof=max(weighting.sample.rows - max(free - 1, 0), 0) if weighting.loss.squared else None,
        bounds={} if bounds is None else by_name(weighting.sample.names, bounds),
        constraints=outcome.multipliers,
        solver_multiplier=outcome.solver_multiplier,
    )


def binding_at(weighting: WeightProblem, weights: Floats, loss: float) -> tuple[str, ...]:
    """The user's limits that hold with no slack, for weights with this loss."""

    def named(label: str, mask: Mask) -> list[str]:
        return [f"{label}[{weighting.sample.names[column]}]" for column in np.flatnonzero(mask)]

    def meets(value: Any, limit: Any) -> Any:
        return np.isfinite(limit) & (np.abs(value - limit) <= 1e-9 * np.abs(limit))

    at_bound = (meets(weights, weighting.lower) & (weighting.lower != 0)) | (
        meets(weights, weighting.upper) & (weighting.upper != 1)
    )
    found, purchase = named("bounds", at_bound), weighting.purchase
    if purchase is not None:
        bought = purchase.bought(weights)
        spent = purchase.input_cost(bought)
        limits = {
            "budget": (spent + purchase.error_cost(loss), purchase.budget),
            "input_budget": (spent, purchase.input_budget),
            "beat_best": (loss, purchase.max_loss),
            "max_forecasts": (
                bought.sum(),
                purchase.max_forecasts if purchase.max_forecasts < len(bought) else np.inf,
            ),
        }
        found += [name for name, pair in limits.items() if meets(*pair)]
        found += named("min_weight", (weights > 0) & meets(weights, purchase.min_weight))
    return tuple(found)


def binding_in_model(block: Any) -> tuple[str, ...]:
    internal = ("define_", "weight_needs_use", "use_needs_bundle")
    found = []
    for constraint in block.model().component_data_objects(pyo.Constraint, active=True):
        if not constraint.equality and not (
            constraint.parent_block() is block and constraint.local_name.startswith(internal)
        ):
            value = pyo.value(constraint.body)
            limits = [limit for limit in (constraint.lb, constraint.ub) if limit is not None]
            if any(abs(value - limit) <= 1e-6 * (abs(limit) or 1.0) for limit in limits):
                found.append(constraint.name)
    return tuple(found)
