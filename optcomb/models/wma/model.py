"""The moving average's options, its model and its fit."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from optcomb.core.arrays import Floats, by_name
from optcomb.core.errors import InputError, counted
from optcomb.core.messages import Message
from optcomb.core.options import Amount, Count
from optcomb.kernels.least_squares import simplex_weights
from optcomb.models.base.estimator import Context
from optcomb.models.base.modelled import user_values
from optcomb.models.base.series_method import SeriesEstimator, SeriesMethod
from optcomb.models.base.spec import Confidence, Horizon
from optcomb.models.codes import SeriesCode
from optcomb.models.wma.applying import applied
from optcomb.models.wma.inference import Inference, WMADetails, forecasts, lagrangian
from optcomb.models.wma.windows import (
    WindowChoice,
    averages_problem,
    choose_lags,
    continued,
    lag_names,
    lagged_values,
    recent_values,
)
from optcomb.problems import terms
from optcomb.problems.data import Data
from optcomb.problems.provenance import UserModel
from optcomb.problems.standard_form.expressions import dot, put
from optcomb.problems.weights import WeightProblem
from optcomb.results.fit_warnings import NOT_UNIQUE
from optcomb.results.outcome import Outcome
from optcomb.results.records import LossValue
from optcomb.results.result import Result
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.run import optimise
from optcomb.tables.sample import excess_of
from optcomb.tables.series import Series, series_of, series_warnings
from optcomb.tables.table import Table


class WMA(SeriesMethod):
    """ŷₜ = Σ aⱼ y_{t−k+j−1} with Σa = 1 and 0 ≤ a₁ ≤ … ≤ a_k: newer values weigh no less.

    In the increments v, with aⱼ = v₁ + … + vⱼ and κ = (k, …, 1):

        minimise ‖y − Xv‖²  subject to  κ'v = 1, v ≥ 0,   where xₜⱼ sums the last κⱼ values.

    Xv − y = Σ κⱼvⱼ·(error of the plain κⱼ-period average) + y·(κ'v − 1). The model uses that form, which does
    not depend on the series' level while κ'v = 1.
    """

    method: str = "wma"
    lags: Annotated[Count, Field(le=1000)] | Literal["auto"] = "auto"
    """How many past values are averaged, or auto to choose by their error on later values."""
    max_lags: Annotated[Count, Field(le=1000)] = 12
    """The most lags that auto tries."""
    confidence: Confidence = 0.95
    """The share of actuals that a prediction interval should hold."""
    threshold: Amount | None = None
    """The largest admissible relative error, as a share: 0.05 is 5%."""
    horizon: Horizon = 1
    """How many periods to forecast."""

    def objective(self, model: Any, data: Data) -> Any:
        return model.sse

    def _estimator(self) -> "WMAEstimator":
        return WMAEstimator(self)


class WMAEstimator(SeriesEstimator[WMA]):
    def _declare(self, model: Any, values: Floats, lags: int, with_objective: bool) -> Any:
        problem, actual = averages_problem(values, lags)
        kappa = np.arange(lags, 0, -1)
        model.steps = pyo.RangeSet(lags)
        model.increment = pyo.Var(model.steps, domain=pyo.NonNegativeReals)
        v = list(model.increment.values())
        model.sum_to_one = pyo.Constraint(expr=terms.weight_sum(model, dot(kappa, v)) == 1)
        model.lags = pyo.Set(initialize=lag_names(lags))
        model.weight = pyo.Expression(
            model.lags, initialize={lag: sum(v[: lags - j]) for j, lag in enumerate(model.lags)}
        )
        matrix = terms.error_factor(problem, actual) * np.append(kappa, 1)
        terms.declare_residuals(model, matrix, model.increment, model.excess)
        model.sse = pyo.Expression(expr=problem.sse_scale * sum(model.residual[k] ** 2 for k in model.factor_rows))
        self.complete(model, Data(model, lagged_values(values, lags)), problem.sse_scale if with_objective else None)
        return model

    def declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        if self.spec.lags == "auto":
            raise InputError("A wma model needs its window. Give lags, such as the number that solve chose.")
        self._declare(block, series_of(table).values, self.spec.lags, with_objective)

    def periods_ahead(self, table: Table) -> int:
        return self.spec.horizon

    def _window(self, values: Floats) -> tuple[int, WindowChoice]:
        if self.spec.lags != "auto":
            return self.spec.lags, {}
        if self.is_custom:
            raise InputError(
                f"{self.spec.method} has algebra of its own, which the choice of a window ignores. Give lags."
            )
        return choose_lags(values, self.spec.max_lags)

    def _problem(
        self, values: Floats, lags: int, held: UserModel | None = None, repeated: bool = False
    ) -> tuple[Problem, WeightProblem, Floats]:
        weighting, actual = averages_problem(values, lags)
        state = self.problem_state(held)
        state.setdefault(
            "make_block", lambda: self._declare(pyo.ConcreteModel(name=self.spec.method), values, lags, True)
        )
        problem = Problem(
            weighting=weighting,
            read_weights=_read_shares,
            put=lambda block, shares, _: _put_shares(block, weighting, actual, shares),
            bounded="increment",
            repeated=repeated,
            **state,
        )
        return problem, weighting, actual

    def fit_series(self, table: Table, context: Context) -> Result:
        settings, held = context.settings, context.user_model
        whole = series_of(table)
        series = whole.head(int(whole.known[-1]) + 1)
        lags, choice = self._window(series.values)
        problem, weighting, actual = self._problem(series.values, lags, held, context.repeated)
        outcome = optimise(problem, settings)
        result = self.bare_result(table, len(actual), outcome, unique=outcome.unique)
        result._table = table
        if outcome.weights is None:
            return result
        if held and not problem.edited:
            _put_shares(held.block, weighting, actual, outcome.weights)
        fit = Inference(weighting, actual, outcome.weights)
        skipped = len(series.values) - int(series.known[0]) - lags - len(actual)
        warnings = [*series_warnings(table), *self._warnings(outcome, skipped, problem.edited)]
        predictor = fit.predictor()
        assert predictor.root is not None
        forecast, forecast_warnings = forecasts(
            whole, predictor, self.spec.horizon, self.spec.confidence, self.spec.threshold
        )
        lagrange, diagnostics = lagrangian(outcome, weighting, fit, actual, problem.edited)
        details: WMADetails = {
            "lags": lags,
            "sse": fit.sse,
            "s2": fit.variance,
            "standard_errors": by_name(lag_names(lags), fit.standard_errors),
            "recent": recent_values(series.values, lags) or [],
            "covariance_root": predictor.root.tolist(),
            **diagnostics,
            **choice,
        }
        return result.with_(
            weight_by_name=by_name(lag_names(lags), fit.lag_weights),
            loss=LossValue(name="rmse", value=float(np.sqrt(fit.sse / len(actual)))),
            lagrange=lagrange,
            forecast=forecast,
            details={**details, **result.details, **(user_values(problem.block) if problem.edited else {})},
            warnings=(*warnings, *forecast_warnings),
        )

    def _warnings(self, outcome: Outcome, skipped: int, edited: bool) -> Iterator[str]:
        threshold = self.spec.threshold
        if outcome.unique is False:
            yield NOT_UNIQUE
        if skipped:
            yield Message(
                SeriesCode.WINDOWS_LEFT_OUT, "Left out {windows} with a gap.", windows=counted(skipped, "window")
            )
        if threshold is not None and threshold > 1:
            template = "threshold is a share, so {threshold:g} admits errors of {threshold:.0%}."
            yield Message(SeriesCode.LARGE_THRESHOLD, template, threshold=threshold)
        if edited:
            template = "The standard errors and the interval take no account of your changes to the model."
            yield Message(SeriesCode.EDITS_IGNORED, template)

    def one_step(self, known: Series, values: Floats) -> Floats:
        lags = self._window(known.values)[0]
        problem, weighting, _ = self._problem(known.values, lags)
        if problem.edited:
            shares = self.require_answer(optimise(problem, SolverSettings()))
        else:
            shares = simplex_weights(weighting.design[0])
        return continued(values, np.cumsum(shares / np.arange(lags, 0, -1))[::-1])[0]

    def update(self, saved: Result, table: Table) -> Result:
        self._require_applicable(saved, "lags")
        return applied(saved, table)


def _read_shares(block: Any) -> Floats:
    increments = np.array([variable.value for variable in block.increment.values()], dtype=float)
    return np.asarray(increments * np.arange(len(increments), 0, -1))


def _put_shares(block: Any, problem: WeightProblem, actual: Floats, shares: Floats) -> None:
    put(block.increment, shares / np.arange(len(shares), 0, -1))
    put(block.excess, [excess_of(shares)])
    put(block.residual, terms.error_factor(problem, actual) @ np.append(shares, excess_of(shares)))
