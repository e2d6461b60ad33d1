"""The result of one purchase for many series."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.results.many import ManyResults, part_of
from optcomb.results.result import Result
from optcomb.tables.table import Table


class Portfolio(ManyResults):
    """Each series' Result, and in `portfolio` one for the whole. The series' are made when they are first needed."""

    def __init__(self, portfolio: Result, series: Callable[[], ManyResults], table: Table | None = None) -> None:
        self.portfolio, self._make, self._spec = portfolio, series, None
        self.notes, self._table = portfolio.notes, table

    @cached_property
    def _series(self) -> ManyResults:
        return self._make()

    @cached_property
    def _parts(self) -> list[ChunkResult]:  # type: ignore[override]
        return self._series._parts

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.portfolio.warnings, *self._series.warnings]))

    def _sha256(self) -> str:
        return self.portfolio.input.sha256 or ""

    def __reduce__(self) -> tuple[Any, ...]:
        return Portfolio.saved, (
            self.portfolio.to_data(),
            {one: own.to_data() for one, own in self.items()},
            self.warnings,
        )

    def __repr__(self) -> str:
        return f"Portfolio(status={self.portfolio.status!r}, bought={self.portfolio.bought})"

    @classmethod
    def saved(cls, portfolio: Any, series: Mapping[Any, Mapping[str, Any]], warnings: Sequence[str]) -> "Portfolio":
        return cls(Result.model_validate(portfolio), lambda: ManyResults([part_of(series)], None, (), warnings, ""))

    def to_data(self) -> dict[str, Any]:
        whole = dict.fromkeys(("status", "bought", "cost", "bound", "gap")) | self.portfolio.to_data()
        data = super().to_data()
        return {"format_version": data["format_version"], "portfolio": whole, **data}
