"""The loss and the interval of a method that learns row by row, from the errors that its result keeps."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.fitting import bias
from optcomb.fitting.intervals import calibration_rows, spread_of
from optcomb.models.base.combination import ErrorHistory
from optcomb.results.forecasts import Interval, too_few_for_interval
from optcomb.results.records import LossValue
from optcomb.results.result import Result
from optcomb.tables.sample import Sample


def _as_made(estimator: Any, history: ErrorHistory) -> Floats:
    return bias.corrected(history.errors, history.when) if estimator.spec.debias else history.errors


def loss_of_history(estimator: Any, history: ErrorHistory) -> LossValue:
    rows = Sample((), np.empty((len(history.actual), 0)), history.actual, dating=history.when)
    return LossValue(name=estimator.loss.name, value=estimator.loss.of(_as_made(estimator, history), rows))


def loss_as_made(estimator: Any, results: Iterable[Result]) -> LossValue:
    """Over all horizons."""
    loss = estimator.loss
    if loss.needs_sample:
        scored = [(one.loss.value, one.input.rows) for one in results if one.loss and one.loss.value is not None]
        mean = sum(value * rows for value, rows in scored) / sum(rows for _, rows in scored) if scored else None
        return LossValue(name=loss.name, value=mean)
    histories = [estimator.error_history(result) for result in results]
    errors = np.concatenate([_as_made(estimator, history) for history in histories])
    return LossValue(name=loss.name, value=float(loss(errors, np.concatenate([one.actual for one in histories]))))


def interval_as_made(estimator: Any, history: ErrorHistory) -> Interval | str:
    confidence, rows = estimator.spec.confidence, len(history.errors)
    if not (held := calibration_rows(rows, 1, confidence)):
        return too_few_for_interval(confidence, rows)
    return Interval(*map(float, spread_of(_as_made(estimator, history)[-held:], confidence)))
