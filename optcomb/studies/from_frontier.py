"""Answer many scenarios of a cost model from one frontier."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from optcomb.core.arrays import Mask
from optcomb.core.errors import OptcombError
from optcomb.fitting.assembly import assemble, with_forecast
from optcomb.problems.weights import purchase_of, with_purchase
from optcomb.purchase.model import Cost
from optcomb.purchase.shortfall import Least, shortfall
from optcomb.results.fits import Fit
from optcomb.results.outcome import Outcome
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.studies.frontier import Trace, in_one_search, trace
from optcomb.tables.sample import Training, future_rows
from optcomb.tables.table import Table

_CHOOSE_A_POINT = {
    "budget",
    "input_budget",
    "beat_best",
    "error_cost",
    "combination_cost",
    "confidence",
    "price_periods",
}
"""Keys that pick a point of the frontier without changing its shape."""


def frontier_shape(spec: Cost, settings: SolverSettings) -> Hashable | None:
    """Equal for scenarios that share a frontier; None for one that must be solved."""
    if (
        spec.rates is None
        or settings.name == "deap"
        or spec.has_custom_formulation()
        or spec.lineage()
        or spec.by_horizon
    ):
        return None
    if spec.validate or spec.current is not None:
        return None
    return (settings, *(value for name, value in spec if name not in _CHOOSE_A_POINT))


def shared_frontier(spec: Cost, settings: SolverSettings, table: Table, users: int) -> tuple[Training, Trace] | None:
    """The frontier, if it is likely to be quicker than solving each scenario, and turns out exact."""
    count = len(table.names)
    if users < ((3 if count <= 30 else 50) if in_one_search(spec, settings) else 3 * count):
        return None
    try:
        spec = spec.replace(combination_cost=0.0)
        fitted = spec.training(spec.table_for(table))
        found = trace(spec, spec.problem(fitted.sample), settings)
    except OptcombError:
        return None  # Each scenario then reports the reason itself.
    return (fitted, found) if found.exact else None


def from_frontier(spec: Cost, table: Table, fitted: Training, found: Trace) -> Result:
    problem = spec.problem(fitted.sample)
    purchase = purchase_of(problem)
    spent = found.costs + purchase.fixed_cost
    totals = spent + purchase.linear * found.losses + purchase.quadratic * found.losses**2

    def meet(**lifted: float) -> Mask:
        """The points that meet the limits other than these."""
        rules = with_purchase(problem, **lifted)
        return np.asarray(spent <= [rules.affordable(loss) for loss in found.losses.tolist()], dtype=bool)

    allowed = meet()
    if allowed.any():
        best = int(np.where(allowed, totals, np.inf).argmin())
        outcome = replace(found.fits[best].outcome, objective=float(totals[best]), bound=float(totals[best]))
        if (totals[allowed] <= totals[best] + problem.tolerance(totals[best], 1e-12)).sum() > 1:
            outcome = replace(outcome, unique=False)
        result = assemble(spec, table, fitted, [Fit(outcome, problem)])
        future = future_rows(table)
        return with_forecast(result, future, None) if len(future) else result

    def least(goal: str, **limits: float) -> Least:
        amounts = (totals if goal == "total" else spent)[meet(**limits)]
        return Least(float(amounts.min()) if len(amounts) else None)

    outcome = Outcome("infeasible", solver=found.fits[0].outcome.solver if found.fits else None)
    return assemble(spec, table, fitted, [Fit(outcome, problem)]).with_(**shortfall(spec, least))
