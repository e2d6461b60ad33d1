"""Holt-Winters' options, its model and its fit."""

from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import BeforeValidator, Field, model_validator

from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.core.codes import Code
from optcomb.core.errors import InputError, counted
from optcomb.core.messages import Message, option
from optcomb.core.options import Amount, Count, Number
from optcomb.models.base.estimator import Context
from optcomb.models.base.series_method import SeriesEstimator, SeriesMethod
from optcomb.models.base.spec import Confidence, Horizon
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters import algebra, averaging
from optcomb.models.holt_winters.applying import applied
from optcomb.models.holt_winters.fitted import Average, FittedForm, measure_on
from optcomb.models.holt_winters.forms import CONSTANTS, DAMPING, NEUTRAL, Form
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.models.holt_winters.saved import with_fit
from optcomb.models.holt_winters.scoring import Scorer
from optcomb.models.holt_winters.search import corner_starts, descend, ranked_grid, searched, spread_starts
from optcomb.problems.data import Data
from optcomb.problems.provenance import UserModel
from optcomb.results.outcome import Outcome
from optcomb.results.records import SolverUsed
from optcomb.results.result import Result
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.run import optimise
from optcomb.tables.losses import Loss, LossName
from optcomb.tables.sample import Sample
from optcomb.tables.series import Series, period_of, series_of, series_warnings
from optcomb.tables.table import Table

Constant = Annotated[Number, Field(ge=0, le=1)]
_NONE_IS_A_KIND = BeforeValidator(lambda kind: "none" if kind is None else kind)
"""--set reads the word none as no value."""
_RANKED = 1000
"""Rows of the ranked grid that a result keeps."""
_ADDITIVE = option("model.seasonal", "additive")
_DIVERGES = Message(
    SeriesCode.DIVERGES, "The recursion diverges for these constants. Try others, or {additive}.", additive=_ADDITIVE
)


class Trial(NamedTuple):
    """One form from one start, with its grid, best first."""

    scorer: Scorer
    grid: Floats
    losses: Floats


class HoltWinters(SeriesMethod):
    """With period p, in the multiplicative form (the additive one subtracts and adds):

        lₜ = α·yₜ/s_{t−p} + (1−α)(l_{t−1} + φb_{t−1})
        bₜ = β(lₜ − l_{t−1}) + (1−β)φb_{t−1}
        sₜ = γ·yₜ/lₜ + (1−γ)s_{t−p}

    φ is 1 unless the trend is damped. Without a trend there is no b, and without a season no s. α, β and γ
    in [0, 1], and φ in [0.8, 0.98], minimise the loss of the one-step forecasts (l_{t−1} + φb_{t−1})·s_{t−p}.
    At a gap that forecast stands in for yₜ and is left out of the loss. "auto" averages several such forms.
    """

    method: str = "holt_winters"
    period: Annotated[Count, Field(ge=2)] | None = None
    """The periods in a seasonal cycle. The default is the calendar's."""
    seasonal: Annotated[Literal["additive", "multiplicative", "none", "auto"], _NONE_IS_A_KIND] = "additive"
    """The kind of season: additive, multiplicative, none, or auto to average those that fit."""
    loss: LossName = "rmse"
    """How the one-step errors are measured: any named loss but pinball."""
    over: Amount = 1.0
    """With the asymmetric loss, the cost of each unit that is forecast too many."""
    under: Amount = 1.0
    """With the asymmetric loss, the cost of each unit that is forecast too few."""
    horizon: Horizon | None = None
    """How many periods to forecast. The default is one cycle."""
    search: Literal["grid", "continuous"] = "continuous"
    """How the constants are found: on a grid, or by a continuous search that goes on from it."""
    grid_step: Annotated[Number, Field(ge=0.01, le=0.5)] = 0.1
    """The distance between the grid's points."""
    alpha: Constant | None = None
    """Fix the smoothing constant of the level, from 0 to 1."""
    beta: Constant | None = None
    """Fix that of the trend."""
    gamma: Constant | None = None
    """Fix that of the season."""
    confidence: Confidence = 0.95
    """The share of actuals that a prediction interval should hold."""
    trend: Annotated[Literal["additive", "damped", "none", "auto"], _NONE_IS_A_KIND] = "additive"
    """The kind of trend: additive, damped, none, or auto to average those that fit."""
    phi: Annotated[Number, Field(gt=0, le=1)] | None = None
    """Fix the share of a damped trend that is left after each period."""
    start: Literal["first_cycle", "detrended"] | None = None
    """How the first state is made: first_cycle or detrended. A continuous search tries both."""

    @model_validator(mode="after")
    def _constants_apply(self) -> Self:
        if self.beta is not None and self.trend == "none":
            raise ValueError('beta smooths the trend, and trend is "none". Leave out one of them.')
        if self.gamma is not None and self.seasonal == "none":
            raise ValueError('gamma smooths the season, and seasonal is "none". Leave out one of them.')
        if self.phi is not None and self.trend not in ("damped", "auto"):
            template = "phi damps the trend. Set {damped}, or leave it out."
            raise ValueError(Message(Code.INVALID_OPTION, template, damped=option("model.trend", "damped")))
        return self

    def objective(self, model: Any, data: Data) -> Any:
        return model.sse if Loss(self.loss).squared else model.loss

    def _estimator(self) -> "HoltWintersEstimator":
        return HoltWintersEstimator(self)


