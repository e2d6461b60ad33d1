"""The results of many series. They are held as arrays, and a Result is made only when one is asked for."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import by_name
from optcomb.batch.chunks import Part
from optcomb.combining import missing_warnings, weighted_sum
from optcomb.errors import InputError, OptcombWarning, counted, listed
from optcomb.fitting.assembly import duplicate_warnings, forecast_points
from optcomb.fitting.intervals import too_few_rows_warning
from optcomb.models.base.combination import Combination
from optcomb.models.base.fit import NOT_UNIQUE, Weights
from optcomb.proving.proof import BY_CONDITIONS
from optcomb.records import Check, InputSummary, Lagrange, LossValue, SolverUsed
from optcomb.results import FORMAT_VERSION, SOLVED, Presentable, Result, aligned, tidy_row
from optcomb.solvers.problem import Outcome
from optcomb.tables.keys import id_text, loosely
from optcomb.tables.sample import dropped_warning, empty_columns_warning, few_rows_warning, filled_warning


class ManyResults(Presentable, Mapping[Any, Result]):
    """A mapping from series to Result, with tidy views of them all."""

    def __init__(
        self,
        parts: Sequence[Part],
        spec: Any,
        notes: Sequence[str],
        warnings: Sequence[str],
        digest: str | Callable[[], str],
    ) -> None:
        """A function for `digest` puts off hashing the input until the results are saved."""
        self._parts, self._spec, self._digest = list(parts), spec, digest
        self.notes, self.warnings = tuple(notes), tuple(warnings)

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
            return _result_from_arrays(self._spec, part, index)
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
        frame = pd.concat([_tidy_part(self._spec, part) for part in self._parts])
        frame.index = pd.Index(list(self), name=self._input.series or "series")
        return self._in_order(frame)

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


def _status(spec: Combination, part: Part) -> Any:
    return "optimal" if "solver" in part.data and not spec.shrink else "formula"


def _tidy_part(spec: Combination, part: Part) -> pd.DataFrame:
    arrays, frames = part.arrays, []
    settled = np.flatnonzero(arrays["settled"])
    if len(settled):
        columns = {
            "rows": arrays["rows"][settled],
            "status": _status(spec, part),
            "loss_value": arrays["loss"][settled],
        }
        if spec.row_rule is None:
            columns |= {
                f"weight_{name}": arrays["weights"][settled, column]
                for column, name in enumerate(part.data["input"]["forecasts"])
            }
        if arrays["intercept"][settled].any():
            columns["intercept"] = arrays["intercept"][settled]
        frames.append(pd.DataFrame(columns | {"reason": None}, index=settled))
    if results := {int(index): Result.model_validate(result) for index, result in part.data["results"].items()}:
        frames.append(
            pd.DataFrame([{"rows": r.input.rows, **tidy_row(r)} for r in results.values()], index=list(results))
        )
    return frames[0] if len(frames) == 1 else pd.concat(frames).sort_index()


def _result_from_arrays(spec: Combination, part: Part, index: int) -> Result:
    arrays, data = part.arrays, part.data
    has, rows = arrays["has"][index], int(arrays["rows"][index])
    own_key = {name: own for name, own in (data["input"].get("key_values") or {}).items() if name == part.ids[index]}
    summary = InputSummary.model_validate(
        {**data["input"], "rows": rows, "last_stamp": int(arrays["last_stamp"][index]), "key_values": own_key or None}
    )
    names = tuple(name for name, present in zip(summary.forecasts, has, strict=True) if present)

    def own(key: str) -> Any:
        return arrays[key][index][has] if arrays[key].ndim == 2 else arrays[key][index]

    weights, is_rule = own("weights"), spec.row_rule is not None
    details = {key.removeprefix("detail "): own(key) for key in arrays if key.startswith("detail ")}
    residual, bound = details.pop("optimality", None), details.pop("bound", None)
    concerns = {text: own(f"concern {number}") for number, text in enumerate(data["concerns"])}
    fit = Weights(weights, details=details, concerns=concerns).as_fit(names)
    twins = own("twins")
    groups = [np.flatnonzero(twins == first).tolist() for first in np.flatnonzero(np.bincount(twins) > 1)]
    said = [
        *([] if has.all() else [empty_columns_warning([name for name in summary.forecasts if name not in names])]),
        *([filled_warning(int(own("filled")), spec.uses_present)] if own("filled") else []),
        *([dropped_warning(int(own("dropped")))] if own("dropped") else []),
        *([] if spec.uses_present or rows >= len(names) else [few_rows_warning(rows, len(names))]),
        *duplicate_warnings(names, groups, None if is_rule else weights),
        *fit.warnings,
        *([NOT_UNIQUE] if fit.outcome.unique is False else []),
    ]
    fields: dict[str, Any] = (
        {"details": spec.row_rule.details(names)}
        if spec.row_rule
        else {"weights": by_name(names, weights), "details": fit.details}
    )
    fields["details"] |= spec.lineage()
    fields["solver"] = SolverUsed(**data["solver"]) if "solver" in data else SolverUsed.built_in()
    if _status(spec, part) == "optimal":
        multiplier = float(own("multiplier"))
        # A checkpoint from before these were kept has neither a bound nor the level's part of the multiplier.
        sums = {"sum_to_one": multiplier + float(own("level_multiplier"))} if "level_multiplier" in arrays else {}
        sse = float(own("sse"))
        proved = Outcome("optimal", objective=sse, bound=None if bound is None else min(float(bound), sse))
        fields |= {
            "objective": sse,
            "bound": proved.bound,
            "gap": proved.gap,
            "check": Check(feasibility=abs(weights.sum() - 1), optimality=residual, proof=BY_CONDITIONS),
            "lagrange": Lagrange(
                multiplier=multiplier,
                dof=max(rows - (len(weights) if spec.least_weight < 0 else int(np.count_nonzero(weights))) + 1, 0),
                bounds=by_name(names, own("bound_multipliers")),
                constraints=sums,
            ),
        }
    future = slice(*np.searchsorted(arrays["future_series"], [index, index + 1]))
    if future.stop > future.start:
        values, lacking, spread = (
            arrays["future_values"][future],
            arrays["future_lacking"][future],
            arrays["spread"][index],
        )
        stamps = arrays["future_stamps"][future].tolist()
        labels = (
            data["future_labels"][future]
            if "future_labels" in data
            else [summary.calendar.label(stamp) for stamp in stamps]
        )
        fields["forecast"] = forecast_points(
            labels, values, lacking, summary.forecasts, None if np.isnan(spread[0]) else spread
        )
        fields["half_width"] = None if np.isnan(spread[1]) else float(spread[1])
        said += missing_warnings(summary.forecasts, values, lacking, is_rule)
        said += [too_few_rows_warning(spec, rows)] if np.isnan(spread[0]) else []
    return Result(
        method=spec.method,
        status=_status(spec, part),
        intercept=float(own("intercept")),
        unique=fit.outcome.unique,
        loss=LossValue(name=spec.measure.name, value=float(own("loss"))),
        warnings=tuple(said),
        specification=spec.to_data(),
        input=summary,
        **fields,
    )
