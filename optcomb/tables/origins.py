"""When each row's forecasts were made, and how far ahead."""

from dataclasses import dataclass, replace
from typing import Any

from optcomb.core.arrays import Ints
from optcomb.tables.calendars import Timeline


@dataclass(frozen=True, eq=False)
class Origins:
    time: Timeline
    """It has no `columns` if it follows from the horizons."""
    horizons: Ints
    horizon_column: str | None = None
    """None if the horizons are the periods from origin to target."""

    @property
    def column(self) -> str | None:
        return self.time.columns[0] if self.time.columns else None

    def take(self, rows: Any) -> "Origins":
        return replace(self, time=self.time.take(rows), horizons=self.horizons[rows])
