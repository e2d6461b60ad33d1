"""A chunk's arrays as a table, or as the Result of one of its series."""

from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, by_name
from optcomb.fitting.assembly import CANCELLING, cancel_out, duplicate_warnings, forecast_points
from optcomb.fitting.bias import CANDIDATES, bias_warning
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.fitting.intervals import too_few_rows_warning
from optcomb.models.base.combination import Combination
from optcomb.results.combining import missing_warnings
from optcomb.results.fits import NOT_UNIQUE, Weights
from optcomb.results.records import InputSummary, LossValue, SolverUsed
from optcomb.results.result import Result, tidy_row
from optcomb.tables.calendars import Timeline
from optcomb.tables.sample import dropped_warning, empty_columns_warning, few_rows_warning, filled_warning

FIGURES = ("value", "std_error", "lower", "upper")


def _future_labels(part: ChunkResult, rows: slice) -> list[str]:
    if "future_labels" in part.data:
        return list(part.data["future_labels"][rows])
    calendar = InputSummary.model_validate(part.data["input"]).calendar
    return Timeline(part.arrays["future_stamps"][rows], calendar).labels()


def _fallback_of(point: dict[str, Any], details: dict[str, Any]) -> str | None:
    fitted = "fallback_horizons" in details and point["horizon"] not in details["fallback_horizons"]
    return None if fitted else details.get("fallback")


def forecasts_of(part: ChunkResult) -> pd.DataFrame:
    """A row per series and future period, with the series in `id`."""
    rows = [
        {
            "place": int(index),
            **point,
            **{f"q{level}": value for level, value in point.get("quantiles", {}).items()},
            "missing": ", ".join(point["missing"]) or None,
            "fallback": _fallback_of(point, result["details"]),
        }
        for index, result in part.data["results"].items()
        for point in result["forecast"]
    ]
    frames = [
        pd.DataFrame(rows, columns=None if rows else ["place", "time", *FIGURES]).astype(dict.fromkeys(FIGURES, float))
    ]
    if part.arrays["settled"].any() and len(series := part.arrays["future_series"]):
        values = part.arrays["future_values"]
        error, reach = np.where(np.isnan(values), np.nan, part.arrays["spread"][series].T)
        figures = dict(zip(FIGURES, (values, error, values - reach, values + reach), strict=True))
        stacked = pd.DataFrame({"place": series, "time": _future_labels(part, slice(None)), **figures})
        lacking, names = part.arrays["future_lacking"], np.array(part.data["input"]["forecasts"])
        stacked["missing"] = pd.Series(
            {row: ", ".join(names[lacking[row]]) for row in np.flatnonzero(lacking.any(axis=1))}, dtype=object
        )
        frames = [*frames * bool(rows), stacked[part.arrays["settled"][series]]]
    frame = pd.concat(frames).sort_values("place", kind="stable")
    return frame.assign(id=pd.Series([part.ids[place] for place in frame["place"]], frame.index, object))


def half_widths_of(part: ChunkResult) -> Floats:
    found = part.arrays["spread"][:, 1].copy() if "spread" in part.arrays else np.full(len(part.ids), np.nan)
    for index, result in part.data["results"].items():
        found[int(index)] = result.get("half_width", np.nan)
    return np.asarray(found)


def _status(spec: Combination, part: ChunkResult) -> Any:
    return "optimal" if "solver" in part.data and not (spec.shrink or spec.debias) else "formula"


def _by_series(part: ChunkResult) -> list[str]:
    return [key for key in part.arrays if not key.startswith(("future_", "spread"))]


def tidy_part(spec: Combination, part: ChunkResult) -> pd.DataFrame:
    arrays, frames = part.arrays, []
    settled = np.flatnonzero(arrays["settled"])
    if len(settled):
        names = tuple(part.data["input"]["forecasts"])
        own = spec.stacked_columns({key: arrays[key][settled] for key in _by_series(part)}, names)
        columns = {"rows": arrays["rows"][settled], "status": _status(spec, part), **own}
        columns.setdefault("loss_value", arrays["loss"][settled])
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


def result_from_arrays(spec: Combination, part: ChunkResult, index: int) -> Result:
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
    figures = {key: own(key) for key in _by_series(part)}
    figures |= {key: details.pop(key) for key in ("optimality", "bound") if key in details}  # As they were once kept.
    concerns = {text: own(f"concern {number}") for number, text in enumerate(data["concerns"])}
    fit = Weights(weights, details=details, concerns=concerns).as_fit(names)
    twins = own("twins")
    groups = [np.flatnonzero(twins == first).tolist() for first in np.flatnonzero(np.bincount(twins) > 1)]
    said = [
        *([] if has.all() else [empty_columns_warning([name for name in summary.forecasts if name not in names])]),
        *([filled_warning(int(own("filled")), spec.uses_present)] if own("filled") else []),
        *([dropped_warning(int(own("dropped")))] if own("dropped") else []),
        *([] if spec.uses_present or rows >= len(names) else [few_rows_warning(rows, len(names))]),
        *([bias_warning(float(own("bias")))] if "bias" in arrays and own("bias") else []),
        *duplicate_warnings(names, groups, None if is_rule else weights),
        *([CANCELLING] if cancel_out(weights) else []),
        *fit.warnings,
        *([NOT_UNIQUE] if fit.outcome.unique is False else []),
    ]
    fields: dict[str, Any] = (
        {"details": spec.row_rule.details(names)}
        if spec.row_rule
        else {"weights": by_name(names, weights), "details": fit.details}
    )
    fields["loss"] = LossValue(name=spec.measure.name, value=float(own("loss")))
    fields |= {} if spec.shrink or (spec.debias and spec.has_model) else spec.stacked_fields(figures, names, weights)
    if spec.debias:
        shares = {name: float(own(f"debias {name}")) for name in CANDIDATES}
        fields["details"] |= {"debias": {"intercept": float(own("debias intercept")), "shares": shares}}
    fields["details"] |= spec.lineage()
    fields["solver"] = SolverUsed(**data["solver"]) if "solver" in data else SolverUsed.built_in()
    fields["half_width"] = None if np.isnan(reach := arrays["spread"][index, 1]) else float(reach)
    future = slice(*np.searchsorted(arrays["future_series"], [index, index + 1]))
    if future.stop > future.start:
        values, lacking, spread = (
            arrays["future_values"][future],
            arrays["future_lacking"][future],
            arrays["spread"][index],
        )
        labels = _future_labels(part, future)
        fields["forecast"] = forecast_points(
            labels, values, lacking, summary.forecasts, None if np.isnan(spread[0]) else spread
        )
        said += missing_warnings(summary.forecasts, values, lacking, is_rule)
        said += [too_few_rows_warning(spec, rows)] if np.isnan(spread[0]) else []
    return Result(
        method=spec.method,
        status=_status(spec, part),
        intercept=float(own("intercept")),
        unique=None if fit.outcome.unique and not figures.get("only", True) else fit.outcome.unique,
        warnings=tuple(said),
        specification=spec.to_data(),
        input=summary,
        **fields,
    )
