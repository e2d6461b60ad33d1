"""The frontier and the sweep of a shared or a validated purchase. Each point is a Result for the whole."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

from optcomb.algorithms.portfolio.cells import Executor
from optcomb.algorithms.portfolio.solver import MOST_OPTIONAL, Decision
from optcomb.core.errors import InputError, OptcombError, SolverError
from optcomb.core.progress import Progress
from optcomb.fitting.bulk import failed_result
from optcomb.fitting.shared import SharedPurchase, with_spec
from optcomb.purchase.model import Cost, is_priced
from optcomb.purchase.options import ErrorCost
from optcomb.purchase.shared_solving import from_plan, solve_purchase
from optcomb.purchase.shortfall import rules_conflict
from optcomb.results.records import Costs
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import require_installed
from optcomb.studies.scenarios import Case
from optcomb.studies.solver_study import Stopwatch
from optcomb.tables.table import Table

_OF_THE_WHOLE = {"prices", "default_price", "bundles", "combination_cost", "budget", "input_budget", "beat_best"}
_OF_THE_WHOLE |= {"max_forecasts"}
"""Keys that leave every series' fits and costs as they are."""


def require_own_search(purchase: SharedPurchase, what: str) -> None:
    if purchase.buyer.settings.name not in ("auto", "activeset", "deap"):
        raise SolverError(f"{what} of a shared or validated purchase comes from our own search. Use solver auto.")
    if not purchase.buyer.can_search:
        raise InputError(f"{what} takes at most {MOST_OPTIONAL} sources with series_prices or min_weight. Use sweep.")


def frontier_points(spec: Cost, table: Table, settings: SolverSettings) -> list[Result]:
    rates = spec.error_cost if spec.error_cost and spec.error_cost != ErrorCost() else ErrorCost(linear=1.0)
    purchase = SharedPurchase(
        spec.replace(budget=None, input_budget=None, beat_best=False, error_cost=rates), table, settings
    )
    require_own_search(purchase, "A frontier")
    plans, decision = purchase.buyer.frontier(purchase.buyer.costs.purchase)
    points = [purchase.whole(from_plan(purchase.buyer, replace(decision, plan=plan))) for plan in plans]
    if rates is not spec.error_cost:  # That rate only ranked the purchases.
        points = [_without_error_cost(point) for point in points]
    nothing = Decision("failed", doubt=rules_conflict(spec) if decision.proof else decision.doubt)
    return points or [
        purchase.whole(from_plan(purchase.buyer, nothing)).with_(status="infeasible" if decision.proof else "failed")
    ]


def _without_error_cost(point: Result) -> Result:
    assert point.cost is not None
    specification = point.specification | {"error_cost": ErrorCost().model_dump()}
    return point.with_(cost=Costs.of(point.cost.input, 0.0), objective=point.cost.input, specification=specification)


def scenario_results(
    cases: Sequence[Case], table: Table, spread: Executor, progress: Progress, timed: bool
) -> list[Result]:
    results: list[Result] = []
    last: dict[Hashable, SharedPurchase] = {}
    order = {shape: place for place, shape in enumerate(dict.fromkeys(_shape(case, table) for case in cases))}
    ranked = sorted(range(len(cases)), key=lambda index: order[_shape(cases[index], table)])
    for spec, settings in (cases[index] for index in ranked):
        if not (is_priced(spec) and spec.shares_purchase):
            raise InputError(
                'These scenarios mix one purchase for all series with other methods or "per_series". Sweep them apart.'
            )
        with Stopwatch(settings, timed) as watch:
            try:
                require_installed(settings)
                known = None if timed else last.get(_shape((spec, settings), table))
                purchase = (
                    with_spec(known, spec, settings) if known else SharedPurchase(spec, table, settings, spread=spread)
                )
                last = {_shape((spec, settings), table): purchase}
                result = purchase.whole(solve_purchase(purchase.panel, purchase.buyer))
            except OptcombError as error:
                result = failed_result(spec, error, table)
        results.append(result.with_(seconds=watch.seconds) if timed else result)
        progress(len(results), len(cases))
    return [result for _, result in sorted(zip(ranked, results, strict=True), key=lambda pair: pair[0])]


def _shape(case: Case, table: Table) -> Hashable:
    """Which forecasts are free decides how gaps are filled."""
    return tuple(value for name, value in case[0] if name not in _OF_THE_WHOLE or table.missing == "fill")
