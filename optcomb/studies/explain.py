"""Why a cost model bought what it did."""

from typing import Any

import numpy as np

from optcomb.checking.tolerances import CLOSED, PROVED
from optcomb.errors import InputError
from optcomb.fitting.combine import split_off
from optcomb.fitting.solve import solve_spec
from optcomb.models.cost.model import Cost, purchase_of, with_purchase
from optcomb.progress import Progress, silent
from optcomb.proving.optimise import optimise
from optcomb.results import Result
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, settings_from
from optcomb.studies.frontier import trace
from optcomb.tables.table import Table
from optcomb.weighting import Weighting


def explain(
    spec: Cost,
    table: Table,
    solver: SolverChoice = None,
    *,
    holdout: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Solve, and add to the result's `explanation` each forecast's flip price and what each limit costs.

    A forecast is bought below its flip price and not above it, all else being equal.
    """
    if not isinstance(spec, Cost):
        raise InputError('Only a result with prices can be explained. Use method = "cost".')
    settings = settings_from(solver)
    result = solve_spec(spec, table, settings, holdout=holdout)
    if result.cost is None:
        return result
    problem = spec.problem(spec.training(table if holdout is None else split_off(table, holdout)[0]).sample)
    study = _Study(spec, problem, settings)
    purchase, names = purchase_of(problem), problem.sample.names
    forecasts = {}
    for column, name in enumerate(names):
        bought = name in (result.bought or ())
        forecasts[name] = {"price": float(purchase.prices[column]), "bought": bought}
        forecasts[name] |= study.flip(column, None if bought else result.cost.total)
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
        if in_force and (total := study.solve(**changes).objective) is not None:
            saving = result.cost.total - total
            savings[name] = saving if saving > study.rounding(total) else 0.0
    proved = study.proved and result.status == "optimal"
    return result.with_(explanation={"forecasts": forecasts, "saving_if_lifted": savings, "proved": proved})


class _Study:
    def __init__(self, spec: Cost, problem: Weighting, settings: SolverSettings) -> None:
        self.spec, self.problem, self.settings = spec, problem, settings
        self.proved = True

    def solve(self, **changes: Any) -> Outcome:
        outcome = optimise(Problem.of(self.spec, with_purchase(self.problem, **changes), repeated=True), self.settings)
        self.proved &= outcome.status in ("optimal", "infeasible")
        return outcome

    def rounding(self, total: float) -> float:
        return self.problem.tolerance(total, 10 * CLOSED if self.problem.loss.convex else PROVED)

    def flip(self, column: int, total_without: float | None) -> dict[str, Any]:
        """The most that this forecast could cost in any selection that still beats doing without it."""
        purchase = purchase_of(self.problem)
        if purchase.must_use[column] or purchase.never_use[column]:
            return {
                "flip_price": None,
                "reason": "must be used" if purchase.must_use[column] else "must not be used",
            }
        this = np.arange(len(purchase.prices)) == column
        if total_without is None:
            total_without = self.solve(never_use=purchase.never_use | this).objective
        rival = np.inf if total_without is None else total_without
        changes = {"must_use": purchase.must_use | this, "prices": np.where(this, 0.0, purchase.prices)}
        free = with_purchase(self.problem, **changes)
        if purchase.input_budget == np.inf:
            weights = self.solve(**changes).weights
            points = [] if weights is None else [(purchase_of(free).spent_on(weights), free.loss_of(weights))]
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
