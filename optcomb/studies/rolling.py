"""From one series to a table of one-step forecasts that can be combined."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.kernels.least_squares import simplex_weights
from optcomb.models.holt_winters.fit import best_constants
from optcomb.models.holt_winters.model import HoltWinters
from optcomb.models.wma import model as wma
from optcomb.models.wma.fit import choose_lags, continued
from optcomb.progress import Progress, silent
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.calendars import Timeline
from optcomb.tables.series import Series, period_of, series_of
from optcomb.tables.table import Table

SeriesModel = wma.WMA | HoltWinters


def rolling_forecasts(
    table: Table,
    models: Sequence[SeriesModel] | Mapping[str, SeriesModel] | None = None,
    *,
    holdout: int | None = None,
    refit: int | None = None,
    progress: Progress = silent,
) -> Table:
    """One-step forecasts of the last `holdout` periods (default: half) and of the next one.

    The columns are the `models` (default: wma and holt_winters), `naive` and, with a seasonal model,
    `seasonal_naive`. Parameters are fitted on earlier values only: once, or again every `refit` periods.
    """
    models = [wma.WMA(), HoltWinters()] if models is None else models
    named = dict(models) if isinstance(models, Mapping) else {model.method: model for model in models}
    if len(named) < len(models) or not all(isinstance(model, SeriesModel) for model in named.values()):
        raise InputError("Give WMA and HoltWinters specifications; for two of a kind, a dict that names them.")
    whole = series_of(table)
    series = whole.head(int(whole.known[-1]) + 1)
    count = len(series.values)
    first = count - (count // 2 if holdout is None else holdout)
    if not series.known[0] < first < count or (refit is not None and refit < 1):
        raise InputError(f"holdout and refit must be at least 1, and leave some of the {count} periods to fit on.")
    values = np.append(series.values, np.nan)
    origins = range(first, count + 1, refit or count)
    columns: dict[str, Floats] = {}
    for name, model in named.items():
        columns[name] = np.full(count + 1, np.nan)
        for number, origin in enumerate(origins, start=1):
            columns[name][origin:] = _one_step(model, series.head(origin), values)[origin:]
            progress((len(columns) - 1) * len(origins) + number, len(named) * len(origins))
    columns["naive"] = _last_known(values, 1)
    if seasonal := next((model for model in named.values() if isinstance(model, HoltWinters)), None):
        columns["seasonal_naive"] = _last_known(values, period_of(series, seasonal.period))
    time = series.time
    stamps = np.append(time.stamps, time.calendar.advance(int(time.stamps[-1]), np.array([1])))
    texts = None if time.texts is None else np.append(time.texts, time.after(1))
    forecasts = Table(
        tuple(columns),
        np.column_stack(list(columns.values())),
        values,
        Timeline(stamps, time.calendar, time.columns, texts),
        np.arange(count + 1) - first + 1,
        table.actual_name,
        warnings=table.warnings,
    )
    return forecasts.take(slice(first, None))


def _last_known(values: Floats, lag: int) -> Floats:
    return pd.Series(values).groupby(np.arange(len(values)) % lag).ffill().shift(lag).to_numpy()


def _one_step(model: SeriesModel, known: Series, values: Floats) -> Floats:
    """Fit on `known`, then run through all `values` with those parameters."""
    if isinstance(model, wma.WMA):
        lags = choose_lags(known.values, model.max_lags)[0] if model.lags == "auto" else model.lags
        shares = simplex_weights(wma.averages_problem(known.values, lags)[0].design[0])
        return continued(values, np.cumsum(shares / np.arange(lags, 0, -1))[::-1])[0]
    smoother = model.smoother(known)
    constants = best_constants(model, smoother, *model.ranked_grid(smoother), SolverSettings()).weights
    assert constants is not None
    if smoother.multiplicative and (values <= 0).any():
        raise InputError('A multiplicative model needs positive values. Use seasonal = "additive".')
    fitted = replace(smoother, values=values[smoother.skipped :]).run(*constants.tolist())[0]
    return np.concatenate([np.full(len(values) - len(fitted), np.nan), fitted])
