"""Many scenarios of one model. Those that share a frontier are answered from it."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from optcomb.arrays import Mask
from optcomb.batch.chunks import one_or_many
from optcomb.batch.parallel import execution_from
from optcomb.dotted_keys import parse_value, with_key
from optcomb.errors import InputError, OptcombError
from optcomb.fitting.assembly import assemble, with_forecast
from optcomb.fitting.seasons import Fit
from optcomb.fitting.solve import solve_spec
from optcomb.models.base.spec import Spec
from optcomb.models.catalogue import applicable, make_spec
from optcomb.models.cost.model import Cost, ErrorCost, purchase_of, with_purchase
from optcomb.models.cost.shortfall import RULES_CONFLICT, describe_shortfall, rounded_up
from optcomb.options import ReadOptions
from optcomb.progress import Progress, silent
from optcomb.reading.dates import as_text
from optcomb.reading.files import open_grid
from optcomb.reading.grid import blank
from optcomb.reading.numbers import read_numbers, share_of_numbers
from optcomb.results import Result, ResultList
from optcomb.solvers.problem import Outcome
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.studies.frontier import Trace, in_one_search, trace
from optcomb.tables import limits
from optcomb.tables.sample import Training, future_rows, require_one_series
from optcomb.tables.table import Table
from optcomb.weighting import Weighting

if TYPE_CHECKING:
    from optcomb.studies.backtest_many import ManySweeps

Scenario = dict[str, Any]
_LABELS = ("scenario", "name")
_CHOOSE_A_POINT = {"budget", "input_budget", "beat_best", "error_cost", "combination_cost", "confidence"}
"""Keys that pick a point of the frontier without changing its shape."""
_FEWER = "Use a coarser grid, or split the study."


class Sweep(ResultList):
    """A Result per scenario, each with its `scenario`."""


def sweep(
    spec: Spec,
    table: Any,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    scenarios: Any = None,
    solver: SolverChoice = None,
    pooled: bool = False,
    progress: Progress = silent,
    **execution: Any,
) -> "Sweep | ManySweeps":
    """Solve every combination of `vary`, such as {"budget": [800, 900], "error_cost.quadratic": [1e3, 5e3]}.

    `scenarios` lists them instead (or as well): dicts, a frame, or the path of a table with a column per key.
    The key "solver" varies the solver. A scenario with no answer stays as a Result with the reason.
    Many series give a mapping from series to its sweep; `pooled`, `jobs` and the like are as in `solve_many`.
    """
    cases, settings, running = (
        all_scenarios(vary, scenarios),
        settings_from(solver),
        execution_from(**execution),
    )
    table = one_or_many(table)
    if not isinstance(table, Table):
        from optcomb.studies.backtest_many import sweep_many

        return sweep_many(spec, table, cases, settings, pooled, progress, running)
    require_one_series(table)
    return run_scenarios(spec, table, cases, settings, progress)


def all_scenarios(vary: Mapping[str, Iterable[Any]] | None, scenarios: Any) -> list[Scenario]:
    axes: dict[str, Any] = {
        key: [values] if np.isscalar(values) else values if hasattr(values, "__len__") else list(values)
        for key, values in (vary or {}).items()
    }
    rows = [{}] if scenarios is None else _listed_scenarios(scenarios)
    count = len(rows) * math.prod(len(values) for values in axes.values())
    limits.refuse_past(count, limits.SCENARIOS, "Scenarios", _FEWER)
    if not count or (scenarios is None and not axes):
        raise InputError("There is nothing to sweep. Give --vary KEY=VALUES or --scenarios FILE.")
    plain = [[value.item() if isinstance(value, np.generic) else value for value in values] for values in axes.values()]
    return [{**row, **dict(zip(axes, values, strict=True))} for row in rows for values in product(*plain)]


def _listed_scenarios(source: Any) -> list[Scenario]:
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        return [dict(row) for row in source]
    options = ReadOptions()
    grid = open_grid(source, options)
    limits.refuse_past(len(grid.rows), limits.SCENARIOS, "Scenarios", _FEWER)
    numeric = [
        name
        for name, cells in grid.columns.items()
        if name.lower() not in _LABELS and share_of_numbers(cells, options) >= 0.5
    ]
    numbers = read_numbers(grid, numeric, options)
    rows: list[Scenario] = [{} for _ in grid.rows]
    for name, cells in grid.columns.items():
        head, dot, rest = name.partition(".")
        key = head.lower() + dot + rest
        # An empty cell leaves the model's own value.
        for index in np.flatnonzero(~(np.isnan(numbers[name]) if name in numbers else blank(cells))):
            text = as_text(numbers[name][index] if name in numbers else cells.iloc[index])
            rows[index][key] = text if key in _LABELS else parse_value(key, text)
    return rows


def applied(spec: Spec, settings: SolverSettings, scenario: Scenario) -> tuple[Spec, SolverSettings]:
    values = {**spec.given(), "method": spec.method}
    if "method" in scenario:
        values = applicable(scenario["method"], values)
    for key, value in scenario.items():
        if key in ("solver", "solver.name"):
            settings = settings_from(value, settings)
        elif key.startswith("solver."):
            settings = SolverSettings(**with_key(settings.given(), key.removeprefix("solver."), value))
        elif key not in _LABELS:
            values = with_key(values, key.removeprefix("model."), value)
    if values.get("loss") != "asymmetric" and "loss" in scenario:
        values = {name: value for name, value in values.items() if name not in ("over", "under")}
    return make_spec(values), settings


def run_scenarios(
    spec: Spec,
    table: Table,
    scenarios: Sequence[Scenario],
    settings: SolverSettings,
    progress: Progress = silent,
) -> Sweep:
    cases = [applied(spec, settings, scenario) for scenario in scenarios]
    for distinct in {case[1] for case in cases}:
        require_installed(distinct)
    groups: dict[Any, list[int]] = {}
    for index, (case, its_settings) in enumerate(cases):
        shape: Any = index
        if isinstance(case, Cost):
            case.require_names_in(table.names)
            if isinstance(case.error_cost, ErrorCost) and its_settings.name != "deap":
                shape = (its_settings, *(value for name, value in case if name not in _CHOOSE_A_POINT))
        groups.setdefault(shape, []).append(index)
    results: dict[int, Result] = {}
    for members in groups.values():
        shared = _shared_frontier(*cases[members[0]], table, len(members))
        for index in members:
            case, its_settings = cases[index]
            try:
                if shared is not None and isinstance(case, Cost):
                    result = _from_frontier(case, table, *shared)
                else:
                    result = solve_spec(case, table, its_settings, repeated=True)
            except OptcombError as error:
                result = Result(method=case.method, status="failed", message=str(error), specification=case.to_data())
            results[index] = result.with_(scenario=scenarios[index])
            progress(len(results), len(cases))
    return Sweep([results[index] for index in range(len(cases))], spec)


def _shared_frontier(spec: Spec, settings: SolverSettings, table: Table, users: int) -> tuple[Training, Trace] | None:
    """The frontier, if it is likely to be quicker than solving each scenario, and turns out exact."""
    if not isinstance(spec, Cost):
        return None
    count = len(table.names)
    if users < ((3 if count <= 30 else 50) if in_one_search(spec, count, settings) else 3 * count):
        return None
    try:
        spec = spec.replace(combination_cost=0.0)
        fitted = spec.training(table)
        found = trace(spec, spec.problem(fitted.sample), settings)
    except OptcombError:
        return None  # Each scenario then reports the reason itself.
    return (fitted, found) if found.exact else None


def _from_frontier(spec: Cost, table: Table, fitted: Training, found: Trace) -> Result:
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
        outcome = replace(found.outcomes[best], objective=float(totals[best]), bound=float(totals[best]))
        if (totals[allowed] <= totals[best] + problem.tolerance(totals[best], 1e-12)).sum() > 1:
            outcome = replace(outcome, unique=False)
        result = assemble(spec, table, fitted, [Fit(outcome, problem)])
        future = future_rows(table)
        return with_forecast(result, future, None) if len(future) else result
    accurate = meet(budget=np.inf, input_budget=np.inf)
    options = {"budget": totals[meet(budget=np.inf)], "input_budget": spent[meet(input_budget=np.inf)]}
    smallest = {name: rounded_up(values.min()) for name, values in options.items() if len(values)}
    together = not smallest and bool(accurate.any())
    if together:
        smallest = {"input_budget": rounded_up(spent[accurate][0]), "budget": rounded_up(totals[accurate][0])}
    return _infeasible(spec, table, fitted, problem, found, smallest, together)


def _infeasible(
    spec: Cost,
    table: Table,
    fitted: Training,
    problem: Weighting,
    found: Trace,
    smallest: dict[str, float],
    together: bool,
) -> Result:
    given = {"budget": spec.budget, "input_budget": spec.input_budget}
    message = describe_shortfall(smallest, given, together) if smallest else RULES_CONFLICT
    outcome = Outcome("infeasible", message, solver=found.outcomes[0].solver if found.outcomes else None)
    return assemble(spec, table, fitted, [Fit(outcome, problem)]).with_(smallest_budget=smallest or None)
