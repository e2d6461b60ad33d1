"""A fit as the fields of a Result, and back again."""

from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.errors import counted
from optcomb.core.messages import Message
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.fitted import Average, FittedForm, loss_of
from optcomb.models.holt_winters.forecast import forecasts
from optcomb.models.holt_winters.forms import CONSTANTS, NEUTRAL, Form
from optcomb.models.holt_winters.recursion import Smoother
from optcomb.models.holt_winters.starts import SmoothingState
from optcomb.results.records import LossValue
from optcomb.results.result import Result
from optcomb.tables.losses import Loss
from optcomb.tables.series import Series


class SavedState(TypedDict):
    level: float
    trend: float
    seasons: list[float]


class SavedForm(TypedDict):
    form: dict[str, str]
    weight: float
    parameters: dict[str, float]
    loss: float | None
    start: SavedState
    final: SavedState
    spent: float


class HoltWintersDetails(TypedDict):
    period: int
    sse: float
    start: SavedState
    final: SavedState
    series: dict[str, list[Any]]
    """Columns, with a row per period."""
    forms: NotRequired[list[SavedForm]]
    seed: NotRequired[int]
    """Release 0.1.0 saved neither of these two."""
    grid_size: NotRequired[int]
    ranking: NotRequired[dict[str, list[float]]]


def with_fit(result: Result, series: Series, average: Average, measure: Loss, horizon: int, seed: int) -> Result:
    """The constants and states are the heaviest form's; all else is the average's."""
    main, labels, first = average.fits[0], series.time.labels(), int(series.known[0])
    gaps, errors = np.isnan(series.values), average.one_step - series.values
    values = np.where(gaps, average.estimates(), series.values) if gaps.any() else series.values
    scored = np.where(np.isnan(errors), np.nan, series.values)
    errors = errors[~np.isnan(errors)]
    unfitted: list[Any] = [None] * (first + max(fit.smoother.period for fit in average.fits))
    states = zip(("level", "trend", "season"), zip(*main.history, strict=True), strict=True)
    details: HoltWintersDetails = {
        "period": len(unfitted) - first,
        "sse": float(errors @ errors),
        "start": _saved(main.smoother.start),
        "final": _saved(main.final),
        "series": {
            "time": labels,
            "value": values.tolist(),
            "kind": ["extrapolated"] * first + ["interpolated" if gap else "observed" for gap in gaps[first:].tolist()],
            "fitted": unfitted + average.one_step[len(unfitted) :].tolist(),
            **{name: unfitted[: first + main.smoother.period] + list(column) for name, column in states},
        },
        "forms": [
            {
                "form": dict(vars(fit.form)),
                "weight": weight,
                "parameters": fit.form.named(fit.constants),
                "loss": loss_of(measure, fit.one_step, scored),
                "start": _saved(fit.smoother.start),
                "final": _saved(fit.final),
                "spent": fit.smoother.spent,
            }
            for fit, weight in zip(average.fits, average.weights, strict=True)
        ],
        "seed": seed,
    }
    points, warnings = forecasts(series, average, horizon, result.specification["confidence"], seed)
    return result.with_(
        parameters=main.form.named(main.constants),
        loss=LossValue(name=measure.name, value=loss_of(measure, average.one_step, scored)),
        filled={labels[index]: float(values[index]) for index in np.flatnonzero(gaps)},
        forecast=points,
        details={**details, **result.details},
        warnings=(*result.warnings, *_late_start(series, values), *warnings),
        input=result.input.model_copy(update={"rows": len(errors)}),
    )


def _late_start(series: Series, values: Floats) -> list[str]:
    if not (first := int(series.known[0])):
        return []
    negative = values[:first].min() < 0 <= np.nanmin(series.values)
    warning = Message(
        SeriesCode.LATE_START,
        "The series begins at {start}. Values for the {periods} before it are extrapolated backwards{below_zero}, and "
        "have no part in the fit. If the series did not exist then, ignore them.",
        start=series.time.label(first),
        periods=counted(first, "period"),
        below_zero=", some below zero" if negative else "",
    )
    return [warning]


def _saved(state: SmoothingState) -> SavedState:
    return {"level": state.level, "trend": state.trend, "seasons": state.seasons}


def forms_of(result: Result) -> list[SavedForm]:
    details = cast(HoltWintersDetails, result.details)
    if "forms" in details:
        return details["forms"]
    assert result.loss is not None
    only: SavedForm = {
        "form": dict(vars(Form(seasonal=result.specification["seasonal"]))),
        "weight": 1.0,
        "parameters": result.parameters or {},
        "loss": result.loss.value,
        "start": details["start"],
        "final": details["final"],
        "spent": 0.0,
    }
    return [only]


def observed_values(result: Result) -> Floats:
    """The series that it was fitted on, with NaN in its gaps."""
    columns = cast(HoltWintersDetails, result.details)["series"]
    return np.where(np.array(columns["kind"]) == "observed", np.array(columns["value"], dtype=float), np.nan)


def restored(saved: SavedForm, values: Floats, skipped: int) -> FittedForm:
    """The saved constants, run from the saved start."""
    smoother = Smoother(
        values[skipped:], skipped, Form(**saved["form"]), SmoothingState(**saved["start"]), saved["spent"]
    )
    constants = [saved["parameters"].get(name, neutral) for name, neutral in zip(CONSTANTS, NEUTRAL, strict=True)]
    return FittedForm(smoother, np.array(constants))
