"""Fit Holt-Winters: the grid, the continuous search, the filled series and simulated intervals."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
import scipy
from scipy.optimize import minimize

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.models.holt_winters.model import CONSTANTS, HoltWinters
from optcomb.models.holt_winters.recursion import Smoother, State
from optcomb.proving.optimise import optimise
from optcomb.records import Forecast, InputSummary, LossValue, SolverUsed
from optcomb.results import Result
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.series import Series, series_of
from optcomb.tables.table import Table

_STARTS = 4
_PATHS = 4000
_RANKED = 1000
"""Rows of the ranked grid that a result keeps."""


def fit_holt_winters(
    spec: HoltWinters,
    table: Table,
    settings: SolverSettings,
    block: Any = None,
    own_objective: bool = True,
    edited: bool = False,
) -> Result:
    series = series_of(table)
    smoother = spec.smoother(series)
    grid, losses = spec.ranked_grid(smoother)
    if block is None:
        outcome = best_constants(spec, smoother, grid, losses, settings)
    else:
        outcome = _solve_block(lambda: block, settings, own_objective=own_objective, edited=edited)
    rows = int((~np.isnan(smoother.observed)).sum())
    result = Result(
        method=spec.method,
        status=outcome.status,
        message=outcome.message,
        solver=outcome.solver,
        objective=outcome.objective,
        bound=outcome.bound,
        gap=outcome.gap,
        check=outcome.check,
        notes=table.notes + (() if spec.period else (f"Took period {smoother.period} from the calendar.",)),
        specification=spec.to_data(),
        input=InputSummary.of(table, rows, -1).model_copy(update={"forecasts": ()}),
    )
    if outcome.weights is None:
        return result
    fields = _describe(spec, series, smoother, outcome.weights, settings.seed)
    if len(grid) > 1:
        columns = dict(zip(CONSTANTS, grid[:_RANKED].T.tolist(), strict=True))
        fields["details"] |= {
            "grid_size": len(grid),
            "ranking": columns | {"loss": losses[:_RANKED].tolist()},
        }
    warnings = list(table.warnings)
    if rows < smoother.period and len(grid) > 1:
        warnings.append(f"Only {rows} values follow the first cycle, too few to estimate gamma; treat it as arbitrary.")
    return result.with_(**fields, warnings=tuple(warnings))


def best_constants(
    spec: HoltWinters, smoother: Smoother, grid: Floats, losses: Floats, settings: SolverSettings
) -> Outcome:
    """An outcome whose `weights` are α, β and γ."""
    if not np.isfinite(losses[0]):
        raise InputError('The recursion diverges for these constants. Try others, or seasonal = "additive".')
    if None not in spec.fixed:
        return Outcome("formula", weights=grid[0], solver=SolverUsed.built_in())
    if spec.search == "grid":
        message = f"The best of {len(grid):,} grid points; values between them were not tried."
        solver = SolverUsed.built_in("grid")
        return Outcome("feasible", message, grid[0], solver=solver)
    deadline = time.monotonic() + settings.time_limit
    starts = _spread_starts(grid, losses)
    if settings.name == "auto":
        local = Outcome(
            "feasible",
            "A local optimum, reached from the best grid points; not proved global.",
            solver=SolverUsed(name="scipy", version=scipy.__version__),
        )
        outcomes = [replace(local, weights=_descend(spec, smoother, start, deadline)) for start in starts]
    else:
        outcomes = []
        for start in starts:
            left = settings.replace(time_limit=max(deadline - time.monotonic(), 1e-3))
            outcomes.append(_solve_block(partial(spec.model_of, smoother, start), left))
            if time.monotonic() > deadline or outcomes[-1].status == "optimal":
                break
    found = [(smoother.losses(o.weights[None], spec.measure)[0], o) for o in outcomes if o.weights is not None]
    loss, best = min(found, key=lambda pair: pair[0], default=(np.inf, outcomes[0]))
    if loss > losses[0] * (1 + 1e-12):
        return Outcome(
            "feasible",
            f"The best grid point; the search found no better. {best.message}",
            grid[0],
            solver=best.solver,
        )
    if time.monotonic() > deadline and best.status != "optimal":
        return replace(best, message="The time limit ended the search; this is the best point it had reached.")
    return best


def _spread_starts(grid: Floats, losses: Floats) -> list[Floats]:
    """The best grid points that are not neighbours, since neighbours lead to the same optimum."""
    starts: list[Floats] = []
    for point in grid[np.isfinite(losses)][: max(len(grid) // 4, 1)]:
        if all(np.abs(point - start).max() > 0.25 for start in starts):
            starts.append(point)
        if len(starts) == _STARTS:
            break
    return starts


def _solve_block(make_block: Callable[[], Any], settings: SolverSettings, **state: Any) -> Outcome:
    def constants(solved: Any) -> Floats:
        return np.asarray(np.clip([pyo.value(solved.component(name)) for name in CONSTANTS], 0.0, 1.0))

    return optimise(Problem(make_block, read_weights=constants, **state), settings)


def _descend(spec: HoltWinters, smoother: Smoother, start: Floats, deadline: float) -> Floats:
    free = np.array([value is None for value in spec.fixed])
    reference = float(smoother.losses(start[None], spec.measure)[0]) or 1.0
    best = {"value": 1.0, "point": start}

    def relative_loss(values: Floats) -> float:
        if time.monotonic() > deadline:
            raise TimeoutError
        point = start.copy()
        point[free] = values
        value = min(float(smoother.losses(point[None], spec.measure)[0]) / reference, 1e6)
        if value < best["value"]:  # type: ignore[operator]
            best.update(value=value, point=point)
        return value

    bounds = [(0.0, 1.0)] * int(free.sum())
    try:
        minimize(
            relative_loss,
            start[free],
            method="L-BFGS-B",
            jac="3-point",
            bounds=bounds,
            options={"ftol": 1e-14, "gtol": 1e-9, "maxfun": 1500},
        )
        if not spec.measure.squared:  # Absolute errors have kinks, at which a gradient method stops early.
            tolerances = {"xatol": 1e-7, "fatol": 1e-11, "maxfev": 600}
            minimize(
                relative_loss,
                np.asarray(best["point"])[free],
                method="Nelder-Mead",
                bounds=bounds,
                options=tolerances,
            )
    except TimeoutError:
        pass
    return np.asarray(best["point"])


def _describe(spec: HoltWinters, series: Series, smoother: Smoother, constants: Floats, seed: int) -> dict[str, Any]:
    history: list[Any] = []
    alpha, beta, gamma = constants.tolist()
    steps, final = smoother.run(alpha, beta, gamma, history)
    fitted, known = np.array(steps), ~np.isnan(smoother.observed)
    errors = (fitted - smoother.observed)[known]
    gaps = np.isnan(series.values)
    values = np.where(gaps, np.concatenate([smoother.before_fitting(), fitted]), series.values)
    labels, unfitted = series.time.labels(), [None] * (len(values) - len(fitted))
    states = {
        name: unfitted + list(column)
        for name, column in zip(("level", "trend", "season"), zip(*history, strict=True), strict=True)
    }
    kinds = np.where(gaps, "interpolated", "observed").tolist()
    deviation = float(np.sqrt(np.mean((errors / fitted[known] if smoother.multiplicative else errors) ** 2)))
    return {
        "parameters": dict(zip(CONSTANTS, constants.tolist(), strict=True)),
        "loss": LossValue(name=spec.loss, value=float(spec.measure(errors, smoother.observed[known]))),
        "filled": {labels[index]: float(values[index]) for index in np.flatnonzero(gaps)},
        "forecast": _forecast(spec, series, smoother, constants, final, deviation, seed),
        "details": {
            "period": smoother.period,
            "sse": float(errors @ errors),
            "start": vars(smoother.start),
            "final": vars(final),
            "series": {
                "time": labels,
                "value": values.tolist(),
                "kind": kinds,
                "fitted": unfitted + steps,
                **states,
            },
        },
    }


def _forecast(
    spec: HoltWinters,
    series: Series,
    smoother: Smoother,
    constants: Floats,
    final: State,
    deviation: float,
    seed: int,
) -> tuple[Forecast, ...]:
    horizon = spec.horizon or smoother.period
    # Gaps at the end add to the uncertainty, so the paths start from the last known value.
    trailing = len(series.values) - 1 - int(series.known[-1])
    turn = -trailing % smoother.period
    last = State(final.level - trailing * final.trend, final.trend, final.seasons[turn:] + final.seasons[:turn])
    paths = np.sort(smoother.simulate(constants, last, deviation, trailing + horizon, _PATHS, seed)[trailing:], axis=1)
    tail = min(int(_PATHS * (1 - spec.confidence) / 2), _PATHS // 2 - 1)
    columns = (
        smoother.project(final, np.arange(1, horizon + 1)),
        paths.std(axis=1),
        paths[:, tail],
        paths[:, -1 - tail],
    )
    return tuple(
        Forecast(time=label, value=value, std_error=error, lower=lower, upper=upper)
        for label, (value, error, lower, upper) in zip(
            series.time.after(horizon), np.array(columns).T.tolist(), strict=True
        )
    )
