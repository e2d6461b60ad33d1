"""One series' purchase, judged on rows that did not fit its weights."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.portfolio.solver import Decision
from optcomb.core import clock
from optcomb.problems.weights import WeightProblem, purchase_of
from optcomb.purchase import summary, valuation
from optcomb.purchase.options import Priced
from optcomb.purchase.panel import Panel
from optcomb.purchase.shared_solving import solve_purchase
from optcomb.results.combining import weighted_sum
from optcomb.results.findings import HeldOutCost, Saving
from optcomb.results.fits import Fit
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample
from optcomb.tables.table import Table

_FLATTERED = 50
"""Rows for each forecast, beyond which a fit flatters too little to look."""


def validated_fit(spec: Priced, problem: WeightProblem, settings: SolverSettings, repeated: bool) -> Fit:
    panel = Panel.of_one(spec, problem.sample)
    buyer = panel.buyer(settings)
    solved = solve_purchase(panel, buyer)
    fit = Fit(summary.outcome_of(solved), problem)
    if solved.decision.plan is None or solved.bought is None or solved.cost is None:
        return fit
    costs = buyer.costs
    loss = costs.losses(costs.parts.sizes(costs.held_out_errors(solved.decision.plan.open_to)))
    details, warnings = ({}, []) if repeated else summary.appraised(panel, buyer, solved.decision)
    own = {"validated_loss": float(loss[0]), "purchases_compared": solved.decision.compared}
    return replace(fit, details={**own, **details}, warnings=tuple(warnings), bought=solved.bought)


def with_savings(spec: Priced, fit: Fit, sample: Sample, settings: SolverSettings) -> Fit:
    """All of them if `current` is given, and else only a warning if the saving is flattery."""
    weights, problem = fit.outcome.weights, fit.weighting
    if weights is None or problem is None or fit.block is not None:
        return fit
    purchase = purchase_of(problem)
    bought, looks = purchase.bought(weights), 5 <= sample.rows <= _FLATTERED * len(weights) and problem.loss.convex
    if spec.current is None and not (
        looks and (purchase.prices == 0).any() and purchase.input_cost(bought) > purchase.fixed_cost
    ):
        return fit
    panel = Panel.of_one(spec, sample)
    buyer = panel.buyer(settings, searches=False)
    if not buyer.can_search or (plan := buyer.costs.plan(bought)) is None:
        return fit
    if spec.current is not None:
        details, warnings = summary.appraised(panel, buyer, Decision("optimal", plan))
        return replace(fit, details={**fit.details, **details}, warnings=(*fit.warnings, *warnings))
    with clock.limit(settings.time_limit):
        chosen, free = valuation.with_price(buyer.costs.purchase, plan), valuation.baselines(buyer, None).get("free")
        if free is None or spec.loss == "last_error":
            return fit
        saving: Saving = {"total": free.total, "amount": free.total - chosen.total}
        saving["held_out"] = valuation.held_out_saving(buyer, chosen, free)
    warnings = summary.flattery(saving, chosen, free)
    return replace(fit, details={**fit.details, "savings": {"free": saving}}, warnings=(*fit.warnings, *warnings))


def held_out_savings(spec: Priced, total: float, sample: Sample, test: Table, settings: SolverSettings) -> HeldOutCost:
    """Against today's purchase and the free sources, each with its own weights. `total` is the decision's own."""
    panel = Panel.of_one(spec, spec.refilled(sample))
    buyer, loss, savings = panel.buyer(settings, searches=False), spec.measure.on(sample), {}
    rows = test.by_level() if loss.of_quantiles else test
    absent = np.full(len(rows), np.nan)
    given = [rows.forecasts[:, rows.names.index(name)] if name in rows.names else absent for name in sample.names]
    for name, other in valuation.baselines(buyer, panel.baseline).items():
        weights = buyer.costs.fit(other.plan.open_to).weights[0]
        if not np.isnan(errors := weighted_sum(np.column_stack(given), weights)[0] - rows.actual).any():
            paid = other.price + float(other.plan.fees.sum())
            savings[name] = paid + buyer.costs.purchase.error_cost(float(loss(errors, rows.actual))) - total
    return {"rows": len(test), "total": total, "savings": savings}
