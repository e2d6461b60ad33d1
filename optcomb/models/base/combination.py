"""The base of every method that combines several forecasts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator
from typing_extensions import TypeIs

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError, counted
from optcomb.core.names import key
from optcomb.core.options import Amount, Count, Number
from optcomb.core.progress import Progress, silent
from optcomb.fitting import bias
from optcomb.kernels.compiling import jit_in_use
from optcomb.models.base import weights_report
from optcomb.models.base.spec import Confidence, Spec
from optcomb.results.combining import Combiner, OrderStatistic
from optcomb.results.document import Chart, Section
from optcomb.results.fits import ErrorHistory, Fit, Weights, note_if_unproved
from optcomb.results.records import Costs
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.dating import Dating
from optcomb.tables.losses import Loss, LossName
from optcomb.tables.sample import Sample, Training, require_one_series, training
from optcomb.tables.table import Table


class Combination(Spec):
    """A way to combine several forecasts."""

    loss: LossName | Callable[..., float] = "rmse"
    """How errors are measured: rmse, mse, theil, mae, mape, wape, mase, smape, last_error, asymmetric or pinball. In
    Python, a function too."""
    over: Amount = 1.0
    """With the asymmetric loss, the cost of each unit that is forecast too many."""
    under: Amount = 1.0
    """With the asymmetric loss, the cost of each unit that is forecast too few."""
    seasons: Count | None = None
    """Fit a set of weights for each of so many seasons, on its own rows."""
    window: Count | None = None
    """Fit on the latest so many periods with an actual."""
    discount: Annotated[Number, Field(gt=0, le=1)] | None = None
    """Each period counts this share of the next one, as in 0.95."""
    shrink: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """Move the weights this share of the way to equal ones."""
    confidence: Confidence = 0.95
    """The share of actuals that a prediction interval should hold."""
    by_horizon: bool = False
    """Fit weights and intervals for each horizon."""
    debias: bool = False
    """Add an intercept against bias, as large as validation supports."""

    later_options: ClassVar[tuple[str, ...]] = ("by_horizon", "debias")
    uses_present: ClassVar[bool] = False
    """It works with whichever forecasts a row has."""
    shares_out: ClassVar[bool] = False
    """An absent forecast's weight goes to the others, in proportion to theirs."""
    learns_in_order: ClassVar[bool] = False
    """It takes the rows one by one, keeps a Record of its errors, and can be `continued` from a saved result."""
    symbols: ClassVar[str] = "y: actuals.  F: forecasts.  E = F − y.  w: weights."
    needs_actuals: ClassVar[bool] = False
    """False if the errors alone decide the weights."""
    weighs_equally: ClassVar[bool] = False

    @model_validator(mode="after")
    def _sides_have_a_loss(self) -> Self:
        if self.loss != "asymmetric" and (self.over, self.under) != (1, 1):
            raise ValueError('over and under price the two sides of loss = "asymmetric". Set that loss too.')
        if self.debias and self.leans:
            raise ValueError(f"debias would undo the lean to one side that loss {self.loss} asks for. Leave it out.")
        return self

    @property
    def is_plain_mean(self) -> bool:
        """It is what studies measure the others against."""
        return self.weighs_equally and not self.debias

    @property
    def leans(self) -> bool:
        """Whether its loss wants a bias."""
        return self.over != self.under or self.measure.of_quantiles

    @property
    def needs_order(self) -> bool:
        """Whether the order of the rows, or their season, matters."""
        return bool(self.seasons or self.window or self.discount or self.debias or self.learns_in_order)

    @property
    def warns_of_bias(self) -> bool:
        return not (self.debias or self.leans)

    def table_for(self, table: Table) -> Table:
        return table.as_quantiles() if self.measure.of_quantiles and isinstance(table, Table) else table

    @property
    def measure(self) -> Loss:
        return Loss(self.loss, self.over, self.under)

    @property
    def stacked(self) -> bool:
        """Whether `weigh_stack` can fit many samples of one shape at once."""
        return False

    @property
    def stacked_when_large(self) -> bool:
        """The same, on kernels that only a large job loads."""
        return False

    @property
    def large_from(self) -> int:
        return 1000 if self.stacked else super().large_from

    def stacks_with(self, settings: SolverSettings) -> bool:
        """Whether `weigh_stack` can stand in for that solver, in this job."""
        able = self.stacked or (self.stacked_when_large and jit_in_use())
        return able and not self.measure.needs_sample and (settings.name in ("auto", "activeset") or not self.has_model)

    @property
    def sequential(self) -> bool:
        """Whether E'E decides the weights, so that a backtest need only fold in each new row."""
        return self.stacked and not self.needs_actuals

    @property
    def row_rule(self) -> OrderStatistic | None:
        """What it does with each row's forecasts, if it has no fixed weights."""
        return None

    @property
    def names_forecasts(self) -> bool:
        """Whether its options speak of particular forecasts."""
        return False

    def least_rows(self, forecasts: int) -> int:
        """The fewest rows that it can be fitted on."""
        return 1

    def thin_rows(self, forecasts: int) -> int:
        """So many rows, or fewer, give unreliable weights."""
        return 1

    def training(self, table: Table) -> Training:
        require_one_series(table)
        if table.residuals:
            self.require_fit_for_residuals()
        self.require_columns(table.names, table.warnings)
        self.require_horizons_in(table)
        fitted = training(table, self.window, self.discount, use_present=self.uses_present, by_horizon=self.by_horizon)
        self.require_fit_for(fitted.sample)
        return fitted

    def require_horizons_in(self, table: Table) -> None:
        if self.by_horizon and table.origins is None:
            raise InputError(
                "by_horizon needs a column of origins or horizons, and none was found. Name it with --set "
                "data.origin_column=NAME or data.horizon_column=NAME."
            )

    def refuse_by_horizon(self, what: str) -> None:
        if self.by_horizon:
            raise InputError(
                f"{what} is for one set of weights. Leave out by_horizon, and choose a horizon's rows with --set "
                "data.where.COLUMN=VALUE."
            )

    def require_names_in(self, names: tuple[str, ...]) -> None:
        """Refuse options that name a forecast the table lacks."""

    def require_columns(self, names: tuple[str, ...], warnings: Sequence[str]) -> None:
        """The same, with the reason if the reader left that column out."""
        try:
            self.require_names_in(names)
        except InputError as error:
            lacking = str(error).partition("'")[2].partition("'")[0]
            reasons = [text for text in warnings if text.startswith("Left out") and f"'{key(lacking)}'" in key(text)]
            raise InputError(f"'{lacking}' is not among the forecasts. {reasons[0]}") if reasons else error from None

    def refilled(self, sample: Sample) -> Sample:
        """For a method that fills gaps in a way of its own."""
        return sample

    def require_solver_for(self, sample: Sample, settings: SolverSettings) -> None:
        """Refuse a named solver that cannot take this method."""

    def require_fit_for(self, sample: Sample) -> None:
        needed = self.least_rows(len(sample.names))
        if sample.rows < needed:
            raise InputError(
                f"{self.method} needs at least {counted(needed, 'complete row')} but has {sample.rows}. "
                "Add rows, or use a method such as bates_granger or mean."
            )
        self.measure.on(sample).require_defined(sample.actual, sample.place)

    def require_fit_for_residuals(self) -> None:
        if (
            self.needs_actuals
            or self.loss in ("mape", "smape", "theil", "wape", "mase", "pinball")
            or callable(self.loss)
        ):
            raise InputError(
                f"{self.method} with loss {self.measure.name} needs the actuals, not residuals alone. "
                "Give a table of fitted values and actuals."
            )

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        """The method itself, before shrinkage. `repeated` says that this is one of many similar fits."""
        raise NotImplementedError

    def weigh_stack(self, stack: Sample) -> Weights:
        """Before shrinkage. A row of NaN marks weights that failed their check."""
        raise NotImplementedError

    def stacked_fields(self, figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats) -> dict[str, Any]:
        """The fields of one series' Result, from its share of the stack's figures."""
        return {}

    def stacked_columns(self, figures: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
        """What `tidy_row` would add for this kind of method, for many series at once."""
        return {}

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        """From the rows before each of the rising `ends`, where that is quicker than one by one; else NaN."""
        return Weights(np.full((len(ends), len(sample.names)), np.nan))

    def continued(self, saved: Result | None, sample: Sample) -> Fit:
        """This and the next three are for a method that `learns_in_order`."""
        raise NotImplementedError

    def times_learnt(self, saved: Result) -> tuple[Sequence[int], Sequence[int]]:
        """Each row's own, and the latest that was known at its origin."""
        raise NotImplementedError

    def record_in(self, result: Result) -> ErrorHistory:
        raise NotImplementedError

    def errors_as_made(self, sample: Sample) -> Floats:
        raise NotImplementedError

    def errors_of(self, sample: Sample, weights: Floats, intercept: float) -> Floats:
        if self.row_rule or self.needs_actuals or self.shares_out:
            forecasts = sample.forecasts if self.needs_actuals else sample.given
            return self.combiner(weights, intercept).apply(forecasts)[0] - sample.actual
        return self.refilled(sample).combined_errors(weights) + intercept

    def debiased(self, fit: Fit, sample: Sample) -> Fit:
        """The weights are then no optimum of the loss that is reported. A purchase is still that of its weights."""
        outcome = fit.outcome
        if not self.debias or outcome.weights is None:
            return fit
        errors = fit.record.errors if fit.record else self.errors_of(sample, outcome.weights, outcome.intercept)
        value, shares = bias.intercept_after(errors, fit.record.when if fit.record else sample.when)
        added = {"intercept": float(value), "shares": dict(zip(bias.CANDIDATES, shares.tolist(), strict=True))}
        fit, intercept = replace(fit, details={**fit.details, "debias": added}), outcome.intercept + float(value)
        if self.priced:
            return replace(fit, outcome=replace(outcome, intercept=intercept))
        return fit.moved_to(outcome.weights, intercept)

    def _after_debias(self, errors: Floats, when: Dating) -> Floats:
        return bias.corrected(errors, when) if self.debias else errors

    def fit(self, sample: Sample, settings: SolverSettings, repeated: bool = False, progress: Progress = silent) -> Fit:
        self.require_fit_for(sample)
        return self.estimate(sample, settings, repeated, progress).shrunk(self.shrink)

    def estimate_quickly(self, sample: Sample, settings: SolverSettings) -> Fit:
        """For a caller that wants only the weights."""
        return self.estimate(sample, settings, True, silent)

    def weigh_one(self, sample: Sample, settings: SolverSettings) -> tuple[Floats, float]:
        """Weights and intercept before `debias`, by the quickest checked route. InputError if there are none."""
        self.require_fit_for(sample)
        outcome = self.estimate_quickly(sample, settings).shrunk(self.shrink).outcome
        if outcome.weights is None:
            raise InputError(f"{self.method} is {outcome.status} on {counted(sample.rows, 'row')}. {outcome.message}")
        note_if_unproved(outcome)
        return outcome.weights, outcome.intercept

    def weigh_many(
        self, stack: Sample, settings: SolverSettings, member: Callable[[int], Sample] | None = None
    ) -> tuple[Floats, Floats]:
        """`weigh_one` for each sample of a stack. `member` gives one of them, if their names differ."""
        weights = np.full((len(stack.actual), len(stack.names)), np.nan)
        intercepts = np.zeros(len(weights))
        if self.stacks_with(settings):
            weights[:], intercepts[:] = self.weigh_stack(stack).shrunk(self.shrink)
        for index in np.flatnonzero(np.isnan(weights).any(axis=1)).tolist():
            weights[index], intercepts[index] = self.weigh_one((member or stack.member)(index), settings)
        return weights, intercepts

    def combiner(self, weights: Any, intercepts: Any) -> Combiner:
        return Combiner(np.atleast_2d(weights), np.atleast_1d(intercepts), self.row_rule, self.shares_out)

    def result_fields(self, fit: Fit) -> dict[str, Any]:
        """The fields of a Result that only this kind of method has, for a fit with weights."""
        return {}

    def diagnosis(self, fit: Fit, settings: SolverSettings) -> dict[str, Any]:
        """The fields of a Result that say what to do about an infeasible fit."""
        return {}

    def tested(self, result: Result, sample: Sample, test: Table, settings: SolverSettings) -> Result:
        """What only this kind of method makes of the held-out rows, which `result.test` has scored."""
        return result

    def refits_quickly(self, result: Result) -> bool:
        """Whether a second fit, for an interval that nobody has asked for yet, costs next to nothing."""
        return True

    def cost_at(self, sample: Sample, bought: tuple[str, ...], loss: float) -> Costs | None:
        """What these forecasts would cost at this loss, if the method has prices."""
        return None

    @classmethod
    def headline(cls, result: Result) -> str:
        return weights_report.headline(result)

    @classmethod
    def lead(cls, result: Result) -> list[str]:
        return weights_report.lead(result)

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        return weights_report.sections(result)

    @classmethod
    def charts(cls, result: Result, table: Table | None) -> list[Chart]:
        if table is not None and table.levels:
            return [weights_report.fan_against_actuals(result, table)]
        return [] if table is None or table.residuals else [weights_report.against_actuals(result, table)]


def combines(spec: Spec) -> TypeIs[Combination]:
    return not spec.needs_one_series