class HoltWintersEstimator(SeriesEstimator[HoltWinters]):
    @property
    def measure(self) -> Loss:
        return Loss(self.spec.loss, self.spec.over, self.spec.under)

    def measure_on(self, series: Series) -> Loss:
        return measure_on(self.measure, series, self.spec.period)

    @property
    def averages_forms(self) -> bool:
        return "auto" in (self.spec.trend, self.spec.seasonal)

    def seasonal_period(self, series: Series) -> int | None:
        if self.spec.seasonal == "auto":
            return self.spec.period or series.time.calendar.usual_period()
        return None if self.spec.seasonal == "none" else period_of(series, self.spec.period)

    def periods_ahead(self, table: Table) -> int:
        return self.spec.horizon or self.spec.period or table.time.calendar.usual_period() or 1

    def _bounds(self, form: Form) -> Floats:
        """The constants' least and greatest values; equal for those that are fixed, or that the form lacks."""
        most_beta = averaging.MOST_BETA if self.averages_forms and self.spec.search != "grid" else 1.0
        bounds, constants = [(0.0, 1.0), (0.0, most_beta), (0.0, 1.0), DAMPING], form.constants
        for index, name in enumerate(CONSTANTS):
            fixed = getattr(self.spec, name) if name in constants else NEUTRAL[index]
            if fixed is not None:
                bounds[index] = (fixed, fixed)
        return np.array(bounds).T

    def _starts(self, form: Form) -> tuple[str, ...]:
        if self.spec.start is not None:
            return (self.spec.start,)
        if self.spec.search == "grid" or all(getattr(self.spec, name) is not None for name in form.constants):
            return ("first_cycle",)
        return ("detrended",) if self.averages_forms else ("first_cycle", "detrended")

    def _trial(self, series: Series, form: Form, compiles: bool) -> Trial:
        period = 1 if form.seasonal == "none" else period_of(series, self.spec.period)
        smoother = Smoother.of(series, period, form, whole=self.averages_forms)
        measure = self.measure_on(series)
        measure.require_defined(smoother.observed, lambda step: series.place(smoother.skipped + period + step))
        scorer = Scorer(smoother, measure, self._bounds(form), compiles)
        coarse = self.averages_forms and self.spec.search != "grid"
        return Trial(scorer, *ranked_grid(scorer, None if coarse else self.spec.grid_step))

    def grid_trial(self, series: Series, start: str | None = None) -> Trial:
        """Of a single form. Unless told otherwise, a grid keeps the paper's start."""
        form = Form(self.spec.trend, self.spec.seasonal, start or self.spec.start or "first_cycle")
        return self._trial(series, form, Scorer.repays_compiling(len(series.values)))

    def _searched(self, trial: Trial) -> Outcome:
        """By our own search, which knows nothing of a subclass's algebra. Its `weights` are the constants."""
        scorer, grid, losses = trial
        if (scorer.bounds[0] == scorer.bounds[1]).all():
            return Outcome("formula", weights=grid[0], solver=SolverUsed.built_in())
        if self.spec.search == "grid":
            message = f"The best of {len(grid):,} grid points; values between them were not tried."
            return Outcome("feasible", message, grid[0], solver=SolverUsed.built_in("grid"))
        if self.averages_forms:  # An average gains nothing from the last digits of each form's loss.
            return descend(scorer, grid[0])
        starts = spread_starts(grid, losses) + corner_starts(scorer, grid[0])
        return searched(scorer, lambda start: descend(scorer, start), starts)

    def _each_searched(self, series: Series, forms: list[Form]) -> list[tuple[Trial, Outcome]]:
        """Each form from each of its starts, but for those that diverge."""
        compiles = Scorer.repays_compiling(len(series.values))
        trials = [
            self._trial(series, replace(form, start=start), compiles) for form in forms for start in self._starts(form)
        ]
        if not (searches := [(trial, self._searched(trial)) for trial in trials if np.isfinite(trial.losses[0])]):
            raise InputError(_DIVERGES)
        return searches

    def _better_start(self, series: Series) -> tuple[Trial, Outcome]:
        searches = self._each_searched(series, [Form(self.spec.trend, self.spec.seasonal)])
        if len(searches) == 1:
            return searches[0]
        paper, detrended = (trial.scorer.losses(self.require_answer(outcome)[None])[0] for trial, outcome in searches)
        return searches[int(detrended < paper)]

    def _require_one_form(self, purpose: str) -> None:
        if self.averages_forms:
            raise InputError(
                f'"auto" averages several forms, so it has no single model {purpose}. Name the trend and the '
                "seasonal, such as those that solve weighs most."
            )

    def _declare(self, model: Any, scorer: Scorer, start: Floats, with_objective: bool = True) -> Any:
        smoother = scorer.smoother
        for name, value in smoother.form.named(start).items():
            fixed = getattr(self.spec, name)
            bounds = DAMPING if name == "phi" and fixed is None else (0, 1)
            model.add_component(name, pyo.Var(bounds=bounds, initialize=value))
            if fixed is not None:
                model.component(name).fix(fixed)
        algebra.declare_loss(model, smoother, scorer.measure, algebra.declare_recursion(model, smoother, start))
        model._kind_of_start = smoother.form.start
        actual = smoother.observed[~np.isnan(smoother.observed)]
        size = pyo.value(model.sse if self.measure.squared else model.loss) or 1.0
        self.complete(model, Data(model, Sample((), actual[:, None][:, :0], actual)), size if with_objective else None)
        return model

    def declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        """The model has the start that our search prefers, and its variables begin at the grid's best point."""
        self._require_one_form("to build")
        trial = self._better_start(series_of(table))[0]
        self._declare(block, trial.scorer, trial.grid[0], with_objective)

    def _solve_model(
        self, trial: Trial, start: Floats, settings: SolverSettings, held: UserModel | None = None
    ) -> Outcome:
        state, smoother = self.problem_state(held), trial.scorer.smoother
        state.setdefault(
            "make_block", lambda: self._declare(pyo.ConcreteModel(name=self.spec.method), trial.scorer, start)
        )
        problem = Problem(read_weights=lambda solved: _read_constants(solved, smoother.form), **state)
        return optimise(problem, settings.replace(time_limit=max(min(clock.left(), settings.time_limit), 1e-3)))

    def _one_form(self, series: Series, settings: SolverSettings, held: UserModel | None) -> tuple[Trial, Outcome]:
        if held is not None:
            trial = self.grid_trial(series, getattr(held.block, "_kind_of_start", None))
            return trial, self._solve_model(trial, trial.grid[0], settings, held)
        if self.is_custom and self.spec.search == "grid":
            raise InputError(f"{self.spec.method} has algebra of its own, which a grid ignores. Leave out search.")
        trial, outcome = self._better_start(series)
        if self.is_custom:
            return trial, self._solve_model(trial, trial.grid[0], settings)
        if settings.name == "auto" or self.spec.search == "grid" or outcome.status == "formula":
            return trial, outcome
        starts = spread_starts(trial.grid, trial.losses)
        return trial, searched(trial.scorer, lambda start: self._solve_model(trial, start, settings), starts)

    def average_of_forms(self, series: Series, positive: bool = True) -> tuple[Average, Outcome]:
        """`positive` is False if values that are not may follow."""
        if self.is_custom:
            self._require_one_form(f"for {self.spec.method} to add to")
        positive = positive and not (series.values <= 0).any()
        forms = averaging.candidates(
            series, self.seasonal_period(series), self.spec.trend, self.spec.seasonal, positive
        )
        searches = self._each_searched(series, forms)
        fits = [FittedForm(trial.scorer.smoother, self.require_answer(outcome)) for trial, outcome in searches]
        average = averaging.averaged(fits, series.values, self.measure_on(series))
        outcome = next((one for _, one in searches if one.status != "formula"), searches[0][1])
        message = f"Weighed {counted(len(fits), 'form')} and kept {len(average.fits)}; nothing is proved best."
        if clock.expired():
            message = Message(
                Code.TIME_LIMIT, "The time limit ended the search; these are the best points it had reached."
            )
        return average, replace(outcome, message=message)

    def fit_series(self, table: Table, context: Context) -> Result:
        settings, held = context.settings, context.user_model
        series, ranking, notes = series_of(table), {}, list(table.notes)
        period, average = self.seasonal_period(series), None
        with clock.limit(settings.time_limit):
            if not self.averages_forms:
                trial, outcome = self._one_form(series, settings, held)
            else:
                if settings.name != "auto":
                    self._require_one_form(f"for the solver {settings.name}")
                average, outcome = self.average_of_forms(series)
        if self.spec.seasonal == "auto" and (reason := averaging.why_no_season(series, period)):
            notes.append(Message(SeriesCode.NO_SEASON_TRIED, "Tried no seasonal form: {reason}.", reason=reason))
        elif period and not self.spec.period:
            notes.append(
                Message(SeriesCode.PERIOD_FROM_CALENDAR, "Took period {period} from the calendar.", period=period)
            )
        rows = int((series.known >= series.known[0] + (period or 1)).sum())
        result = self.bare_result(table, rows, outcome, notes=tuple(notes))
        if outcome.weights is None:
            return result
        if average is None:
            average = Average([FittedForm(trial.scorer.smoother, outcome.weights)])
            # The grid knows nothing of a subclass's algebra, so its ranking would mislead.
            ranking = {} if self.is_custom else _ranking(trial)
        cycle = max(fit.smoother.period for fit in average.fits)
        warnings = series_warnings(table, cycle)
        if rows < cycle and outcome.status != "formula":
            template = "Only {rows} values follow the first cycle, too few to estimate gamma; treat it as arbitrary."
            warnings.append(Message(SeriesCode.GAMMA_ARBITRARY, template, rows=rows))
        result = result.with_(warnings=tuple(warnings), details=ranking | result.details)
        return with_fit(result, series, average, self.measure_on(series), self.periods_ahead(table), settings.seed)

    def one_step(self, known: Series, values: Floats) -> Floats:
        settings = SolverSettings()
        with clock.limit(settings.time_limit):
            if self.averages_forms:
                average = self.average_of_forms(known)[0]
            else:
                trial, outcome = self._one_form(known, settings, None)
                average = Average([FittedForm(trial.scorer.smoother, self.require_answer(outcome))])
        if not (values <= 0).any() or not any(fit.form.multiplicative for fit in average.fits):
            return average.over(values).one_step
        if self.spec.seasonal != "auto":
            template = "A multiplicative model needs positive values. Use {additive}."
            raise InputError(Message(SeriesCode.NOT_POSITIVE, template, additive=_ADDITIVE))
        # The other forms take over only once that value has been seen.
        after = int(np.argmax(values <= 0)) + 1
        others = self.average_of_forms(known, positive=False)[0].over(values).one_step
        return np.append(average.over(np.append(values[: after - 1], np.nan)).one_step, others[after:])

    def update(self, saved: Result, table: Table) -> Result:
        self._require_applicable(saved, "series")
        return applied(saved, table)


def _ranking(trial: Trial) -> dict[str, Any]:
    if len(trial.grid) == 1:
        return {}
    best = trial.grid[:_RANKED]
    columns = {name: best[:, CONSTANTS.index(name)].tolist() for name in trial.scorer.smoother.form.constants}
    return {"grid_size": len(trial.grid), "ranking": columns | {"loss": trial.losses[:_RANKED].tolist()}}


def _read_constants(solved: Any, form: Form) -> Floats:
    values = [
        pyo.value(solved.component(name)) if name in form.constants else neutral
        for name, neutral in zip(CONSTANTS, NEUTRAL, strict=True)
    ]
    return np.asarray(np.clip(values, 0.0, 1.0))
