"""From fitted weights to a Result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.arrays import Floats, Mask
from optcomb.errors import listed
from optcomb.fitting.seasons import Fit, combiner_of, seasons_of
from optcomb.models.base.spec import Combination
from optcomb.models.formulas import NOT_UNIQUE, RowRule
from optcomb.records import Check, Costs, Forecast, InputSummary, Lagrange, LossValue, SolverUsed
from optcomb.results import Result
from optcomb.solvers.problem import Outcome
from optcomb.tables.sample import Training, future_start
from optcomb.tables.table import Table
from optcomb.weighting import Weighting

_WORST_FIRST = ("infeasible", "failed", "feasible", "formula", "optimal")


def by_name(names: Sequence[str], values: Floats) -> dict[str, float]:
    return dict(zip(names, (values + 0.0).tolist(), strict=True))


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
    block: Any = None,
) -> Result:
    """`fits` has one entry per season. `block` is an edited model, whose own prices then count."""
    sample, names = fitted.sample, fitted.sample.names
    worst = min(fits, key=lambda fit: _WORST_FIRST.index(fit.outcome.status)).outcome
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
    if worst.weights is not None:
        weights = np.array([fit.outcome.weights for fit in fits])
        intercepts = np.array([fit.outcome.intercept for fit in fits])
        fields |= _seasonal(spec, table, fits, names) if spec.seasons else _single(fits[0], block)
        if not isinstance(spec, RowRule):
            fields |= {"weights": by_name(names, weights.mean(axis=0)), "intercept": float(intercepts.mean())}
        if "loss" not in fields:
            if len(fits) == 1 and not isinstance(spec, RowRule) and not spec.needs_actuals:
                errors = sample.combined_errors(weights[0]) + intercepts[0]
            else:
                combined = combiner_of(spec, weights, intercepts).apply(
                    sample.forecasts, seasons_of(spec, table, fitted.rows)
                )
                errors = combined[0] - sample.actual
            fields["loss"] = LossValue(name=spec.measure.name, value=float(spec.measure(errors, sample.actual)))
        said += duplicate_warnings(
            names, sample.duplicates, None if isinstance(spec, RowRule) else weights.mean(axis=0)
        )
        labels = fields.get("season_names") or [None]
        for label, fit in zip(labels, fits, strict=True):
            concerns = [*fit.warnings, *([NOT_UNIQUE] if fit.outcome.unique is False else [])]
            said += concerns if label is None else [f"{label}: {text}" for text in concerns]
    result = Result(**fields, warnings=tuple(said))
    result._table = table
    return result


def _single(fit: Fit, block: Any) -> dict[str, Any]:
    outcome, weighting = fit.outcome, fit.weighting
    fields: dict[str, Any] = {
        "objective": outcome.objective,
        "gap": outcome.gap,
        "unique": outcome.unique,
        "check": outcome.check,
        "details": fit.details,
    }
    if weighting is None or outcome.weights is None:
        return fields
    if outcome.multipliers:
        fields["lagrange"] = lagrange_of(outcome, weighting)
    if weighting.purchase is not None:
        fields |= _purchase(weighting, outcome.weights, block)
    if block is not None:
        fields["binding"] = _binding_in_model(block)
    elif outcome.objective is not None and not weighting.regression:
        fields["binding"] = _binding(weighting, outcome.weights)
    return fields


def lagrange_of(outcome: Outcome, weighting: Weighting) -> Lagrange:
    assert outcome.weights is not None
    free = int(((outcome.weights > weighting.lower) & (outcome.weights < weighting.upper)).sum())
    bounds = outcome.bound_multipliers
    return Lagrange(
        multiplier=outcome.sum_multiplier,
        dof=max(weighting.sample.rows - max(free - 1, 0), 0) if weighting.loss.squared else None,
        bounds={} if bounds is None else by_name(weighting.sample.names, bounds),
        constraints=outcome.multipliers,
        solver_multiplier=outcome.solver_multiplier,
    )


def _purchase(weighting: Weighting, weights: Floats, block: Any) -> dict[str, Any]:
    purchase, names = weighting.purchase, weighting.sample.names
    assert purchase is not None
    loss, bought = weighting.loss_of(weights), purchase.bought(weights)
    spent, error = purchase.input_cost(bought), purchase.error_cost(loss)
    if block is not None:
        bought = np.array([variable.value > 0.5 for variable in block.use.values()])
        if hasattr(block, "scaled_loss"):  # Only an upper bound on the loss, unless the objective presses on it.
            block.scaled_loss.set_value(loss / weighting.loss_scale)
        spent, error = float(pyo.value(block.input_cost)), float(pyo.value(block.error_cost))
    return {
        "loss": LossValue(name=weighting.loss.name, value=loss),
        "cost": Costs(total=spent + error, input=spent, error=error),
        "bought": tuple(name for name, flag in zip(names, bought, strict=True) if flag),
    }


def _binding(weighting: Weighting, weights: Floats) -> tuple[str, ...]:
    """The user's limits that hold with no slack."""

    def named(label: str, mask: Mask) -> list[str]:
        return [f"{label}[{weighting.sample.names[column]}]" for column in np.flatnonzero(mask)]

    def meets(value: Any, limit: Any) -> Any:
        return np.isfinite(limit) & (np.abs(value - limit) <= 1e-9 * np.abs(limit))

    at_bound = (meets(weights, weighting.lower) & (weighting.lower != 0)) | (
        meets(weights, weighting.upper) & (weighting.upper != 1)
    )
    binding, purchase = named("bounds", at_bound), weighting.purchase
    if purchase is not None:
        bought, loss = purchase.bought(weights), weighting.loss_of(weights)
        spent = purchase.input_cost(bought)
        limits = {
            "budget": (spent + purchase.error_cost(loss), purchase.budget),
            "input_budget": (spent, purchase.input_budget),
            "beat_best": (loss, purchase.max_loss),
            "max_forecasts": (
                bought.sum(),
                purchase.max_forecasts if purchase.max_forecasts < len(bought) else np.inf,
            ),
        }
        binding += [name for name, pair in limits.items() if meets(*pair)]
        binding += named("min_weight", (weights > 0) & meets(weights, purchase.min_weight))
    return tuple(binding)


