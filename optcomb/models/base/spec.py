"""The kinds of specification, and the options they share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from optcomb.arrays import Floats
from optcomb.errors import InputError, counted
from optcomb.losses import Loss, LossName
from optcomb.options import Amount, Count, Number, Options
from optcomb.saving import plain_data
from optcomb.tables.sample import Sample, Training, require_one_series, training
from optcomb.tables.table import Table

Confidence = Annotated[Number, Field(gt=0, lt=1)]
Horizon = Annotated[Count, Field(le=10_000)]


class Spec(Options):
    """A method and its options: the [model] section of a model file."""

    method: str

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = plain_data(self.model_dump(exclude_none=True))
        return data

    def follow_edits(self, block: Any, table: Table) -> None:
        """For a block whose algebra relies on limits that a user may lift. Most rely on none."""


class Combination(Spec):
    """A way to combine several forecasts."""

    loss: LossName | Callable[..., float] = "rmse"
    over: Amount = 1.0
    under: Amount = 1.0
    seasons: Count | None = None
    window: Count | None = None
    discount: Annotated[Number, Field(gt=0, le=1)] | None = None
    shrink: Annotated[Number, Field(ge=0, le=1)] = 0.0
    confidence: Confidence = 0.95

    inapplicable: ClassVar[tuple[str, ...]] = ()
    """Shared options that mean nothing for this method."""
    needs_actuals: ClassVar[bool] = False
    """False if the errors alone decide the weights."""

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        for name in self.inapplicable:
            if getattr(self, name):
                raise ValueError(f"'{name}' does not apply to method {self.method}. Leave it out.")
        if self.loss != "asymmetric" and (self.over, self.under) != (1, 1):
            raise ValueError('over and under price the two sides of loss = "asymmetric". Set that loss too.')
        return self

    @property
    def measure(self) -> Loss:
        return Loss(self.loss, self.over, self.under)

    def least_rows(self, forecasts: int) -> int:
        return 1

    def training(self, table: Table) -> Training:
        require_one_series(table)
        if table.residuals:
            self.require_fit_for_residuals()
        self.require_names_in(table.names)
        fitted = training(table, self.window, self.discount)
        self.require_fit_for(fitted.sample)
        return fitted

    def require_names_in(self, names: tuple[str, ...]) -> None:
        """Refuse options that name a forecast the table lacks."""

    def require_fit_for(self, sample: Sample) -> None:
        needed = self.least_rows(len(sample.names))
        if sample.rows < needed:
            raise InputError(
                f"{self.method} needs at least {counted(needed, 'complete row')} but has {sample.rows}. "
                "Add rows, or use a method such as bates_granger or mean."
            )
        self.measure.require_defined(sample.actual, sample.place)

    def require_fit_for_residuals(self) -> None:
        if self.needs_actuals or self.loss in ("mape", "smape", "theil") or callable(self.loss):
            raise InputError(
                f"{self.method} with loss {self.measure.name} needs the actuals, not residuals alone. "
                "Give a table of fitted values and actuals."
            )


@dataclass(frozen=True, eq=False)
class Weights:
    """What a formula gives, for one sample or for each of a stack."""

    values: Floats
    intercept: Floats = field(default_factory=lambda: np.zeros(()))
    details: dict[str, Floats] = field(default_factory=dict)
    """Figures by forecast, or single figures."""
    concerns: dict[str, Any] = field(default_factory=dict)
    """Warning, with {} for the names, to the mask of forecasts it is about."""


class Formula(Combination):
    """Weights in closed form."""

    def weigh(self, sample: Sample) -> Weights:
        raise NotImplementedError
