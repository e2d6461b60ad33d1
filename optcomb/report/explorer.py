"""The data behind a cost report's sliders: the exact frontier, and where the sliders start."""

from typing import Any

from optcomb.checking.tolerances import ROUNDING
from optcomb.fitting.assembly import with_forecast
from optcomb.fitting.catalogue import make_spec, shown_as
from optcomb.fitting.shared import SharedPurchase
from optcomb.problems.weights import LOSS_ROUNDING
from optcomb.purchase.decision import decision, use_of_sources
from optcomb.purchase.model import Cost, is_priced
from optcomb.purchase.options import ErrorCost
from optcomb.purchase.summary import typical_loss
from optcomb.report.equations import equations
from optcomb.results.portfolio import Portfolio
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.studies.frontier import Frontier, frontier
from optcomb.studies.sweep import Sweep
from optcomb.tables.sample import future_rows
from optcomb.tables.table import Table

SECONDS = 20.0
NO_SLIDERS = "The sliders are left out: {}."


def explorer(result: Any) -> tuple[Frontier, dict[str, Any]] | str | None:
    """The frontier and the sliders' data; or why there are none; or None if this is no cost study."""
    result = result.portfolio if isinstance(result, Portfolio) else result
    first = result[0] if isinstance(result, Frontier | Sweep) and len(result) else result
    if not isinstance(first, Result) or not shown_as(first).priced or first.seconds is not None:
        return None
    if first._table is None:
        return NO_SLIDERS.format("they need the table, which a saved result does not hold")
    if first.details.get("edited") or "<function" in str(first.specification):
        return NO_SLIDERS.format("an edited model or a Python function need not follow the frontier")
    if first.horizon_results and first.cost is None:
        return NO_SLIDERS.format("each horizon has a frontier of its own")
    if "based_on" in first.details:
        return NO_SLIDERS.format("a method of your own need not follow the frontier")
    spec = getattr(result, "_asked", None) or make_spec(first.specification)
    if not is_priced(spec):
        return None
    if spec.shares_purchase and spec.series_prices:
        return NO_SLIDERS.format("with series_prices, each series' choice moves with the budget. Use sweep")
    points = (
        result if isinstance(result, Frontier) else frontier(spec, first._table, SolverSettings(time_limit=SECONDS))
    )
    if any(point.status != "optimal" for point in points):
        return NO_SLIDERS.format(
            "the frontier was not proved in time (try `optcomb frontier` with a longer time limit)"
        )
    rates = spec.rates or ErrorCost()
    best, scale, whole = (
        _best_single(spec.replace(error_cost=rates), first._table),
        spec.price_periods or 1.0,
        points[0].details,
    )
    # Many series' frontier is one of money, which keeps its order only if all of that grows alike.
    fixed = (
        ("linear", "quadratic") if rates.linear and rates.quadratic else ("linear" if rates.quadratic else "quadratic",)
    )
    points = Frontier([_with_forecast(point, spec.table_for(first._table)) for point in points])
    own = (place for place, point in enumerate(points) if first.solved and point.bought == first.bought)
    return points, {
        "points": list(map(_point, points)),
        "decides": first is result,
        "isFrontier": isinstance(result, Frontier),
        "own": next(own, None),
        "keepsOwn": "paid" in first.details,  # One series' interval comes from a second purchase, at the same rates.
        "warnings": points[0].warnings,
        "model": equations(spec.to_data(), without=("budget", "input_budget", "error_cost", "beat_best")),
        "lossName": spec.measure.name,
        "bestSingle": best,
        "scale": scale * whole.get("series_value", 1.0),
        "fixed": fixed if whole.get("series_count", 1) > 1 else (),
        "slack": ROUNDING,
        "lossSlack": LOSS_ROUNDING,
        "beatBest": spec.beat_best,
        "budget": spec.budget,
        "inputBudget": spec.input_budget,
        "linear": rates.linear,
        "quadratic": rates.quadratic,
    }


def _point(point: Result) -> dict[str, Any]:
    assert point.cost is not None and point.loss is not None
    said = {"decision": decision(point), "use": " ".join(use_of_sources(point))}
    return {"input": point.cost.input, "loss": point.loss.value, **said}


def _with_forecast(point: Result, table: Table) -> Result:
    if "paid" in point.details or point.horizon_results or not len(future := future_rows(table)):
        return point
    return with_forecast(point, future, None).with_(warnings=point.warnings)


def _best_single(spec: Cost, table: Table) -> float | None:
    if not spec.shares_purchase:
        return float(spec.measure.of_each(spec.training(spec.table_for(table)).sample).min())
    buyer = SharedPurchase(
        spec if spec.rates != ErrorCost() else spec.replace(error_cost={"linear": 1}), table, SolverSettings()
    ).buyer
    return typical_loss(buyer, buyer.best_single)
