"""The results of many series. They are held as arrays, and a Result is made only when one is asked for."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optcomb.batch.chunks import Part
from optcomb.batch.series_warnings import counted_warnings
from optcomb.batch.stacked_results import result_from_arrays, tidy_part
from optcomb.combining import missing_warnings, weighted_sum
from optcomb.errors import InputError, OptcombWarning, counted, listed
from optcomb.records import InputSummary
from optcomb.results import FORMAT_VERSION, SOLVED, Presentable, Result, aligned, tidy_row
from optcomb.tables.keys import id_text, loosely


class ManyResults(Presentable, Mapping[Any, Result]):
    """A mapping from series to Result, with tidy views of them all."""

    def __init__(
        self,
        parts: Sequence[Part],
        spec: Any,
        notes: Sequence[str],
        warnings: Sequence[str],
        digest: str | Callable[[], str],
        count_warnings: bool = False,
    ) -> None:
        """A function for `digest` puts off hashing the input until the results are saved."""
        self._parts, self._spec, self._digest = list(parts), spec, digest
        self.notes, self._warnings, self._count_warnings = tuple(notes), tuple(warnings), count_warnings

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return (*self._warnings, *(counted_warnings(self._parts, self._spec) if self._count_warnings else ()))

    @classmethod
    def of(
        cls, results: Mapping[Any, Mapping[str, Any]], notes: Sequence[str], warnings: Sequence[str], digest: str
    ) -> "ManyResults":
        """From each series' result as plain data."""
        data = {"results": {str(index): result for index, result in enumerate(results.values())}}
        part = Part(list(results), data, {"settled": np.zeros(len(results), dtype=bool)})
        return cls([part], None, notes, warnings, digest)

    def _sha256(self) -> str:
        return self._digest if isinstance(self._digest, str) else self._digest()

    def __reduce__(self) -> tuple[Any, ...]:
        return ManyResults, (self._parts, self._spec, self.notes, self.warnings, self._sha256())

    def __repr__(self) -> str:
        return f"ManyResults({len(self):,} series: {self.summary})"

    def __len__(self) -> int:
        return sum(len(part.ids) for part in self._parts)

    def __iter__(self) -> Iterator[Any]:
        return (series_id for part in self._parts for series_id in part.ids)

    @cached_property
    def _places(self) -> dict[str, tuple[Part, int]]:
        return {str(series_id): (part, index) for part in self._parts for index, series_id in enumerate(part.ids)}

    def __contains__(self, series_id: object) -> bool:
        return id_text(series_id) in self._places

    def __getitem__(self, series_id: Any) -> Result:
        part, index = self._places[id_text(series_id)]
        if part.arrays["settled"][index]:
            return result_from_arrays(self._spec, part, index)
        return Result.model_validate(part.data["results"][str(index)])

    @cached_property
    def _input(self) -> InputSummary:
        """The columns of the whole table."""
        inputs = [part.data["input"] for part in self._parts if "input" in part.data]
        saved = (r["input"] for part in self._parts for r in part.data["results"].values())
        inputs = inputs or [one for one in saved if one["rows"] or one["series"]]
        names = tuple(dict.fromkeys(name for one in inputs for name in one["forecasts"]))
        values = {name: own for one in inputs for name, own in (one.get("key_values") or {}).items()}
        merged = {"forecasts": names, "key_values": values or None}
        return InputSummary.model_validate({**inputs[0], **merged}) if inputs else InputSummary()

    @cached_property
    def _tidy(self) -> pd.DataFrame:
        frame = pd.concat([tidy_part(self._spec, part) for part in self._parts])
        frame.index = self._index
        return self._in_order(frame)

    @property
    def _index(self) -> Any:
        return pd.Index(
            [series_id for part in self._parts for series_id in part.ids], name=self._input.series or "series"
        )

    def _in_order(self, frame: pd.DataFrame) -> pd.DataFrame:
        in_order = [f"weight_{name}" for name in self._input.forecasts if f"weight_{name}" in frame]
        weights = in_order or [str(name) for name in frame if str(name).startswith("weight_")]
        if frame[weights].isna().to_numpy().any():
            solved = frame["status"].isin(SOLVED).to_numpy()
            frame.loc[solved, weights] = frame.loc[solved, weights].fillna(0.0)
        if "intercept" in frame:
            frame["intercept"] = frame["intercept"].fillna(0.0)
        return frame[[*frame.columns.drop([*weights, "reason"]), *weights, "reason"]]

    @property
    def weights(self) -> pd.DataFrame:
        """A row per series. A forecast that a series lacks has 0; a series with no answer has NaN throughout."""
        if self._spec is not None and all(part.arrays["settled"].all() for part in self._parts):
            names = {tuple(part.data["input"]["forecasts"]) for part in self._parts}
            if len(names) == 1 and self._spec.row_rule is None:
                weights = np.concatenate([part.arrays["weights"] for part in self._parts])
                return pd.DataFrame(weights, self._index, list(names.pop()))
        frame = self._tidy.filter(regex="^weight_").rename(columns=lambda name: name.removeprefix("weight_"))
        return frame.astype(float)

    @property
    def status(self) -> "pd.Series[str]":
        return self._tidy["status"]

    @property
    def summary(self) -> dict[str, int]:
        """The number of series with each status."""
        return {str(status): int(count) for status, count in self.status.value_counts().items()}

    def to_frame(self) -> pd.DataFrame:
        """A row per series (and horizon): its status, loss, weights and, if it has no answer, the reason."""
        frame = self._tidy
        if any("horizon_results" in own for part in self._parts for own in part.data["results"].values()):
            parts: list[tuple[Any, int | None, Result]] = []
            for key, own in self.items():
                parts += (
                    [(key, *pair) for pair in own.horizon_results.items()]
                    if own.horizon_results
                    else [(key, None, own)]
                )
            rows = [{"horizon": horizon, "rows": own.input.rows, **tidy_row(own)} for _, horizon, own in parts]
            frame = self._in_order(pd.DataFrame(rows, index=[key for key, _, _ in parts]).astype({"horizon": "Int64"}))
        return self._with_keys(frame.index, frame)

    def _with_keys(self, ids: Any, frame: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([pd.DataFrame(self._input.key_columns(ids)), frame.reset_index(drop=True)], axis=1)

    def forecasts(self) -> pd.DataFrame:
        """A row per series and future period."""
        ahead = ["origin", "horizon"] if self._input.origin or self._input.horizon else []
        columns = ["time", *ahead, "value", "std_error", "lower", "upper"]
        rows = [
            (series_id, *(getattr(point, name) for name in columns))
            for part in self._parts
            for index, series_id in enumerate(part.ids)
            if not part.arrays["settled"][index] or len(part.arrays["future_series"])
            for point in self[series_id].forecast
        ]
        return self._with_keys([row[0] for row in rows], pd.DataFrame([row[1:] for row in rows], columns=columns))

    def to_data(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "summary": self.summary,
            "input_sha256": self._sha256(),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "series": {str(series_id): result.to_data() for series_id, result in self.items()},
        }

    def predict(self, frame: Any, **options: Any) -> "pd.Series[float]":
        """Each row's combined forecast under its own series' weights, by the rules of `Result.predict`."""
        table, values, notes = self._predict(frame, options)
        for note in notes:
            warnings.warn(note, OptcombWarning, stacklevel=2)
        return aligned(values, table, frame)

    def _predict(self, data: Any, options: dict[str, Any]) -> tuple[Any, Any, list[str]]:
        solved = self._tidy["status"].isin(SOLVED)
        if not solved.any():
            raise InputError("No series has weights, so there is nothing to apply.")
        example = self[solved.idxmax()]
        timed = bool(example.seasonal_weights or example.horizon_results)
        one_by_one = example._combiner().rule is not None or timed
        weights = self.weights
        names = [name for name in self._input.forecasts if one_by_one or weights.get(name, np.zeros(1)).any()]
        table = self._input.read_new_rows(
            data, names, timed, {"series": self._input.keys or self._input.series, **options}
        )
        if table.series_codes is None:
            raise InputError("The new table needs the series column. Name it with --series.")
        ids = pd.Index([str(series_id) for series_id in table.series_ids])
        places = pd.Index([str(series_id) for series_id in self]).get_indexer(ids)
        if (places < 0).any() and (loose := pd.Index([loosely(str(series_id)) for series_id in self])).is_unique:
            places = np.where(places < 0, loose.get_indexer(ids.map(loosely)), places)
        every = list(self)
        known = (places >= 0) & solved.to_numpy()[places]
        rows = known[table.series_codes]
        values, lacking = np.full(len(table), np.nan), np.zeros(table.forecasts.shape, dtype=bool)
        notes: list[str] = []
        if one_by_one:
            for code, own in pd.Series(table.series_codes).groupby(table.series_codes).indices.items():
                if known[code]:  # type: ignore[call-overload]
                    result = self[every[places[code]]]  # type: ignore[call-overload]
                    values[own], _, said = result._combine(
                        table.take(own).select([n for n in names if n in result.input.forecasts])
                    )
                    notes += said
        else:
            chosen = places[table.series_codes[rows]]
            values[rows], lacking[rows] = weighted_sum(table.forecasts[rows], weights[names].to_numpy()[chosen])
            values[rows] += self._tidy["intercept"].to_numpy()[chosen] if "intercept" in self._tidy else 0.0
            notes = missing_warnings(tuple(names), values[rows], lacking[rows], False)
        if not known.all():
            notes.append(
                f"No combined forecast for {counted(int((~known).sum()), 'series')} without weights: "
                f"{listed(ids[~known])}."
            )
        return table, values, list(dict.fromkeys(notes))
