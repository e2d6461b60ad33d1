"""The results of the series that were fitted together."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Mask
from optcomb.results import frames
from optcomb.results.assembly import assemble
from optcomb.results.estimates import Estimates
from optcomb.results.pooling import pooling_rows
from optcomb.results.records import Forecast, InputSummary
from optcomb.results.result import Result, tidy_row

FIGURES = ("value", "std_error", "lower", "upper")


@dataclass(eq=False)
class Results:
    """Most series are held as arrays, and their Result is made only when it is asked for."""

    ids: list[Any]
    made: dict[int, Result] = field(default_factory=dict)
    """By the series' number: those that the arrays do not describe in full."""
    estimates: Estimates | None = None
    input: InputSummary | None = None
    """The columns of the table."""

    @classmethod
    def of(cls, results: Mapping[Any, Result]) -> "Results":
        return cls(list(results), dict(enumerate(results.values())))

    def __getitem__(self, series: int) -> Result:
        if series in self.made:
            return self.made[series]
        assert self.estimates is not None
        return assemble(self.estimates, series)

    @property
    def _in_arrays(self) -> Mask:
        chosen = np.ones(len(self.ids), dtype=bool)
        chosen[list(self.made)] = False
        return chosen

    @property
    def by_horizon(self) -> bool:
        if self.estimates is not None:
            return self.estimates.common.by_horizon
        return any(result.horizon_results for result in self.made.values())

    def weights(self) -> pd.DataFrame | None:
        """By series, if the arrays have them all."""
        if self.made or self.estimates is None or self.estimates.common.combiner.rule is not None:
            return None
        return frames.weights_by_series(self.estimates)

    def tidy(self, by_horizon: bool = False) -> pd.DataFrame:
        """A row for each series, or for each of its horizons, indexed by the series' number."""
        parts = [] if self.estimates is None else [frames.tidy(self.estimates, self._in_arrays, by_horizon)]
        rows, numbers = [], []
        for number, result in self.made.items():
            pieces: Mapping[Any, Result] = (
                result.horizon_results if by_horizon and result.horizon_results else {None: result}
            )
            for horizon, piece in pieces.items():
                label = {"horizon": horizon} if by_horizon else {}
                rows.append({**label, "rows": piece.input.rows, **tidy_row(piece)})
                numbers.append(number)
        if rows:
            listed = pd.DataFrame(rows, index=numbers)
            parts.append(listed.astype({"loss_value": float}) if "loss_value" in listed else listed)
        return pd.concat(parts).sort_index(kind="stable")

    def pooling(self) -> pd.DataFrame:
        """A row for each weight that was pooled, indexed by the series' number."""
        rows = [(number, row) for number, result in self.made.items() for row in pooling_rows(result)]
        figures: Any = {"origins": "Int64", "horizon": "Int64", "own": float, "pooled": float, "final": float}
        columns = ["horizon", "forecast", "origins", "own", "pooled", "final"]
        parts = [pd.DataFrame([row for _, row in rows], [number for number, _ in rows], columns)]
        if self.estimates is not None and self.estimates.fits.pooling is not None:
            parts.append(frames.pooling(self.estimates, self.estimates.fits.pooling, self._in_arrays))
        return pd.concat([part.astype(figures) for part in parts if len(part)] or parts[:1]).sort_index(kind="stable")

    def forecasts(self) -> pd.DataFrame:
        """A row per series and future period, with the series in `id`."""
        rows = [
            {"place": number, **_forecast_row(point, result)}
            for number, result in self.made.items()
            for point in result.forecast
        ]
        parts = [] if self.estimates is None else [frames.forecasts(self.estimates, self._in_arrays)]
        if rows or not parts:
            listed = pd.DataFrame(rows, columns=None if rows else ["place", "time", *FIGURES])
            parts = [listed.astype(dict.fromkeys(FIGURES, float)), *(part for part in parts if len(part))]
        frame = pd.concat(parts).sort_values("place", kind="stable")
        return frame.assign(id=pd.Series([self.ids[place] for place in frame["place"]], frame.index, object))

    def half_widths(self) -> Floats:
        """By series; NaN for one with none, or with one for each horizon."""
        widths = np.full(len(self.ids), np.nan)
        if self.estimates is not None and not self.by_horizon:
            widths[:] = self.estimates.units.intervals.half_widths
        for number, result in self.made.items():
            widths[number] = np.nan if result.half_width is None else result.half_width
        return widths

    def warnings(self) -> Iterator[tuple[tuple[str, ...], list[Any]]]:
        """One series' warnings, and all the series that have warnings of the same kinds."""
        if self.estimates is not None:
            for members in frames.alike_in_warnings(self.estimates, self._in_arrays):
                yield self[int(members[0])].warnings, [self.ids[number] for number in members.tolist()]
        for number, result in self.made.items():
            yield result.warnings, [self.ids[number]]


def _forecast_row(point: Forecast, result: Result) -> dict[str, Any]:
    row = point.model_dump(exclude={"quantiles"})
    row |= {f"q{level}": value for level, value in (point.quantiles or {}).items()}
    lacking = result.details.get("fallback_horizons")
    fallback = result.details.get("fallback") if lacking is None or point.horizon in lacking else None
    return row | {"missing": ", ".join(point.missing) or None, "fallback": fallback}
