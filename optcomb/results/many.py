"""The results of many series. They are held as arrays, and a Result is made only when one is asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.codes import Code
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.messages import Message, option, shown, without
from optcomb.core.services import UPDATER
from optcomb.results.aligning import aligned, aligned_quantiles, require_levels, warn_of
from optcomb.results.chunk import FIGURES, Results
from optcomb.results.combining import missing_warnings, weighted_sum, with_median
from optcomb.results.diagnostics import diagnostics_of
from optcomb.results.records import InputSummary
from optcomb.results.result import FORMAT_VERSION, SOLVED, Presentable, Result
from optcomb.results.series_warnings import counted_warnings
from optcomb.tables.groups import equal_keys
from optcomb.tables.keys import id_text, loosely
from optcomb.tables.keywords import ReadKeywords
from optcomb.tables.quantiles import level_name
from optcomb.tables.table import Table

NEEDS_SERIES = Message(
    Code.NO_SERIES_COLUMN, "The new table needs the series column. Name it with {series}.", series=option("data.series")
)


class ManyResults(Presentable, Mapping[Any, Result]):
    """A mapping from series to Result, with tidy views of them all."""

    portfolio: Result
    """The decision for the whole. Only a shared purchase has it."""
    _table: Table | None = None
    """Kept only for a page's charts."""

    def __init__(
        self,
        chunks: Sequence[Results],
        notes: Sequence[str],
        warnings: Sequence[str],
        digest: str | Callable[[], str],
        count_warnings: bool = False,
    ) -> None:
        """A function for `digest` puts off hashing the input until the results are saved."""
        self._chunks, self._digest = list(chunks), digest
        self.notes, self._warnings, self._count_warnings = tuple(notes), tuple(warnings), count_warnings

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        return (*self._warnings, *counted_warnings(self._chunks)) if self._count_warnings else self._warnings

    @classmethod
    def of(
        cls, results: Mapping[Any, Any], notes: Sequence[str], warnings: Sequence[str], digest: str
    ) -> "ManyResults":
        """From each series' Result, or its plain data."""
        chunk = Results.of({series_id: Result.model_validate(result) for series_id, result in results.items()})
        return cls([chunk], notes, warnings, digest)

    def _sha256(self) -> str:
        return self._digest if isinstance(self._digest, str) else self._digest()

    def __reduce__(self) -> tuple[Any, ...]:
        """As whole results, so that a pickle does not depend on how this release holds them."""
        return ManyResults.of, (dict(self.items()), self.notes, self.warnings, self._sha256())

    def __repr__(self) -> str:
        return f"ManyResults({len(self):,} series: {self.summary})"

    def __len__(self) -> int:
        return sum(len(chunk.ids) for chunk in self._chunks)

    def __iter__(self) -> Iterator[Any]:
        return (series_id for chunk in self._chunks for series_id in chunk.ids)

    @cached_property
    def _places(self) -> dict[str, tuple[Results, int]]:
        return {str(series_id): (chunk, place) for chunk in self._chunks for place, series_id in enumerate(chunk.ids)}

    def __contains__(self, series_id: object) -> bool:
        return id_text(series_id) in self._places

    def __getitem__(self, series_id: Any) -> Result:
        chunk, place = self._places[id_text(series_id)]
        return chunk[place]

    @cached_property
    def _input(self) -> InputSummary:
        """The columns of the whole table."""
        inputs = [chunk.input for chunk in self._chunks if chunk.input is not None]
        saved = (result.input for chunk in self._chunks for result in chunk.made.values())
        inputs = inputs or [one for one in saved if one.rows or one.series]
        if not inputs:
            return InputSummary()
        names = tuple(dict.fromkeys(name for one in inputs for name in one.forecasts))
        keys = {series_id: parts for one in inputs for series_id, parts in (one.key_values or {}).items()}
        return inputs[0].model_copy(update={"forecasts": names, "key_values": keys or None})

    @cached_property
    def _tidy(self) -> pd.DataFrame:
        frame = pd.concat([chunk.tidy() for chunk in self._chunks])
        frame.index = self._index
        return self._in_order(frame)

    @property
    def _index(self) -> Any:
        return pd.Index(list(self), name=self._input.series or "series")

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
        parts = [frame for chunk in self._chunks if (frame := chunk.weights()) is not None]
        if len(parts) == len(self._chunks):
            frame = pd.concat(parts).fillna(0.0).set_axis(self._index)
            return frame[[name for name in self._input.forecasts if name in frame]]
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
        if not any(chunk.by_horizon for chunk in self._chunks):
            return self._with_keys(self._tidy.index, self._tidy)
        parts = [chunk.tidy(by_horizon=True) for chunk in self._chunks]
        ids = [chunk.ids[place] for chunk, part in zip(self._chunks, parts, strict=True) for place in part.index]
        return self._with_keys(ids, self._in_order(pd.concat(parts, ignore_index=True).astype({"horizon": "Int64"})))

    def pooling(self) -> pd.DataFrame:
        """A row per series (and horizon) and forecast: its `own` weight, the `pooled` one, and the `final` one.

        `origins` is the history that the own weight rests on. The table is empty if nothing was pooled.
        """
        parts = [chunk.pooling() for chunk in self._chunks]
        ids = [chunk.ids[place] for chunk, part in zip(self._chunks, parts, strict=True) for place in part.index]
        frame = pd.concat(parts, ignore_index=True)
        return self._with_keys(
            ids, frame if any(chunk.by_horizon for chunk in self._chunks) else frame.drop(columns="horizon")
        )

    def _with_keys(self, ids: Any, frame: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([pd.DataFrame(self._input.key_columns(ids)), frame.reset_index(drop=True)], axis=1)

    def _forecasts(self) -> pd.DataFrame:
        ahead = ["origin", "horizon"] if self._input.origin or self._input.horizon else []
        levels = [f"q{level_name(level)}" for level in self._input.levels or ()]
        columns = ["id", "time", *ahead, *FIGURES, *levels, "missing", "fallback"]
        return pd.concat([chunk.forecasts() for chunk in self._chunks]).reindex(columns=columns)

    def forecasts(self) -> pd.DataFrame:
        """A row per series and future period."""
        frame = self._forecasts()
        kept = frame.drop(columns=["id", *(name for name in ("missing", "fallback") if frame[name].isna().all())])
        return self._with_keys(frame["id"].tolist(), kept)

    def to_data(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "summary": self.summary,
            "input_sha256": self._sha256(),
            "warnings": list(map(shown, self.warnings)),
            "notes": list(map(shown, self.notes)),
            **diagnostics_of(warnings=self.warnings, notes=self.notes),
            "series": {str(series_id): result.to_data() for series_id, result in self.items()},
        }

    def predict(self, frame: Any, **options: Unpack[ReadKeywords]) -> "pd.Series[float]":
        """Each row's combined forecast under its own series' weights, by the rules of `Result.predict`."""
        if not self._example.input.forecasts:
            newer = self.update(frame, **options)
            warn_of(newer.warnings)
            ahead = newer.forecasts()
            return ahead.set_index(list(ahead.columns[: ahead.columns.get_loc("value")]))["value"].rename("forecast")
        predicted = self._predict(frame, dict(options))
        warn_of(predicted.notes)
        return aligned(predicted.values, predicted.table, frame)

    def predict_quantiles(self, frame: Any, **options: Unpack[ReadKeywords]) -> pd.DataFrame:
        """As `predict`, for quantile forecasts: a column for each level, such as q0.9."""
        predicted = self._predict(frame, dict(options))
        warn_of([*predicted.table.warnings, *predicted.notes])
        return aligned_quantiles(predicted.quantiles, require_levels(predicted.table), frame)

    def update(self, data: Any, **options: Unpack[ReadKeywords]) -> "ManyResults":
        """`Result.update` for each series."""
        updated: ManyResults = UPDATER.get().update(self, data, dict(options))
        return updated

    @cached_property
    def _example(self) -> Result:
        solved = self._tidy["status"].isin(SOLVED)
        if not solved.any():
            raise InputError("No series has weights, so there is nothing to apply.")
        with_history = solved & (self._tidy["rows"] > 0)
        return self[(with_history if with_history.any() else solved).idxmax()]

    @cached_property
    def _usual_weights(self) -> "pd.Series[float]":
        return self.weights.mean()

    def _fallback(self, table: Table) -> tuple[Floats, str]:
        """For rows of a series that has no weights: their combined forecasts, and how they were made."""
        example = self._example
        if example.details.get("pooled") or example._combiner().rule is not None:
            rows = table.select([name for name in table.names if name in example.input.forecasts])
            level = 0.0 if example.details.get("pooled") else example.intercept
            how = "by the common weights" if example.weight_by_name else "by the same rule"
            return example._combine(rows)[0] - level, how
        usual, how = self._usual_weights, "by the other series' mean weights"
        if common := example.details.get("pooling", {}).get("portfolio"):
            usual, how = pd.Series(common), "by the portfolio's weights"
        weights = usual.reindex(table.names, fill_value=0.0).to_numpy()
        # An intercept belongs to its own series' level, and so do weights that need not sum to one.
        if ("intercept" in self._tidy and not common) or abs(usual.sum() - 1) > 1e-6:
            weights, how = (weights != 0).astype(float), "the plain mean of its forecasts"
        present = np.where(np.isnan(table.forecasts), 0.0, weights)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = present / np.where(present.sum(axis=1) > 0, present.sum(axis=1), np.nan)[:, None]
        values = (np.nan_to_num(table.forecasts) * shares).sum(axis=1)
        return with_median(values, table.forecasts, example._combiner().median_share), how

    def _predict(self, data: Any, options: dict[str, Any]) -> "Predicted":
        example, weights = self._example, self.weights
        timed = bool(example.seasonal_weights or example.horizon_results)
        combiner = example._combiner()
        one_by_one = combiner.uses_present or combiner.reads_every_forecast or timed or bool(self._input.levels)
        names = [name for name in self._input.forecasts if one_by_one or weights.get(name, np.zeros(1)).any()]
        series = {"series": self._input.keys or self._input.series}
        table = self._input.read_new_rows(data, names, timed, series | options)
        if table.series_codes is None:
            raise InputError(NEEDS_SERIES)
        places = self._places_of(table.series_ids)[table.series_codes]
        values, half_widths = np.full((2, len(table)), np.nan)
        predicted = Predicted(table, values, half_widths, [], [], np.full((len(table), len(table.levels)), np.nan))
        has_weights = (self._apply_each if one_by_one else self._apply_all)(predicted, places)
        how = None
        if not has_weights.all():
            others = table.take(~has_weights)
            values[~has_weights], how = self._fallback(others)
            if table.levels:
                predicted.quantiles[~has_weights] = self._fallback(others.by_level())[0].reshape(len(others), -1)
            ids = [table.series_ids[code] for code in np.unique(table.series_codes[~has_weights])]
            template = "The forecast is {how}, with no interval, for {series} without weights: {ids}."
            predicted.notes.append(
                Message(Code.FALLBACK, template, how=how, series=counted(len(ids), "series"), ids=listed(ids))
            )
        return predicted._replace(
            fallbacks=[None if flag else how for flag in has_weights.tolist()],
            notes=list(dict.fromkeys(predicted.notes)),
            quantiles=np.sort(predicted.quantiles),
        )

    def _places_of(self, series_ids: Sequence[Any]) -> Ints:
        """Among our own series; −1 for one that is new, or has no weights."""
        ids = pd.Index([str(series_id) for series_id in series_ids])
        places = pd.Index([str(series_id) for series_id in self]).get_indexer(ids)
        if (places < 0).any() and (loose := pd.Index([loosely(str(series_id)) for series_id in self])).is_unique:
            places = np.where(places < 0, loose.get_indexer(ids.map(loosely)), places)
        return np.where(self._tidy["status"].isin(SOLVED).to_numpy()[places], places, -1)

    def _apply_each(self, predicted: "Predicted", places: Ints) -> Mask:
        """Fills in `predicted`, and says which rows had weights."""
        ids, has_weights = list(self), places >= 0
        for rows in equal_keys(places):
            if not has_weights[rows[0]]:
                continue
            result, table = self[ids[places[rows[0]]]], predicted.table
            part = table.take(rows).select([name for name in table.names if name in result.input.forecasts])
            predicted.values[rows], _, warnings = result._combine(part)
            predicted.half_widths[rows] = result._half_widths(part)
            predicted.notes.extend(without(warnings, Code.HORIZON_NOT_FITTED))
            if part.levels:
                predicted.quantiles[rows] = result._quantiles(part)
            if result.horizon_results and part.origins:
                has_weights[rows] = np.isin(part.origins.horizons, list(result.horizon_results))
        return np.asarray(has_weights)

    def _apply_all(self, predicted: "Predicted", places: Ints) -> Mask:
        """The same, where each series has one set of fixed weights."""
        table, rows = predicted.table, np.asarray(places >= 0)
        values, lacking = weighted_sum(table.forecasts[rows], self.weights[list(table.names)].to_numpy()[places[rows]])
        if "intercept" in self._tidy:
            values += self._tidy["intercept"].to_numpy()[places[rows]]
        predicted.values[rows] = values
        predicted.half_widths[rows] = np.concatenate([chunk.half_widths() for chunk in self._chunks])[places[rows]]
        predicted.notes.extend(missing_warnings(table.names, values, lacking, uses_present=False))
        return rows


class Predicted(NamedTuple):
    table: Table
    values: Floats
    half_widths: Floats
    fallbacks: list[str | None]
    """By row: how its forecast was made, if not by its own series' weights."""
    notes: list[str]
    quantiles: Floats
    """By row and level."""
