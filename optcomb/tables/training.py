"""Which rows of each group are fit to learn from, and what is said of the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optcomb.core.arrays import Ints, Mask
from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message, Spelling, commonest, message_of, option
from optcomb.tables.groups import Groups, compact
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table

Refusals = dict[int, InputError]
"""Why some series, groups or cells cannot be fitted, by their number."""


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """Each array has a value for each group."""

    groups: Groups
    """The rows that are fitted."""
    with_actual: Groups
    """Those in the window that have an actual, complete or not."""
    columns: Mask
    """The forecasts that have any value there."""
    dropped: Ints
    filled: Ints


def training_rows(table: Table, groups: Groups, window: int | None, fills: bool) -> TrainingRows:
    """Apply the window, and then the rule for missing forecasts. Where it `fills`, any forecast completes a row."""
    counted = ~np.isnan(table.actual[groups.rows])
    if window is not None:
        counted[counted] = _in_window(table, groups.where(counted), window)
    with_actual = groups.where(counted)
    present = ~np.isnan(table.forecasts[compact(with_actual.rows)])
    if present.all():
        columns = np.repeat(with_actual.sizes[:, None] > 0, len(table.names), axis=1)
        usable, filled = with_actual, np.zeros(len(groups), dtype=np.int64)
    else:
        columns = with_actual.reduce(np.logical_or, present, False)
        given = np.count_nonzero(present, axis=1)
        lacking = columns.sum(axis=1)[with_actual.labels] - given
        complete = (given > 0) & (fills | (lacking == 0))
        usable, filled = with_actual.where(complete), with_actual.count(lacking * complete)
    if table.is_pooled:
        spanned = with_actual.sizes
    else:  # A row with no actual counts as dropped, unless it lies in the future or before the window.
        positions = groups.positions[counted]
        spanned = with_actual.last(positions, -1) + 1 - (with_actual.first(positions, 0) if window else 0)
    return TrainingRows(usable, with_actual, columns, spanned - usable.sizes, filled)


def _in_window(table: Table, with_actual: Groups, window: int) -> Mask:
    numbers = np.cumsum(with_actual.changes(table.time.stamps[with_actual.rows]))
    return np.asarray(with_actual.last(numbers, 0)[with_actual.labels] - numbers < window)


def too_few_left(complete: Any, rows: Any, forecasts: Any) -> Mask:
    """Dropping is refused when it takes most rows and leaves no more than there are forecasts."""
    return np.asarray((complete == 0) | ((2 * complete < rows) & (complete <= forecasts)))


def unfit_groups(table: Table, training: TrainingRows, fills: bool) -> Refusals:
    complete, rows, forecasts = training.groups.sizes, training.with_actual.sizes, training.columns.sum(axis=1)
    unfit = (complete == 0) | (too_few_left(complete, rows, forecasts) & (not fills))
    return {
        group: lack_of_rows(table, complete[group], rows[group], forecasts[group])
        for group in np.flatnonzero(unfit).tolist()
    }


def lack_of_rows(table: Table, complete: int, rows: int, forecasts: int) -> InputError:
    if not table.names:
        template = (
            "The table has the actual '{actual}' but no forecast columns. Add them or, to forecast one series, use "
            "{smoothing} or {average}."
        )
        smoothing, average = (Spelling(f'method "{name}"', f"--method {name}") for name in ("holt_winters", "wma"))
        return InputError(
            Message(Code.NO_FORECASTS, template, actual=table.actual_name, smoothing=smoothing, average=average)
        )
    if not rows:
        template = "Column '{actual}' has no values. Weights need rows with known actuals."
        return InputError(Message(Code.NO_ACTUALS, template, actual=table.actual_name))
    if not forecasts:
        template = "No forecast has a value in a row with a known actual. Check the columns and {actual}."
        return InputError(Message(Code.NO_FORECASTS, template, actual=option("data.actual")))
    template = (
        "Only {complete} of {rows} rows have every forecast. Fill the gaps with the mean of each row's other forecasts "
        "({fill}), choose fewer forecasts, or use method mean or median, which take those present."
    )
    fill = option("data.missing", "fill")
    return InputError(Message(Code.TOO_RAGGED, template, complete=complete, rows=rows, fill=fill))


def commonest_error(errors: Sequence[Exception]) -> Exception:
    return errors[commonest([message_of(error) for error in errors])]


def no_series_fitted(errors: Sequence[Exception]) -> InputError:
    return InputError(Message(Code.TOO_FEW_ROWS, "No series can be fitted. {reason}", reason=commonest_error(errors)))


def with_repeated_times(table: Table, series: Groups) -> Refusals:
    if table.is_pooled:
        return {}
    repeats = ~series.changes(table.time.stamps)
    made = table.cutoffs if table.origins is None else table.origins.time.stamps
    if made is not None:
        repeats &= ~series.changes(made)
    refusals = {}
    for number in np.unique(series.labels[repeats]).tolist():
        try:
            require_one_series(table.take(series.entries(number)))  # It allows for the hour that clocks repeat.
        except InputError as error:
            refusals[number] = error
    return refusals
