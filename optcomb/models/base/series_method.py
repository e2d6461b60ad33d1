"""The base of the methods that forecast one series from its own past."""

from typing import Any, ClassVar

from typing_extensions import TypeIs

from optcomb.arrays import Floats
from optcomb.document import show
from optcomb.errors import InputError, counted
from optcomb.models.base.modelled import Held, Modelled
from optcomb.models.base.spec import Spec
from optcomb.records import InputSummary
from optcomb.results import Result
from optcomb.solvers.problem import Outcome
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.series import Series
from optcomb.tables.table import Table


class SeriesMethod(Modelled):
    needs_one_series: ClassVar[bool] = True

    def fit_series(
        self, table: Table, settings: SolverSettings, repeated: bool = False, held: Held | None = None
    ) -> Result:
        raise NotImplementedError

    def one_step(self, known: Series, values: Floats) -> Floats:
        """Fit on `known`, then forecast each of `values` from those before it."""
        raise NotImplementedError

    def periods_ahead(self, table: Table) -> int:
        """How far it forecasts."""
        raise NotImplementedError

    def seasonal_period(self, series: Series) -> int | None:
        return None

    def require_answer(self, outcome: Outcome) -> Floats:
        if outcome.weights is None:
            raise InputError(f"{self.method} is {outcome.status}. {outcome.message}")
        return outcome.weights

    def bare_result(self, table: Table, rows: int, outcome: Outcome, **fields: Any) -> Result:
        """All that a result has whether or not it is solved."""
        fields.setdefault("notes", table.notes)
        return Result(
            method=self.method,
            status=outcome.status,
            message=outcome.message,
            solver=outcome.solver,
            objective=outcome.objective,
            bound=outcome.bound,
            gap=outcome.gap,
            check=outcome.check,
            details=self.lineage(),
            specification=self.to_data(),
            input=InputSummary.of(table, rows, -1).model_copy(update={"forecasts": ()}),
            **fields,
        )

    @classmethod
    def headline(cls, result: Result) -> str:
        first, confidence = result.forecast[0], result.specification["confidence"]
        interval = (
            "" if first.lower is None else f" ({confidence:.0%} interval {show(first.lower)} to {show(first.upper)})"
        )
        verdict = {None: "", True: ", which is admissible", False: ", which is not admissible"}[first.admissible]
        filled = f"; {counted(len(result.filled), 'gap')} filled" if result.filled else ""
        return f"The forecast for {first.time} is {show(first.value)}{interval}{verdict}{filled}."


def forecasts_one_series(spec: Spec) -> TypeIs[SeriesMethod]:
    return spec.needs_one_series
