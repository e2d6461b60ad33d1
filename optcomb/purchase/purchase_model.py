"""The variables and rules of a purchase, whether one series makes it or many."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.core.arrays import by_name
from optcomb.problems.weights import Purchase


def declare_purchase(model: Any, purchase: Purchase) -> Any:
    """uᵢ ≤ the subscription to its bundle. Returns what is paid for them."""
    bundles = purchase.bundle_names
    model.bundles = pyo.Set(initialize=bundles)
    model.price = pyo.Param(model.forecasts, mutable=True, initialize=by_name(list(model.forecasts), purchase.prices))
    model.bundle_price = pyo.Param(model.bundles, mutable=True, initialize=by_name(bundles, purchase.bundle_prices))
    model.use = pyo.Var(model.forecasts, domain=pyo.Binary)
    model.subscribe = pyo.Var(model.bundles, domain=pyo.Binary)
    model.use_needs_bundle = pyo.Constraint(model.forecasts)
    for f, bundle in zip(model.forecasts, purchase.bundle_of.tolist(), strict=True):
        if bundle >= 0:
            model.use_needs_bundle[f] = model.use[f] <= model.subscribe[bundles[bundle]]
    _declare_rules(model, purchase)
    return (
        purchase.fixed_cost
        + sum(model.price[f] * model.use[f] for f in model.forecasts)
        + sum(model.bundle_price[b] * model.subscribe[b] for b in model.bundles)
    )


def _declare_rules(model: Any, purchase: Purchase) -> None:
    names, settled = list(model.forecasts), purchase.must_use | purchase.never_use
    for column in np.flatnonzero(settled):
        model.use[names[column]].fix(int(not purchase.never_use[column]))
    for number, bundle in enumerate(model.bundles):
        members = purchase.bundle_of == number
        if settled[members].all():
            model.subscribe[bundle].fix(int(purchase.must_use[members].any()))
    if purchase.no_good_cuts:
        model.not_all_of = pyo.ConstraintList()
        for chosen in purchase.no_good_cuts:
            model.not_all_of.add(sum(model.use[names[column]] for column in chosen) <= len(chosen) - 1)
    if purchase.max_forecasts < len(names):
        model.max_forecasts = pyo.Constraint(expr=sum(model.use[f] for f in names) <= purchase.max_forecasts)


def declare_use(block: Any, use: Any, min_weight: float) -> None:
    """min_weight·uᵢ ≤ wᵢ ≤ uᵢ."""
    block.weight_needs_use = pyo.Constraint(block.forecasts)
    for f in block.forecasts:
        block.weight_needs_use[f] = block.weight[f] <= use[f]
    if min_weight:
        block.min_weight = pyo.Constraint(block.forecasts)
        for f in block.forecasts:
            block.min_weight[f] = block.weight[f] >= min_weight * use[f]


def declare_budgets(model: Any, purchase: Purchase) -> None:
    model.total_cost = pyo.Expression(expr=model.input_cost + model.error_cost)
    if purchase.budget < np.inf:
        model.budget = pyo.Constraint(expr=pyo.inequality(None, model.total_cost, purchase.budget))
    if purchase.input_budget < np.inf:
        model.input_budget = pyo.Constraint(expr=pyo.inequality(None, model.input_cost, purchase.input_budget))
