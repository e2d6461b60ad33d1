"""Why a cost model bought what it did."""

from typing import Any

import numpy as np

from optcomb.checking.tolerances import CLOSED, PROVED
from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.combine import combine
from optcomb.fitting.held_out import Split
from optcomb.fitting.shared import SharedPurchase, as_result
from optcomb.kernels.compiling import use_jit
from optcomb.models.base.spec import Spec
from optcomb.problems.weights import WeightProblem, purchase_of, with_purchase
from optcomb.purchase.model import Cost, is_priced
from optcomb.reading.read import as_table
from optcomb.results.findings import Explanation, Flip, PricedFlip
from optcomb.results.fits import Fit
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, settings_from
from optcomb.studies.frontier import trace
from optcomb.studies.shared import require_own_search
from optcomb.tables.table import TableLike

_MANY = 20
"""Forecasts above which the searches for all their prices repay loading the kernels."""


def explain(
    spec: Spec,
    table: TableLike,
    solver: SolverChoice = None,
    *,
    holdout: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Solve, and add to the result's `explanation` each forecast's flip price and what each limit costs.

    A forecast is bought below its flip price and not above it, all else being equal.
    """
    table = as_table(table)
    if not is_priced(spec):
        raise InputError('Only a result with prices can be explained. Use method = "cost".')
    if spec.shares_purchase or (spec.validate and not table.holds_many_series and not spec.by_horizon):
        purchase = SharedPurchase(spec, table, settings_from(solver), holdout)
        require_own_search(purchase, "An explanation")
        found: Result = as_result(purchase.solve(explains=True), table)
        return found
    spec.refuse_by_horizon("An explanation")
    settings, split = settings_from(solver), Split.of(spec, table, holdout=holdout)
    problem = spec.problem(split.fitted.sample)
    if spec.has_own_objective() or spec.constrains_prices(problem):
        raise InputError(
            f"{spec.method} has an objective of its own, or constraints on prices, so a flip price cannot be worked "
            "out. Sweep the price instead."
        )
    with use_jit(len(problem.lower) > _MANY):
        return _explained(spec, combine(spec, split, settings), problem, settings, progress)


def _explained(
    spec: Cost, result: Result, problem: WeightProblem, settings: SolverSettings, progress: Progress
) -> Result:
    if result.cost is None:
        return result
    study = _Study(spec, problem, settings)
    purchase, names = purchase_of(problem), problem.sample.names
    forecasts: dict[str, PricedFlip] = {}
    for column, name in enumerate(names):
        bought = name in (result.bought or ())
        flip = study.flip(column, None if bought else result.cost.total)
        forecasts[name] = {"price": float(purchase.prices[column]), "bought": bought, **flip}
        progress(column + 1, len(names))
    lifted: dict[str, tuple[Any, dict[str, Any]]] = {
        "input_budget": (spec.input_budget is not None, {"input_budget": np.inf}),
        "beat_best": (spec.beat_best, {"max_loss": np.inf}),
        "max_forecasts": (spec.max_forecasts, {"max_forecasts": len(names)}),
        "min_weight": (spec.min_weight, {"min_weight": 0.0}),
        "must_use": (spec.must_use, {"must_use": problem.lower > 0}),
        "never_use": (spec.never_use, {"never_use": np.zeros(len(names), dtype=bool)}),
    }
    savings = {}
    for name, (in_force, changes) in lifted.items():
        if in_force and (total := study.solve(**changes).outcome.objective) is not None:
            saving = result.cost.total - total
            savings[name] = saving if saving > study.rounding(total) else 0.0
    proved = study.proved and result.status == "optimal"
    explanation: Explanation = {"forecasts": forecasts, "saving_if_lifted": savings, "proved": proved}
    return result.with_(explanation=explanation)


class _Study:
    def __init__(self, spec: Cost, problem: WeightProblem, settings: SolverSettings) -> None:
        self.spec, self.problem, self.settings = spec, problem, settings
        self.proved = True

    def solve(self, **changes: Any) -> Fit:
        fit = self.spec.solve_problem(with_purchase(self.problem, **changes), self.settings)
        self.proved &= fit.outcome.status in ("optimal", "infeasible")
        return fit

    def rounding(self, total: float) -> float:
        return self.problem.tolerance(total, 10 * CLOSED if self.problem.loss.convex else PROVED)

    def flip(self, column: int, total_without: float | None) -> Flip:
        """The most that this forecast could cost in any selection that still beats doing without it."""
        purchase = purchase_of(self.problem)
        if purchase.must_use[column] or purchase.never_use[column]:
            return {
                "flip_price": None,
                "reason": "must be used" if purchase.must_use[column] else "must not be used",
            }
        this = np.arange(len(purchase.prices)) == column
        if total_without is None:
            total_without = self.solve(never_use=purchase.never_use | this).outcome.objective
        rival = np.inf if total_without is None else total_without
        changes = {"must_use": purchase.must_use | this, "prices": np.where(this, 0.0, purchase.prices)}
        free = with_purchase(self.problem, **changes)
        if purchase.input_budget == np.inf:
            weights = (fit := self.solve(**changes)).outcome.weights
            points = [] if weights is None else [(self.spec.costs(fit).input, free.loss_of(weights))]
        else:
            # As the price rises the input budget leaves less for the others, so every frontier point counts.
            found = trace(self.spec, free, self.settings)
            self.proved &= found.exact
            points = list(zip(found.costs.tolist(), found.losses.tolist(), strict=True))
        prices = [
            min(min(rival, purchase.budget) - total, purchase.input_budget - spent)
            for spent, loss in points
            if spent <= free.affordable(loss)
            and rival - (total := spent + purchase.error_cost(loss)) > self.rounding(total)
        ]
        if not prices:
            return {"flip_price": None, "reason": "saves nothing even if free"}
        if max(prices) == np.inf:
            return {"flip_price": None, "reason": "needed at any price"}
        return {"flip_price": max(*prices, 0.0)}
