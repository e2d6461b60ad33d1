"""A purchase as a choice among candidates whose costs are known: a binary for each, tied to `use`.

A validated purchase is always written so, since its weights are fitted on some rows and scored on others. The rules, a
user's constraints and any solver then work on it as on any other.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.portfolio import solver as portfolio
from optcomb.algorithms.portfolio.candidates import every_purchase
from optcomb.algorithms.portfolio.costs import Allocation
from optcomb.algorithms.portfolio.search import with_free
from optcomb.algorithms.selection.goals import Optimum
from optcomb.core import clock
from optcomb.core.arrays import Mask
from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.problems.standard_form.expressions import dot, put
from optcomb.problems.weights import Purchase
from optcomb.purchase import premises
from optcomb.purchase.algebra import RunningCosts


def list_purchases(rules: Purchase, separate: Mask) -> list[Mask] | None:
    """None if they are too many. What is free with a purchase is part of it, unless it is a `separate` decision.

    Those over the budget are left out only if need be, since the budget and the prices of a model can be edited.
    """
    every = _every_purchase(replace(rules, input_budget=np.inf), separate)
    return _every_purchase(rules, separate) if every is None else every


def _every_purchase(rules: Purchase, separate: Mask) -> list[Mask] | None:
    return every_purchase(rules, portfolio.MOST_COMPARED, separate)


def allocate(search: portfolio.PortfolioSolver, rules: Purchase, mask: Mask) -> Allocation | None:
    """As our own search would. One that breaks a limit gets its unlimited costs, which the model's rows then reject."""
    limited = search.search_for(rules, Optimum(search.in_money(rules))).allocate(mask)
    if limited is None and (unlimited := search.costs.allocate(mask)):
        return search.costs.credited(unlimited, rules, np.inf)
    return limited


def declare_candidates(model: Any, best_single: float) -> RunningCosts:
    """With none listed yet."""
    model.candidate_fees, model.candidate_errors = pyo.Expression(expr=0), pyo.Expression(expr=0)
    beat_best = pyo.inequality(None, model.candidate_errors, best_single)
    return RunningCosts(model.candidate_fees, model.candidate_errors, beat_best)


def list_candidates(model: Any, search: portfolio.PortfolioSolver, rules: Purchase, separate: Mask) -> None:
    """In place of any that were listed before."""
    if (masks := list_purchases(rules, separate)) is None:
        template = (
            "A Pyomo model of a validated purchase lists every candidate, and there are more than {most:,}. Put some "
            "sources in never_use, or set max_forecasts."
        )
        raise InputError(Message(Code.TOO_MANY_PURCHASES, template, most=portfolio.MOST_COMPARED))
    allocations: list[Allocation] = []
    for mask in search.costs.prepared(masks):
        if clock.expired():
            raise clock.OutOfTimeError
        allocations += filter(None, [allocate(search, rules, mask)])
    for name in premises.LISTED:
        model.del_component(name)
    model.candidates = pyo.Set(initialize=range(len(allocations)))
    model.choose = pyo.Var(model.candidates, domain=pyo.Binary)
    choose = list(model.choose.values())
    # With no candidate, this row has only the constant expression, and so shows the model to be infeasible.
    model.define_choice = pyo.Constraint(expr=(sum(choose) if choose else model.candidate_fees) == 1)
    model.define_use = pyo.Constraint(model.forecasts)
    for column, f in enumerate(model.forecasts):
        having = [variable for variable, one in zip(choose, allocations, strict=True) if one.allowed[column]]
        model.define_use[f] = model.use[f] == sum(having)
    fees = np.array([one.fees.sum() for one in allocations])
    model.candidate_fees.set_value(dot(fees, choose) if fees.any() else 0)
    model.candidate_errors.set_value(dot([one.errors.sum() for one in allocations], choose) if choose else 0)
    model._listed = [one.allowed.tolist() for one in allocations]
    model._separate = separate.tolist()


def put_candidate(model: Any, mask: Mask) -> None:
    put(model.choose, [listed == mask.tolist() for listed in model._listed])


def separately_decided(block: Any, search: portfolio.PortfolioSolver, rules: Purchase) -> Mask:
    """In a replay a free source can do harm, so all are."""
    return np.ones(len(rules.prices), dtype=bool) if search.compares else named_by_user(block, rules)


def named_by_user(block: Any, rules: Purchase) -> Mask:
    """The sources that the user's own algebra speaks of, fixes or has priced, where they would else come free."""
    spoken_of = {id(variable) for variable in premises.used_by_user(block, (pyo.Constraint, pyo.Objective))}
    free_with_all = with_free(rules, ~rules.never_use & (rules.bundle_of >= 0)) & (rules.prices == 0)
    touched = [
        id(block.use[f]) in spoken_of or block.use[f].fixed or block.use[f].ub == 0 or pyo.value(block.price[f]) != 0
        for f in block.forecasts
    ]
    for number, bundle in enumerate(block.bundles):
        variable = block.subscribe[bundle]
        if not rules.bundle_prices[number] and (id(variable) in spoken_of or pyo.value(block.bundle_price[bundle])):
            touched = np.asarray(touched) | (rules.bundle_of == number)
    return np.asarray(free_with_all & touched & ~rules.must_use)


def require_sound_list(block: Any, search: portfolio.PortfolioSolver, rules: Purchase) -> None:
    """After a user's hooks or edits."""
    cut_by_budget = _every_purchase(replace(rules, input_budget=np.inf), np.array(block._separate)) is None
    premises.require_unchanged(block, bool(search.costs.fees.any()), cut_by_budget)
