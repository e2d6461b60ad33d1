"""The results of many series. They are held as arrays, and a Result is made only when one is asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.services import UPDATER
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.results.aligning import aligned, aligned_quantiles, require_levels, warn_of
from optcomb.results.combining import missing_warnings, weighted_sum
from optcomb.results.records import InputSummary
from optcomb.results.result import FORMAT_VERSION, SOLVED, Presentable, Result, tidy_row
from optcomb.results.series_warnings import counted_warnings
from optcomb.results.stacked_results import FIGURES, forecasts_of, half_widths_of, result_from_arrays, tidy_part
from optcomb.tables.keys import id_text, loosely
from optcomb.tables.keywords import ReadKeywords
from optcomb.tables.quantiles import level_name
from optcomb.tables.table import Table


def part_of(results: Mapping[Any, Mapping[str, Any]]) -> ChunkResult:
    data = {"results": {str(index): result for index, result in enumerate(results.values())}}
    return ChunkResult(list(results), data, {"settled": np.zeros(len(results), dtype=bool)})


class ManyResults(Presentable, Mapping[Any, Result]):
    """A mapping from series to Result, with tidy views of them all."""

    portfolio: Result
    """The decision for the whole. Only a shared purchase has it."""
    _table: Table | None = None
    """Kept only for a page's charts."""

    def __init__(
        self,
        parts: Sequence[ChunkResult],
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
        return cls([part_of(results)], None, notes, warnings, digest)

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
    def _places(self) -> dict[str, tuple[ChunkResult, int]]:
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

    def _forecasts(self) -> pd.DataFrame:
        ahead = ["origin", "horizon"] if self._input.origin or self._input.horizon else []
        levels = [f"q{level_name(level)}" for level in self._input.levels or ()]
        columns = ["id", "time", *ahead, *FIGURES, *levels, "missing", "fallback"]
        return pd.concat([forecasts_of(part) for part in self._parts]).reindex(columns=columns)

    def forecasts(self) -> pd.DataFrame:
        """A row per series and future period."""
        frame = self._forecasts()
        shown = frame.drop(columns=["id", *(name for name in ("missing", "fallback") if frame[name].isna().all())])
        return self._with_keys(frame["id"].tolist(), shown)

    def to_data(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "summary": self.summary,
            "input_sha256": self._sha256(),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "series": {str(series_id): result.to_data() for series_id, result in self.items()},
        }

    def predict(self, frame: Any, **options: Unpack[ReadKeywords]) -> "pd.Series[float]":
        """Each row's combined forecast under its own series' weights, by the rules of `Result.predict`."""
        if not self._example.input.forecasts:
            newer = self.update(frame, **options)
            warn_of(newer.warnings)
            ahead = newer.forecasts()
            return ahead.set_index(list(ahead.columns[: ahead.columns.get_loc("value")]))["value"].rename("forecast")
        found = self._predict(frame, dict(options))
        warn_of(found.notes)
        return aligned(found.values, found.table, frame)

    def predict_quantiles(self, frame: Any, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
        """As `predict`, for quantile forecasts: a column for each level, such as q0.9."""
        found = self._predict(frame, dict(options))
        warn_of([*found.table.warnings, *found.notes])
        return aligned_quantiles(found.quantiles, require_levels(found.table), frame)

    def update(self, data: Any, **options: Unpack[ReadKeywords]) -> "ManyResults":
        """`Result.update` for each series."""
        updated: ManyResults = UPDATER.get().update(self, data, dict(options))
        return updated

    @cached_property
    def _example(self) -> Result:
        solved = self._tidy["status"].isin(SOLVED)
        if not solved.any():
            raise InputError("No series has weights, so there is nothing to apply.")
        return self[solved.idxmax()]

    @cached_property
    def _usual_weights(self) -> "pd.Series[float]":
        return self.weights.mean()

    def _fallback(self, table: Table) -> tuple[Floats, str]:
        """For rows of a series that has no weights: their combined forecasts, and how they were made."""
        example = self._example
        if example.details.get("pooled") or example._combiner().rule is not None:
            rows = table.select([name for name in table.names if name in example.input.forecasts])
            own_level = 0.0 if example.details.get("pooled") else example.intercept
            how = "by the common weights" if example.weight_by_name else "by the same rule"
            return example._combine(rows)[0] - own_level, how
        weights, how = (
            self._usual_weights.reindex(table.names, fill_value=0.0).to_numpy(),
            "by the other series' mean weights",
        )
        # An intercept belongs to its own series' level, and so do weights that need not sum to one.
        if "intercept" in self._tidy or abs(self._usual_weights.sum() - 1) > 1e-6:
            weights, how = (weights != 0).astype(float), "the plain mean of its forecasts"
        present = np.where(np.isnan(table.forecasts), 0.0, weights)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = present / np.where(present.sum(axis=1) > 0, present.sum(axis=1), np.nan)[:, None]
        return (np.nan_to_num(table.forecasts) * shares).sum(axis=1), how

    def _predict(self, data: Any, options: dict[str, Any]) -> "Predicted":
        example, solved, weights = self._example, self._tidy["status"].isin(SOLVED), self.weights
        timed = bool(example.seasonal_weights or example.horizon_results)
        one_by_one = example._combiner().uses_present or timed or bool(self._input.levels)
        names = [name for name in self._input.forecasts if one_by_one or weights.get(name, np.zeros(1)).any()]
        series = {"series": self._input.keys or self._input.series}
        table = self._input.read_new_rows(data, names, timed, series | options)
        if table.series_codes is None:
            raise InputError("The new table needs the series column. Name it with --series.")
        ids = pd.Index([str(series_id) for series_id in table.series_ids])
        places = pd.Index([str(series_id) for series_id in self]).get_indexer(ids)
        if (places < 0).any() and (loose := pd.Index([loosely(str(series_id)) for series_id in self])).is_unique:
            places = np.where(places < 0, loose.get_indexer(ids.map(loosely)), places)
        every, known = list(self), (places >= 0) & solved.to_numpy()[places]
        rows, (values, reach) = known[table.series_codes], np.full((2, len(table)), np.nan)
        notes: list[str] = []
        quantiles = np.full((len(table), len(table.levels)), np.nan)
        if one_by_one:
            for code, own in pd.Series(table.series_codes).groupby(table.series_codes).indices.items():
                if known[code]:  # type: ignore[call-overload]
                    result = self[every[places[code]]]  # type: ignore[call-overload]
                    part = table.take(own).select([name for name in names if name in result.input.forecasts])
                    (values[own], _, said), reach[own] = result._combine(part), result._half_widths(part)
                    quantiles[own] = result._quantiles(part) if part.levels else np.nan
                    notes += [text for text in said if not text.startswith("No combined forecast at horizon")]
                    if result.horizon_results and part.origins:
                        rows[own] = np.isin(part.origins.horizons, list(result.horizon_results))
        else:
            chosen = places[table.series_codes[rows]]
            values[rows], lacking = weighted_sum(table.forecasts[rows], weights[names].to_numpy()[chosen])
            values[rows] += self._tidy["intercept"].to_numpy()[chosen] if "intercept" in self._tidy else 0.0
            reach[rows] = np.concatenate([half_widths_of(part) for part in self._parts])[chosen]
            notes = missing_warnings(tuple(names), values[rows], lacking, False)
        how = None
        if not rows.all():
            values[~rows], how = self._fallback(table.take(~rows))
            if table.levels:
                quantiles[~rows] = self._fallback(table.take(~rows).by_level())[0].reshape(-1, len(table.levels))
            lacking_ids = ids[np.unique(table.series_codes[~rows])]
            new = f"{counted(len(lacking_ids), 'series')} without weights: {listed(lacking_ids)}"
            notes.append(f"The forecast is {how}, with no interval, for {new}.")
        return Predicted(
            table,
            values,
            reach,
            [None if own else how for own in rows.tolist()],
            list(dict.fromkeys(notes)),
            np.sort(quantiles),
        )


class Predicted(NamedTuple):
    table: Table
    values: Floats
    half_widths: Floats
    fallbacks: list[str | None]
    """By row: how its forecast was made, if not by its own series' weights."""
    notes: list[str]
    quantiles: Floats
    """By row and level."""
