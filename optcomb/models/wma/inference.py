"""The moving average's standard errors, ex-ante error and Lagrangian diagnostics."""

from typing import NamedTuple, NotRequired, TypedDict

import numpy as np
import scipy

from optcomb.core.arrays import Floats, by_name
from optcomb.core.messages import Message
from optcomb.kernels.least_squares import multipliers
from optcomb.models.codes import SeriesCode
from optcomb.models.wma.windows import WindowChoice, continued, plain_averages
from optcomb.problems.weights import WeightProblem
from optcomb.results.outcome import Outcome
from optcomb.results.records import Forecast, Lagrange
from optcomb.tables.sample import excess_of
from optcomb.tables.series import Series


class Diagnostics(TypedDict):
    increments: list[float]
    active: list[str]
    multiplier_source: str
    residuals: NotRequired[dict[str, float]]


class WMADetails(Diagnostics, WindowChoice):
    lags: int
    sse: float
    s2: float
    standard_errors: dict[str, float]
    recent: NotRequired[list[float | None]]
    covariance_root: NotRequired[list[list[float]]]
    """These two carry the model on to newer values. Release 0.1.0 saved neither."""


class Predictor(NamedTuple):
    """All that a forecast and its interval need."""

    lag_weights: Floats
    variance: float
    dof: int
    root: Floats | None
    mean_leverage: float = 0.0
    """It stands in for x'Cx where the root of C is not known."""

    def ex_ante_error(self, latest: Floats) -> float:
        if self.root is None:
            return float(np.sqrt(self.variance * (1 + self.mean_leverage)))
        leverage = plain_averages(latest - latest[-1], len(latest)) @ self.root
        return float(np.sqrt(self.variance * (1 + leverage @ leverage)))


class Inference:
    """Conditional on which increments are zero. It works in the shares κⱼvⱼ, free of the series' level."""

    def __init__(self, problem: WeightProblem, actual: Floats, shares: Floats) -> None:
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

    def predictor(self) -> Predictor:
        # Only the free shares have a row that is not zero, so as many columns hold the same C.
        free = np.flatnonzero(self.root.any(axis=1))
        root = np.zeros((len(self.shares), min(len(free), self.root.shape[1])))
        if len(free):
            root[free] = np.transpose(np.linalg.qr(self.root[free].T, mode="r"))
        return Predictor(self.lag_weights, self.variance, self.dof, root)


def forecasts(
    whole: Series, fit: Predictor, horizon: int, confidence: float, threshold: float | None
) -> tuple[tuple[Forecast, ...], list[str]]:
    """From the last known value on, through any empty rows after it; and warnings."""
    series, lags = whole.head(int(whole.known[-1]) + 1), len(fit.lag_weights)
    horizon = max(horizon, len(whole.values) - len(series.values))
    values = continued(np.append(series.values, np.full(horizon, np.nan)), fit.lag_weights)[1][-horizon:].tolist()
    points = [
        Forecast(time=label, value=value) for label, value in zip(series.time.after(horizon), values, strict=True)
    ]
    latest = series.values[-lags:]
    if not np.isnan(latest).any():
        error, value = fit.ex_ante_error(latest), values[0]
        reach = float(scipy.special.stdtrit(fit.dof, (1 + confidence) / 2)) * error
        relative = error / abs(value) if value else None
        verdict = None if threshold is None else relative is not None and relative <= threshold
        points[0] = Forecast(
            time=points[0].time,
            value=value,
            std_error=error,
            lower=value - reach,
            upper=value + reach,
            relative_error=relative,
            admissible=verdict,
        )
        return tuple(points), []
    warning = Message(
        SeriesCode.GAP_IN_LAST_WINDOW,
        "The last {lags} values have a gap, filled by the model's own forecasts; so no interval.",
        lags=lags,
    )
    return tuple(points), [warning]


def lagrangian(
    outcome: Outcome, problem: WeightProblem, fit: Inference, actual: Floats, edited: bool
) -> tuple[Lagrange, Diagnostics]:
    """For SSE + λ(1 − κ'v) − μ'v. The model's level-free form has the same μ, and λ less 2y'e."""
    lags = len(fit.shares)
    names = [f"lag_{lags} >= 0", *(f"lag_{lag} >= lag_{lag + 1}" for lag in range(lags - 1, 0, -1))]
    level, reduced = (
        np.asarray(part) * problem.sse_scale for part in multipliers(problem.design[0], fit.shares, 0.0, np.inf)
    )
    dual, mu, source = outcome.solver_multiplier, reduced * fit.kappa, "closed form"
    if edited:
        mu = np.zeros(lags) if outcome.bound_multipliers is None else outcome.bound_multipliers
        source = "edited model"
    elif dual is not None:
        agrees = abs(dual - level) <= 1e-5 * (abs(level) + problem.sse_scale)
        source = "closed form, " + ("matching" if agrees else "which differs from") + " the solver's dual"
    shift = 2 * float(actual @ fit.residuals)
    multiplier = outcome.multipliers.get("sum_to_one") if edited else float(level) + shift
    others = {name: value for name, value in outcome.multipliers.items() if name != "sum_to_one"}
    lagrange = Lagrange(
        multiplier=multiplier,
        dof=fit.dof,
        bounds=by_name(names, mu),
        solver_multiplier=None if dual is None else dual + shift,
        constraints=others if multiplier is None else {"sum_to_one": multiplier, **others},
    )
    increments = fit.shares / fit.kappa
    diagnostics: Diagnostics = {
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
