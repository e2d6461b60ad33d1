"""The median, and the trimmed and winsorised means: rules for each row's forecasts, with no fixed weights."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from optcomb.core.options import Number
from optcomb.core.progress import Progress
from optcomb.models.base.combination import Combination
from optcomb.models.base.weights_report import bad_news, shift_in_words
from optcomb.results.combining import OrderStatistic
from optcomb.results.fits import Fit, Weights
from optcomb.results.outcome import Outcome
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample

Trim = Annotated[Number, Field(ge=0, le=0.5)]


class RowRule(Combination):
    """A weight of 1 only marks a forecast as taking part."""

    inapplicable: ClassVar[tuple[str, ...]] = ("seasons", "discount", "shrink")
    uses_present: ClassVar[bool] = True
    in_words: ClassVar[str]

    @property
    def row_rule(self) -> OrderStatistic:
        raise NotImplementedError

    @property
    def stacked(self) -> bool:
        return True

    def weigh_stack(self, stack: Sample) -> Weights:
        return Weights(np.ones((len(stack.actual), len(stack.names))))

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        return Fit(Outcome("formula", weights=np.ones(len(sample.names))), details=self.row_rule.details(sample.names))

    @classmethod
    def headline(cls, result: Result) -> str:
        return f"Take the {cls.in_words} of each row's forecasts{shift_in_words(result)}.{bad_news(result)}"


class Median(RowRule):
    """The median of each row."""

    method: str = "median"
    in_words: ClassVar[str] = "median"

    @property
    def row_rule(self) -> OrderStatistic:
        return OrderStatistic(0.5)


class Trimmed(RowRule):
    """The mean of each row without its ⌊m·trim⌋ lowest and highest forecasts."""

    method: str = "trimmed"
    trim: Trim = 0.2
    """The share of a row's forecasts that is cut or clipped at each end."""
    in_words: ClassVar[str] = "trimmed mean"

    @property
    def row_rule(self) -> OrderStatistic:
        return OrderStatistic(self.trim)


class Winsorized(RowRule):
    """The mean of each row with its ⌊m·trim⌋ lowest and highest forecasts moved to the nearest one kept."""

    method: str = "winsorized"
    trim: Trim = 0.2
    """The share of a row's forecasts that is cut or clipped at each end."""
    in_words: ClassVar[str] = "winsorized mean"

    @property
    def row_rule(self) -> OrderStatistic:
        return OrderStatistic(self.trim, winsorize=True)
