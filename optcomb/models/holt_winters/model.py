"""Holt-Winters' options, its model and its fit."""

from dataclasses import replace
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
import pyomo.environ as pyo
from pydantic import Field

from optcomb import clock
from optcomb.arrays import Floats, by_name
from optcomb.document import Chart, Section
from optcomb.errors import InputError, counted
from optcomb.losses import Loss, LossName
from optcomb.models.base.data import Data
from optcomb.models.base.modelled import Held
from optcomb.models.base.series_method import SeriesMethod
from optcomb.models.base.spec import Confidence, Horizon
from optcomb.models.holt_winters import algebra, report
from optcomb.models.holt_winters.forecast import CONSTANTS, Fitted
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.models.holt_winters.scoring import Scorer
from optcomb.models.holt_winters.search import corner_starts, descend, searched, spread_starts
from optcomb.options import Amount, Count, Number
from optcomb.proving.optimise import optimise
from optcomb.records import SolverUsed
from optcomb.results import Result
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample
from optcomb.tables.series import Series, period_of, series_of, series_warnings
from optcomb.tables.table import Table

Constant = Annotated[Number, Field(ge=0, le=1)]


class HoltWinters(SeriesMethod):
    """With period p, in the multiplicative form (the additive one subtracts and adds):

        lₜ = α·yₜ/s_{t−p} + (1−α)(l_{t−1} + b_{t−1})
        bₜ = β(lₜ − l_{t−1}) + (1−β)b_{t−1}
        sₜ = γ·yₜ/lₜ + (1−γ)s_{t−p}

    α, β and γ in [0, 1] minimise the loss of the one-step forecasts (l_{t−1} + b_{t−1})·s_{t−p}. At a gap
    that forecast stands in for yₜ and is left out of the loss.
    """

    method: str = "holt_winters"
    period: Annotated[Count, Field(ge=2)] | None = None
    seasonal: Literal["additive", "multiplicative"] = "additive"
    loss: LossName = "rmse"
    over: Amount = 1.0
    under: Amount = 1.0
    horizon: Horizon | None = None
    search: Literal["grid", "continuous"] = "continuous"
    grid_step: Annotated[Number, Field(ge=0.01, le=0.5)] = 0.1
    alpha: Constant | None = None
    beta: Constant | None = None
    gamma: Constant | None = None
    confidence: Confidence = 0.95

    @property
    def measure(self) -> Loss:
        return Loss(self.loss, self.over, self.under)

    @property
    def fixed(self) -> list[float | None]:
        return [self.alpha, self.beta, self.gamma]

    def seasonal_period(self, series: Series) -> int:
        return period_of(series, self.period)

    def periods_ahead(self, table: Table) -> int:
        return self.horizon or self.period or table.time.calendar.usual_period() or 1

    def smoother(self, series: Series) -> Smoother:
        smoother = Smoother.of(series, self.seasonal_period(series), self.seasonal == "multiplicative")
        first = smoother.skipped + smoother.period
        self.measure.require_defined(smoother.observed, lambda step: series.place(first + step))
        return smoother

    def ranked_grid(self, smoother: Smoother) -> tuple[Floats, Floats]:
        """The grid's (α, β, γ) and their losses, best first."""
        constants = _grid(self.grid_step, *self.fixed)
        losses = Scorer(smoother, self.measure).losses(constants)
        order = np.argsort(losses, kind="stable")
        return constants[order], losses[order]

    def _declare(self, model: Any, smoother: Smoother, start: Floats, with_objective: bool = True) -> Any:
        for name, value, fixed in zip(CONSTANTS, start.tolist(), self.fixed, strict=True):
            model.add_component(name, pyo.Var(bounds=(0, 1), initialize=value))
            if fixed is not None:
                model.component(name).fix(fixed)
        algebra.declare_loss(model, smoother, self.measure, algebra.declare_recursion(model, smoother, start))
        actual = smoother.observed[~np.isnan(smoother.observed)]
        size = pyo.value(model.sse if self.measure.squared else model.loss) or 1.0
        self.complete(model, Data(model, Sample((), actual[:, None][:, :0], actual)), size if with_objective else None)
        return model

    def objective(self, model: Any, data: Data) -> Any:
        return model.sse if self.measure.squared else model.loss

    def declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        """The variables start at the grid's best point."""
        smoother = self.smoother(series_of(table))
        self._declare(block, smoother, self.ranked_grid(smoother)[0][0], with_objective)

    def _solve_model(
        self, smoother: Smoother, start: Floats, settings: SolverSettings, held: Held | None = None
    ) -> Outcome:
        state = self.problem_state(held)
        state.setdefault("make_block", lambda: self._declare(pyo.ConcreteModel(name=self.method), smoother, start))
        return optimise(Problem(read_weights=_read_constants, **state), settings)

    def _best_constants(self, smoother: Smoother, grid: Floats, losses: Floats, settings: SolverSettings) -> Outcome:
        """An outcome whose `weights` are α, β and γ."""
        if not np.isfinite(losses[0]):
            raise InputError('The recursion diverges for these constants. Try others, or seasonal = "additive".')
        if self.has_own_algebra():
            if self.search == "grid":
                raise InputError(f"{self.method} has algebra of its own, which a grid ignores. Leave out search.")
            return self._solve_model(smoother, grid[0], settings)
        if None not in self.fixed:
            return Outcome("formula", weights=grid[0], solver=SolverUsed.built_in())
        if self.search == "grid":
            message = f"The best of {len(grid):,} grid points; values between them were not tried."
            return Outcome("feasible", message, grid[0], solver=SolverUsed.built_in("grid"))

        scorer, free = Scorer(smoother, self.measure), np.array([value is None for value in self.fixed])

        def from_start(start: Floats) -> Outcome:
            if settings.name != "auto":
                return self._solve_model(smoother, start, settings.replace(time_limit=max(clock.left(), 1e-3)))
            return descend(scorer, start, free)

        starts = spread_starts(grid, losses) + (corner_starts(scorer, grid[0], free) if settings.name == "auto" else [])
        return searched(scorer, from_start, starts, settings.time_limit)

    def fit_series(
        self, table: Table, settings: SolverSettings, repeated: bool = False, held: Held | None = None
    ) -> Result:
        series = series_of(table)
        smoother = self.smoother(series)
        grid, losses = self.ranked_grid(smoother)
        if held is None:
            outcome = self._best_constants(smoother, grid, losses, settings)
        else:
            outcome = self._solve_model(smoother, grid[0], settings, held)
        rows = int((~np.isnan(smoother.observed)).sum())
        notes = table.notes + (() if self.period else (f"Took period {smoother.period} from the calendar.",))
        result = self.bare_result(table, rows, outcome, notes=notes)
        if outcome.weights is None:
            return result
        fitted, warnings = Fitted(series, smoother, outcome.weights), series_warnings(table, smoother.period)
        if rows < smoother.period and len(grid) > 1:
            warnings.append(
                f"Only {rows} values follow the first cycle, too few to estimate gamma; treat it as arbitrary."
            )
        forecast = fitted.forecast(self.horizon or smoother.period, self.confidence, settings.seed)
        if bare := [point.time for point in forecast if point.lower is None]:
            warnings.append(
                f"No interval for {counted(len(bare), 'period')}, first {bare[0]}: that far out, the multiplicative "
                'paths drift away from the forecast. Use a shorter horizon, or seasonal = "additive".'
            )
        # The grid knows nothing of a subclass's algebra, so its ranking would mislead.
        ranked = slice(0 if self.has_own_algebra() else None)
        return result.with_(
            parameters=by_name(CONSTANTS, outcome.weights),
            loss=fitted.loss(self.measure),
            filled=fitted.filled(),
            forecast=forecast,
            details={**fitted.details(grid[ranked], losses[ranked]), **result.details},
            warnings=tuple(warnings),
        )

    def one_step(self, known: Series, values: Floats) -> Floats:
        smoother = self.smoother(known)
        constants = self.require_answer(self._best_constants(smoother, *self.ranked_grid(smoother), SolverSettings()))
        if smoother.multiplicative and (values <= 0).any():
            raise InputError('A multiplicative model needs positive values. Use seasonal = "additive".')
        fitted = replace(smoother, values=values[smoother.skipped :]).run(*constants.tolist())[0]
        return np.concatenate([np.full(len(values) - len(fitted), np.nan), fitted])

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        return report.sections(result)

    @classmethod
    def charts(cls, result: Result, table: Table | None) -> list[Chart]:
        return report.charts(result)


@lru_cache(maxsize=1)
def _grid(step: float, *fixed: float | None) -> Floats:
    steps = np.arange(step, 1 - 1e-9, step).round(12)
    axes = [steps if value is None else np.array([value]) for value in fixed]
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(fixed))


def _read_constants(solved: Any) -> Floats:
    return np.asarray(np.clip([pyo.value(solved.component(name)) for name in CONSTANTS], 0.0, 1.0))