def _binding_in_model(block: Any) -> tuple[str, ...]:
    internal = ("define_", "weight_needs_use", "use_needs_bundle")
    binding = []
    for constraint in block.model().component_data_objects(pyo.Constraint, active=True):
        if not constraint.equality and not (
            constraint.parent_block() is block and constraint.local_name.startswith(internal)
        ):
            value = pyo.value(constraint.body)
            limits = [limit for limit in (constraint.lb, constraint.ub) if limit is not None]
            if any(abs(value - limit) <= 1e-6 * (abs(limit) or 1.0) for limit in limits):
                binding.append(constraint.name)
    return tuple(binding)


def _seasonal(spec: Combination, table: Table, fits: Sequence[Fit], names: Sequence[str]) -> dict[str, Any]:
    outcomes = [fit.outcome for fit in fits]
    checks = [outcome.check for outcome in outcomes if outcome.check is not None]
    flags = {outcome.unique for outcome in outcomes}
    fields: dict[str, Any] = {
        "seasonal_weights": tuple(by_name(names, o.weights) for o in outcomes if o.weights is not None),
        "season_names": tuple(table.time.calendar.season_names(len(fits))),
        "unique": False if False in flags else None if None in flags else True,
        "details": {"seasons": [fit.details for fit in fits]} if any(fit.details for fit in fits) else {},
    }
    if any(outcome.intercept for outcome in outcomes):
        fields["seasonal_intercepts"] = tuple(outcome.intercept for outcome in outcomes)
    if checks:
        fields["check"] = Check(
            feasibility=max(check.feasibility for check in checks),
            optimality=max((check.optimality for check in checks if check.optimality is not None), default=None),
            proof=checks[0].proof if all(check.proof for check in checks) else None,
        )
    return fields


def forecast_points(
    labels: Sequence[str], values: Floats, lacking: Mask, names: Sequence[str], spread: Floats | None
) -> tuple[Forecast, ...]:
    points = []
    for label, value, absent in zip(labels, values.tolist(), lacking, strict=True):
        fields: dict[str, Any] = {"value": None if np.isnan(value) else value}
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
    )
    said = (*result.warnings, *warnings, *([spread] if isinstance(spread, str) else []))
    reach = None if spread is None or isinstance(spread, str) else float(spread[1])
    return result.with_(forecast=points, warnings=said, half_width=reach)
