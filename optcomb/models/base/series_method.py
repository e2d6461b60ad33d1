"""The base of the methods that forecast one series from its own past."""

from typing import Any, ClassVar

import numpy as np
from typing_extensions import TypeIs

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError, counted
from optcomb.models.base.modelled import Modelled, UserModel
from optcomb.models.base.spec import Spec
from optcomb.results.document import show
from optcomb.results.outcome import Outcome
from optcomb.results.records import InputSummary, SolverUsed, library_versions
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.series import Past, Series
from optcomb.tables.table import Table


class SeriesMethod(Modelled):
    needs_one_series: ClassVar[bool] = True

    def fit_series(
        self, table: Table, settings: SolverSettings, repeated: bool = False, held: UserModel | None = None
    ) -> Result:
        raise NotImplementedError

    def one_step(self, known: Series, values: Floats) -> Floats:
        """Fit on `known`, then forecast each of `values` from those before it."""
        raise NotImplementedError

    @classmethod
    def apply_saved(cls, saved: Result, table: Table) -> Result:
        """Forecast on from a table of newer values, which may repeat older ones, with nothing fitted again.

        It needs only what is saved of the result, and what it returns can be applied in turn.
        """
        raise NotImplementedError

    @classmethod
    def _require_applicable(cls, saved: Result, detail: str) -> None:
        """`detail` is one that only this method's results have."""
        if not saved.solved:
            raise InputError(f"This result is {saved.status}, so it has no model to apply. Solve again.")
        if detail not in saved.details:
            own = cls.built_in_base().name_of_method()
            raise InputError(f"This {saved.method} result holds no {own} model. Apply one that solve made with {own}.")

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
        verdict = {
            None: "",
            True: ", which is precise enough (admissible)",
            False: ", which is too uncertain (not admissible)",
        }[first.admissible]
        # Periods before a series begins are no gaps.
        gaps = len(result.filled or ()) - result.details.get("series", {}).get("kind", []).count("extrapolated")
        filled = f"; {counted(gaps, 'gap')} filled" if gaps else ""
        return f"The forecast for {first.time} is {show(first.value)}{interval}{verdict}{filled}."


def past_of(saved: Result, values: Floats) -> Past:
    """`values` end just before the result's first forecast, which may be of an empty last row of its table."""
    fitted, ahead = saved.input, [point.time for point in saved.forecast]
    label = fitted.calendar.label(fitted.last_stamp)
    empty = ahead.index(label) + 1 if label in ahead else 0
    last = int(fitted.calendar.advance(fitted.last_stamp, np.array([-empty]))[0])
    return Past(values, fitted.calendar, last, fitted.time, fitted.sha256)


def carried_on(saved: Result, table: Table, series: Series, notes: list[str], warnings: list[str]) -> Result:
    """The saved result at the end of `series`, without its claims: its optimum was that of other values."""
    now = InputSummary.of(table, saved.input.rows, -1)
    ends = {"time": series.time.columns, "calendar": series.time.calendar, "last_stamp": int(series.time.stamps[-1])}
    result = saved.with_(
        status="formula",
        message="Applied a saved model; nothing was fitted again.",
        solver=SolverUsed.built_in(),
        **dict.fromkeys(("objective", "bound", "gap", "unique", "check")),
        notes=(*table.notes, *notes),
        warnings=tuple(warnings),
        input=now.model_copy(update={"forecasts": (), **ends}),
        versions=library_versions(),
    )
    result._table = None
    return result


def forecasts_one_series(spec: Spec) -> TypeIs[SeriesMethod]:
    return spec.needs_one_series
