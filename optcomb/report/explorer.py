"""The data behind a cost report's sliders: the exact frontier, and where the sliders start."""

from typing import Any

from optcomb.checking.tolerances import ROUNDING
from optcomb.models.catalogue import make_spec, shown_as
from optcomb.models.cost import ErrorCost, is_priced
from optcomb.results import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.studies.frontier import Frontier, frontier
from optcomb.studies.sweep import Sweep
from optcomb.weighting import LOSS_ROUNDING

SECONDS = 20.0
NO_SLIDERS = "The sliders are left out: {}."


def explorer(result: Any) -> tuple[Frontier, dict[str, Any]] | str | None:
    """The frontier and the sliders' data; or why there are none; or None if this is no cost study."""
    first = result[0] if isinstance(result, Frontier | Sweep) and len(result) else result
    if not isinstance(first, Result) or not shown_as(first).priced:
        return None
    if first._table is None:
        return NO_SLIDERS.format("they need the table, which a saved result does not hold")
    if first.details.get("edited") or "<function" in str(first.specification):
        return NO_SLIDERS.format("an edited model or a Python function need not follow the frontier")
    if first.horizon_results:
        return NO_SLIDERS.format("each horizon has a frontier of its own")
    if "based_on" in first.details:
        return NO_SLIDERS.format("a method of your own need not follow the frontier")
    spec = getattr(result, "_asked", None) or make_spec(first.specification)
    if not is_priced(spec):
        return None
    points = (
        result if isinstance(result, Frontier) else frontier(spec, first._table, SolverSettings(time_limit=SECONDS))
    )
    if any(point.status != "optimal" for point in points):
        return NO_SLIDERS.format(
            "the frontier was not proved in time (try `optcomb frontier` with a longer time limit)"
        )
    rates = spec.rates or ErrorCost()
    sample = spec.replace(error_cost=rates).training(first._table).sample
    return points, {
        "points": [
            {
                "input": p.cost.input,
                "loss": p.loss.value,
                "weights": [[name, (p.weight_by_name or {})[name]] for name in p.bought or ()],
            }
            for p in points
            if p.cost and p.loss
        ],
        "lossName": spec.measure.name,
        "bestSingle": float(spec.measure.of_each(sample).min()),
        "slack": ROUNDING,
        "lossSlack": LOSS_ROUNDING,
        "beatBest": spec.beat_best,
        "budget": spec.budget,
        "inputBudget": spec.input_budget,
        "linear": rates.linear,
        "quadratic": rates.quadratic,
    }
