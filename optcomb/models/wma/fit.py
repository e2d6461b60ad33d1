"""Fit the ordered moving average, with its Lagrangian diagnostics and ex-ante errors."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from optcomb.arrays import Floats
from optcomb.errors import InputError, counted
from optcomb.fitting.assembly import by_name
from optcomb.kernels.least_squares import multipliers
from optcomb.models.base.origins import weights_at_origins
from optcomb.models.formulas import NOT_UNIQUE
from optcomb.models.restricted import NERLS
from optcomb.models.wma import model as wma
from optcomb.proving.optimise import optimise
from optcomb.records import Forecast, InputSummary, Lagrange, LossValue
from optcomb.results import Result
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample, excess_of
from optcomb.tables.series import Series, series_of
from optcomb.tables.table import Table
from optcomb.weighting import Weighting


def fit_wma(spec: wma.WMA, table: Table, settings: SolverSettings, **state: Any) -> Result:
    whole = series_of(table)
    series = whole.head(int(whole.known[-1]) + 1)
    lags, choice = (spec.lags, {}) if spec.lags != "auto" else choose_lags(series.values, spec.max_lags)
    weighting, actual = wma.averages_problem(series.values, lags)
    held = "make_block" in state
    state.setdefault("make_block", lambda: wma.model_of(weighting, actual))
    problem = Problem(
        weighting=weighting,
        read_weights=wma.read_shares,
        put=lambda b, w, _: wma.put_shares(b, weighting, actual, w),
        **state,
    )
    outcome = optimise(problem, settings)
    result = Result(
        method=spec.method,
        status=outcome.status,
        message=outcome.message,
        solver=outcome.solver,
        notes=table.notes,
        specification=spec.to_data(),
        input=InputSummary.of(table, len(actual), -1).model_copy(update={"forecasts": ()}),
    )
    result._table = table
    if outcome.weights is None:
        return result
    if held and not problem.edited:
        wma.put_shares(problem.block, weighting, actual, outcome.weights)
    fit = _Inference(weighting, actual, outcome.weights)
    warnings = [*table.warnings, *([NOT_UNIQUE] if outcome.unique is False else [])]
    if skipped := len(series.values) - int(series.known[0]) - lags - len(actual):
        warnings.append(f"Left out {counted(skipped, 'window')} with a gap.")
    if spec.threshold is not None and spec.threshold > 1:
        warnings.append(f"threshold is a share, so {spec.threshold:g} admits errors of {spec.threshold:.0%}.")
    if problem.edited:
        warnings.append("The standard errors and the interval take no account of your changes to the model.")
    horizon = max(spec.horizon, len(whole.values) - len(series.values))
    forecast = _forecast(spec, series, fit, horizon)
    if forecast[0].std_error is None:
        warnings.append(f"The last {lags} values have a gap, filled by the model's own forecasts; so no interval.")
    lagrange, diagnostics = _lagrangian(outcome, weighting, fit, actual, problem.edited)
    details = {
        "lags": lags,
        "sse": fit.sse,
        "s2": fit.variance,
        "standard_errors": by_name(wma.lag_names(lags), fit.standard_errors),
        **diagnostics,
        **choice,
    }
    return result.with_(
        weight_by_name=by_name(wma.lag_names(lags), fit.lag_weights),
        objective=outcome.objective,
        bound=outcome.bound,
        loss=LossValue(name="rmse", value=float(np.sqrt(fit.sse / len(actual)))),
        gap=outcome.gap,
        unique=outcome.unique,
        check=outcome.check,
        lagrange=lagrange,
        forecast=forecast,
        details=details,
        warnings=tuple(warnings),
    )


def choose_lags(values: Floats, most: int) -> tuple[int, dict[str, Any]]:
    """The window with the least rolling one-step RMSE. All windows are scored on the same rows."""
    while most > 1 and len(wma.complete_windows(values, most)[1]) < max(2 * most, 4):
        most -= 1
    common = wma.complete_windows(values, most)[1]
    if len(common) < 4:
        raise InputError("Too few rows to choose the window by out-of-sample error. Give it with --set lags=N.")
    scored = common[len(common) // 2 :]
    scores = {}
    for lags in range(1, most + 1):
        errors, periods = wma.complete_windows(values, lags)
        rows = np.searchsorted(periods, scored)
        sample = Sample(tuple(wma.lag_names(lags)), errors, np.zeros(len(errors)))
        shares = weights_at_origins(NERLS(), sample, periods, np.zeros_like(rows), rows, SolverSettings())[0]
        scores[lags] = float(np.sqrt(((errors[rows] * shares).sum(axis=1) ** 2).mean()))
    best = next(lags for lags, score in scores.items() if score <= min(scores.values()) * (1 + 1e-9))
    return best, {
        "rmse_by_lags": {str(lags): score for lags, score in scores.items()},
        "validation_rows": len(scored),
    }


class _Inference:
    """Conditional on which increments are zero. It works in the shares κⱼvⱼ, free of the series' level."""

    def __init__(self, problem: Weighting, actual: Floats, shares: Floats) -> None:
        lags, errors = len(shares), problem.sample.errors
        self.shares, self.kappa = shares, np.arange(lags, 0, -1)
        self.residuals = errors @ shares + actual * excess_of(shares)
        self.sse = float(self.residuals @ self.residuals)
        free = np.flatnonzero(shares > 1e-12)
        self.dof = len(errors) - len(free) + 1
        self.variance = self.sse / self.dof
        # Moves that keep the sum: C = Z(Z'E'EZ)⁻¹Z' = root·root'.
        moves = np.eye(lags)[:, free[1:]] - np.eye(lags)[:, free[:1]]
        self.root = moves @ np.linalg.pinv(problem.sample.factor @ moves, rcond=1e-11)
        to_lags = np.tril(np.ones((lags, lags)))[::-1] / self.kappa
        self.lag_weights = to_lags @ shares
        self.standard_errors = np.sqrt(self.variance) * np.linalg.norm(to_lags @ self.root, axis=1)

    def ex_ante_error(self, latest: Floats) -> float:
        leverage = wma.plain_averages(latest - latest[-1], len(latest)) @ self.root
        return float(np.sqrt(self.variance * (1 + leverage @ leverage)))


