"""From fitted weights to a Result."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from optcomb.core.arrays import Floats, Mask, by_name
from optcomb.core.errors import listed
from optcomb.fitting.bias import bias_warning, clear_bias
from optcomb.fitting.scores import scored_on
from optcomb.fitting.seasons import season_rows, seasons_of
from optcomb.models.base.combination import Combination
from optcomb.results.fits import NOT_UNIQUE, Fit
from optcomb.results.records import Check, Forecast, InputSummary, LossValue, SolverUsed
from optcomb.results.result import Result
from optcomb.solvers.verify.proof import BY_BOUND
from optcomb.tables.origins import Origins
from optcomb.tables.quantiles import interval, level_name
from optcomb.tables.sample import Training, few_rows_warning, future_start
from optcomb.tables.table import Table

Item = TypeVar("Item")
_HUGE_WEIGHT = 20
CANCELLING = (
    "Huge weights of both signs cancel each other, as when a forecast is nearly a copy or a mix of others in the rows "
    "that count. The combination will be far off if they part. Drop one of those forecasts, or use nerls."
)
_WORST_FIRST = ("infeasible", "failed", "feasible", "formula", "optimal")


def worst_of(items: Iterable[Item], status: Callable[[Item], str]) -> Item:
    return min(items, key=lambda item: _WORST_FIRST.index(status(item)))


def cancel_out(weights: Floats) -> Any:
    """Whether those of each sign add up to a huge amount, along the last axis."""
    return np.minimum(weights.clip(min=0).sum(axis=-1), -weights.clip(max=0).sum(axis=-1)) > _HUGE_WEIGHT


def duplicate_warnings(names: Sequence[str], groups: Sequence[Sequence[int]], weights: Floats | None) -> list[str]:
    warnings = []
    for group in groups:
        text = f"Forecasts {listed(repr(names[column]) for column in group)} are identical (duplicate columns)"
        shared = weights is not None and weights[group[0]] != 0 and np.allclose(weights[list(group)], weights[group[0]])
        warnings.append(text + ("; their weight is split equally." if shared else "."))
    return warnings


def assemble(
    spec: Combination,
    table: Table,
    fitted: Training,
    fits: Sequence[Fit],
    warnings: Sequence[str] = (),
) -> Result:
    """`fits` has one entry per season."""
    sample, names = fitted.sample, fitted.sample.names
    if spec.debias:
        groups = season_rows(spec, table, fitted.rows, len(names))[0]
        fits = [spec.debiased(fit, sample.take(rows)) for fit, rows in zip(fits, groups, strict=True)]
    worst = worst_of(fits, lambda fit: fit.outcome.status).outcome
    fields: dict[str, Any] = {
        "method": spec.method,
        "status": worst.status,
        "message": worst.message,
        "solver": worst.solver or (SolverUsed.built_in() if worst.status == "formula" else None),
        "bound": worst.bound if len(fits) == 1 else None,
        "notes": table.notes,
        "specification": spec.to_data(),
        "input": InputSummary.of(table, sample.rows, future_start(table) - 1),
    }
    said = [*table.warnings, *fitted.warnings, *warnings]
    said += table.order_warnings if spec.needs_order else ()
    said += [few_rows_warning(sample.rows, len(names))] if sample.rows < len(names) and not spec.uses_present else []
    if worst.weights is not None:
        weights = np.array([fit.outcome.weights for fit in fits])
        intercepts = np.array([fit.outcome.intercept for fit in fits])
        fields |= _seasonal(spec, table, fits, names) if spec.seasons else _single(spec, fits[0])
        fields["intercept"] = float(intercepts.mean())
        if spec.row_rule is None:
            fields["weights"] = by_name(names, weights.mean(axis=0))
        if spec.seasons:
            seasons = seasons_of(spec, table, fitted.rows)
            errors = spec.combiner(weights, intercepts).apply(sample.forecasts, seasons)[0] - sample.actual
        else:
            errors = fits[0].record.errors if fits[0].record else spec.errors_of(sample, weights[0], intercepts[0])
        if "loss" not in fields and not spec.measure.of_quantiles:
            fields["loss"] = LossValue(name=spec.measure.name, value=spec.measure.of(errors, sample))
        if spec.warns_of_bias and not (table.levels or "edited" in fits[0].details):
            said += [bias_warning(float(mean))] if (mean := clear_bias(errors, sample.actual)) else []
        fields["notes"] = (*table.notes, *spec.measure.notes_on(sample))
        said += duplicate_warnings(names, sample.duplicates, None if spec.row_rule else weights.mean(axis=0))
        said += [CANCELLING] if cancel_out(weights).any() else []
        labels = fields.get("season_names") or [None]
        for label, fit in zip(labels, fits, strict=True):
            concerns = [*fit.warnings, *([NOT_UNIQUE] if fit.outcome.unique is False else [])]
            said += concerns if label is None else [f"{label}: {text}" for text in concerns]
    fields["details"] = fields.get("details", {}) | spec.lineage()
    result = Result(**fields, warnings=tuple(said))
    result._table = table
    if table.levels and worst.weights is not None and not spec.learns_in_order:
        return scored_on(result, spec, table.take(fitted.rows), keep_loss="loss" in fields)
    return result


def _single(spec: Combination, fit: Fit) -> dict[str, Any]:
    outcome = fit.outcome
    shared = {"objective": outcome.objective, "gap": outcome.gap, "unique": outcome.unique, "check": outcome.check}
    return {**shared, "details": fit.details, **spec.result_fields(fit)}


def _seasonal(spec: Combination, table: Table, fits: Sequence[Fit], names: Sequence[str]) -> dict[str, Any]:
    outcomes = [fit.outcome for fit in fits]
    flags = {outcome.unique for outcome in outcomes}
    fields: dict[str, Any] = {
        "seasonal_weights": tuple(by_name(names, o.weights) for o in outcomes if o.weights is not None),
        "season_names": tuple(table.time.calendar.season_names(len(fits))),
        "unique": False if False in flags else None if None in flags else True,
        "details": {"seasons": [fit.details for fit in fits]} if any(fit.details for fit in fits) else {},
    }
    if any(outcome.intercept for outcome in outcomes):
        fields["seasonal_intercepts"] = tuple(outcome.intercept for outcome in outcomes)
    return fields | {"check": worst_check([outcome.check for outcome in outcomes])}


def worst_check(found: Sequence[Check | None]) -> Check | None:
    """Over several fits."""
    if not (checks := [check for check in found if check is not None]):
        return None
    proofs = [check.proof for check in checks]
    return Check(
        feasibility=max(check.feasibility for check in checks),
        optimality=max((check.optimality for check in checks if check.optimality is not None), default=None),
        proof=None if None in proofs else BY_BOUND if BY_BOUND in proofs else proofs[0],
    )


def forecast_points(
    labels: Sequence[str],
    values: Floats,
    lacking: Mask,
    names: Sequence[str],
    spread: Floats | None,
    origins: Origins | None = None,
) -> tuple[Forecast, ...]:
    points = []
    for row, (label, value, absent) in enumerate(zip(labels, values.tolist(), lacking, strict=True)):
        fields: dict[str, Any] = {"value": None if np.isnan(value) else value}
        if origins is not None:
            fields |= {"origin": origins.time.label(row), "horizon": int(origins.horizons[row])}
        if spread is not None and not np.isnan(value):
            fields |= {
                "std_error": float(spread[0]),
                "lower": value - float(spread[1]),
                "upper": value + float(spread[1]),
            }
        points.append(
            Forecast(time=label, missing=tuple(names[column] for column in np.flatnonzero(absent).tolist()), **fields)
        )
    return tuple(points)


def with_forecast(result: Result, future: Table, spread: Floats | str | None) -> Result:
    """Add the combined forecast for these rows. `spread` is from `spread_of`, or a warning in its place."""
    values, lacking, warnings = result._combine(future, same_calendar=True)
    points = forecast_points(
        future.time.labels(),
        values,
        lacking,
        result.input.forecasts,
        None if isinstance(spread, str) else spread,
        future.origins,
    )
    if future.levels:
        points, spread = _with_quantiles(result, future, points)
    said = (*result.warnings, *warnings, *([spread] if isinstance(spread, str) else []))
    reach = None if spread is None or isinstance(spread, str) else float(spread[1])
    return result.with_(forecast=points, warnings=said, half_width=reach)


def _with_quantiles(
    result: Result, future: Table, points: Sequence[Forecast]
) -> tuple[tuple[Forecast, ...], str | None]:
    """The interval is then the quantiles' own; or a warning stands in its place."""
    quantiles, levels = result._quantiles(future, same_calendar=True), future.levels
    bounds = interval(quantiles, levels, confidence := result.specification["confidence"])
    found = list(points)
    for row in np.flatnonzero(~np.isnan(quantiles[:, 0])).tolist():
        fields: dict[str, Any] = {"quantiles": dict(zip(map(level_name, levels), quantiles[row].tolist(), strict=True))}
        fields |= {"lower": float(bounds[0][row]), "upper": float(bounds[1][row])} if bounds else {}
        found[row] = found[row].model_copy(update=fields)
    lacking = f"No {confidence:.0%} interval, as the quantiles do not reach so far. Use them, or lower `confidence`."
    return tuple(found), None if bounds else lacking
