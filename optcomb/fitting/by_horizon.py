"""A fit of its own for each horizon, gathered into one Result."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from optcomb.core.arrays import by_name
from optcomb.core.errors import InputError, listed
from optcomb.fitting.assembly import forecast_points, worst_check, worst_of
from optcomb.fitting.scores import scored_on
from optcomb.models.base.combination import Combination
from optcomb.results.records import InputSummary, LossValue
from optcomb.results.result import Result
from optcomb.tables.sample import Training, future_start
from optcomb.tables.table import Table

_PURCHASES = "Each horizon is a purchase of its own: the prices and budgets count once for each."


def fit_by_horizon(
    spec: Combination, table: Table, fitted: Training, future: Table, fit: Callable[[Combination, Table, Table], Result]
) -> Result:
    """`fit` takes the plain method, one horizon's rows, and its future rows."""
    assert table.origins is not None and future.origins is not None
    plain, quiet = spec.replace(by_horizon=False), replace(table, notes=(), warnings=())
    found: dict[int, Result] = {}
    said: dict[str, list[int]] = {}
    for horizon in np.union1d(table.origins.horizons, future.origins.horizons).tolist():
        own = quiet.take(table.origins.horizons == horizon)
        try:
            found[horizon] = fit(plain, own, future.take(future.origins.horizons == horizon))
            warnings = found[horizon].warnings
        except InputError as error:
            warnings = (f"No weights. {'It has no actuals yet.' if np.isnan(own.actual).all() else error}",)
        for text in warnings:
            said.setdefault(text, []).append(horizon)
    concerns = [f"Horizon {listed(horizons)}: {text}" for text, horizons in said.items()]
    if not found:
        raise InputError(concerns[0])
    result = gathered(spec, table, future, found, concerns)
    if not result.solved:
        return result
    result = scored_on(result, spec, table.take(fitted.rows))
    return result.with_(loss=loss_as_made(spec, found.values()) or result.loss)


def loss_as_made(spec: Combination, results: Iterable[Result]) -> LossValue | None:
    """Over all horizons, if the method keeps a record of its errors."""
    if not spec.learns_in_order:
        return None
    if spec.measure.needs_sample:
        scored = [(one.loss.value, one.input.rows) for one in results if one.loss and one.loss.value is not None]
        mean = sum(value * rows for value, rows in scored) / sum(rows for _, rows in scored) if scored else None
        return LossValue(name=spec.measure.name, value=mean)
    records = [spec.record_in(result) for result in results]
    errors = np.concatenate([spec._after_debias(own.errors, own.when) for own in records])
    return LossValue(
        name=spec.measure.name, value=float(spec.measure(errors, np.concatenate([own.actual for own in records])))
    )


def gathered(spec: Combination, table: Table, future: Table, found: dict[int, Result], concerns: list[str]) -> Result:
    """The horizons' results as one, but for its loss."""
    worst = worst_of(found, lambda horizon: found[horizon].status)
    result = Result(
        method=spec.method,
        status=found[worst].status,
        message=found[worst].message and f"Horizon {worst}: {found[worst].message}",
        solver=found[worst].solver,
        horizon_results={h: one.with_(forecast=(), warnings=()) for h, one in found.items()},
        check=worst_check([one.check for one in found.values()]),
        details=spec.lineage(),
        warnings=(*table.warnings, *concerns, *([_PURCHASES] if spec.priced and len(found) > 1 else [])),
        notes=table.notes,
        specification=spec.to_data(),
        input=InputSummary.of(table, sum(one.input.rows for one in found.values()), future_start(table) - 1),
    )
    result._table = table
    return _with_answers(result, spec, future, found) if result.solved else result


def _with_answers(result: Result, spec: Combination, future: Table, found: dict[int, Result]) -> Result:
    every = tuple(dict.fromkeys(name for one in found.values() for name in one.input.forecasts))
    if spec.row_rule is None:
        weights = pd.DataFrame([one.weight_by_name for one in found.values()]).fillna(0.0)
        weights = weights[names := [name for name in every if name in weights]]
        result = result.with_(
            horizon_weights={h: by_name(names, row) for h, row in zip(found, weights.to_numpy(), strict=True)},
            weight_by_name=by_name(names, weights.mean().to_numpy()),
            intercept=float(np.mean([one.intercept for one in found.values()])),
        )
    if spec.priced:
        bought = {name for one in found.values() for name in one.bought or ()}
        result = result.with_(bought=tuple(name for name in every if name in bought))
    assert future.origins is not None
    points = {horizon: iter(one.forecast) for horizon, one in found.items()}
    nothing = np.full(len(future), np.nan), np.zeros((len(future), 0), dtype=bool)
    empty = zip(
        future.origins.horizons.tolist(),
        forecast_points(future.time.labels(), *nothing, (), None, future.origins),
        strict=True,
    )
    return result.with_(forecast=tuple(next(points[h]) if h in points else point for h, point in empty))