def continued(values: Floats, lag_weights: Floats) -> tuple[Floats, Floats]:
    """One-step forecasts, and the series with each gap replaced by its forecast. `lag_weights` is newest first."""
    filled, forecasts, lags = values.copy(), np.full(len(values), np.nan), len(lag_weights)
    total = 1 + excess_of(lag_weights)
    for period in range(lags, len(values)):
        newest = filled[period - 1]
        forecasts[period] = total * newest + (filled[period - lags : period][::-1] - newest) @ lag_weights
        if np.isnan(filled[period]):
            filled[period] = forecasts[period]
    return forecasts, filled


def _forecast(spec: wma.WMA, series: Series, fit: _Inference, horizon: int) -> tuple[Forecast, ...]:
    values = continued(np.append(series.values, np.full(horizon, np.nan)), fit.lag_weights)[1][-horizon:].tolist()
    points = [
        Forecast(time=label, value=value) for label, value in zip(series.time.after(horizon), values, strict=True)
    ]
    latest = series.values[-len(fit.shares) :]
    if not np.isnan(latest).any():
        error, value = fit.ex_ante_error(latest), values[0]
        reach = float(stdtrit(fit.dof, (1 + spec.confidence) / 2)) * error
        relative = error / abs(value) if value else None
        verdict = None if spec.threshold is None else relative is not None and relative <= spec.threshold
        points[0] = Forecast(
            time=points[0].time,
            value=value,
            std_error=error,
            lower=value - reach,
            upper=value + reach,
            relative_error=relative,
            admissible=verdict,
        )
    return tuple(points)


def _lagrangian(
    outcome: Outcome, problem: Weighting, fit: _Inference, actual: Floats, edited: bool
) -> tuple[Lagrange, dict[str, Any]]:
    """For SSE + λ(1 − κ'v) − μ'v. The model's level-free form has the same μ, and λ less 2y'e."""
    lags = len(fit.shares)
    names = [f"lag_{lags} >= 0", *(f"lag_{lag} >= lag_{lag + 1}" for lag in range(lags - 1, 0, -1))]
    level, reduced = (
        np.asarray(part) * problem.sse_scale for part in multipliers(problem.design[0], fit.shares, 0.0, np.inf)
    )
    own, mu, source = outcome.solver_multiplier, reduced * fit.kappa, "closed form"
    if edited:
        mu, source = (
            np.zeros(lags) if outcome.bound_multipliers is None else outcome.bound_multipliers,
            "edited model",
        )
    elif own is not None:
        agrees = abs(own - level) <= 1e-5 * (abs(level) + problem.sse_scale)
        source = "closed form, " + ("matching" if agrees else "which differs from") + " the solver's dual"
    shift = 2 * float(actual @ fit.residuals)
    multiplier = outcome.multipliers.get("sum_to_one") if edited else float(level) + shift
    others = {name: value for name, value in outcome.multipliers.items() if name != "sum_to_one"}
    lagrange = Lagrange(
        multiplier=multiplier,
        dof=fit.dof,
        bounds=by_name(names, mu),
        solver_multiplier=None if own is None else own + shift,
        constraints=others if multiplier is None else {"sum_to_one": multiplier, **others},
    )
    increments = fit.shares / fit.kappa
    diagnostics: dict[str, Any] = {
        "increments": increments.tolist(),
        "active": [name for name, share in zip(names, fit.shares, strict=True) if share <= 1e-12],
        "multiplier_source": source,
    }
    if not edited:
        gradient = 2 * problem.sample.errors.T @ fit.residuals * fit.kappa
        diagnostics["residuals"] = {
            "stationarity": float(np.abs(gradient - level * fit.kappa - mu).max() / problem.sse_scale),
            "feasibility": float(max(abs(fit.shares.sum() - 1), -increments.min())),
            "complementarity": float(np.abs(mu * increments).max() / problem.sse_scale),
        }
    return lagrange, diagnostics
