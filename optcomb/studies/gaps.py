"""The paper's study of Holt-Winters with gaps: hide known values, and see which models recover them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Mask
from optcomb.errors import InputError
from optcomb.models.holt_winters import HoltWinters
from optcomb.models.holt_winters.forecast import CONSTANTS
from optcomb.results import FrameResult
from optcomb.tables.series import Series, period_of, series_of, series_warnings
from optcomb.tables.table import Table


class GapStudy(FrameResult):
    """A row per period and model: its fit, interpolation and extrapolation errors."""

    rows_key = "models"


def gap_study(
    spec: HoltWinters,
    table: Table,
    *,
    periods: Sequence[int] | None = None,
    pattern: tuple[int, int] = (3, 3),
    start: int | None = None,
    share: float | None = None,
    holdout: int | None = None,
    best: int = 25,
    seed: int = 0,
) -> GapStudy:
    """Hide `pattern[0]` values and show `pattern[1]`, from period number `start` on; or a random `share`.

    The last `holdout` values (default: one cycle, at most a fifth) test extrapolation, and the value just
    before them stays known. Errors are in the specification's loss, for the `best` grid models by fit.
    """
    if not isinstance(spec, HoltWinters) or spec.has_own_algebra():
        raise InputError('The gap study ranks a grid of plain models. Use method = "holt_winters".')
    whole = series_of(table)
    periods = list(periods or [period_of(whole, spec.period)])
    count = int(whole.known[-1]) + 1
    holdout = max(min(max(periods), count // 5), 1) if holdout is None else holdout
    start = max(periods) + 4 if start is None else start
    if min(*pattern, holdout, best, start) < 1 or holdout >= count or not (share is None or 0 < share < 1):
        raise InputError(
            "pattern, start, holdout and best must be at least 1 and fit the series; share between 0 and 1."
        )
    series, ahead = whole.head(count - holdout), whole.values[count - holdout : count]
    offsets = np.arange(1, count - holdout + 1) - start
    chosen = (
        offsets % sum(pattern) < pattern[0]
        if share is None
        else np.random.default_rng(seed).random(len(offsets)) < share
    )
    hidden = chosen & (offsets >= 0) & ~np.isnan(series.values)
    hidden[-1] = False
    if not hidden.any():
        raise InputError(f"Nothing is hidden: the pattern starts at period {start} of {len(hidden)}. Start earlier.")
    spec.measure.require_defined(whole.values, whole.place)
    frames = [_score(spec.replace(period=period), series, hidden, ahead, best) for period in periods]
    visible = np.flatnonzero(~hidden & ~np.isnan(series.values))
    straight = np.interp(np.flatnonzero(hidden), visible, series.values[visible])
    about = {
        "loss": spec.loss,
        "hidden": int(hidden.sum()),
        "holdout": holdout,
        "start": start,
        "linear_interpolation": float(spec.measure(straight - series.values[hidden], series.values[hidden])),
        "notes": list(table.notes),
        "warnings": series_warnings(table, max(periods)),
    }
    return GapStudy(pd.concat(frames, ignore_index=True), about)


def _score(spec: HoltWinters, series: Series, hidden: Mask, ahead: Floats, best: int) -> pd.DataFrame:
    smoother = spec.smoother(replace(series, values=np.where(hidden, np.nan, series.values)))
    grid, losses = (ranked[:best] for ranked in spec.ranked_grid(smoother))
    alpha, beta, gamma = grid.T
    fitted, final = smoother.run(alpha, beta, gamma)
    estimates = np.vstack([np.tile(smoother.before_fitting()[:, None], len(grid)), fitted])
    forecasts, known = smoother.project(final, np.arange(1, len(ahead) + 1)), ~np.isnan(ahead)
    columns: dict[str, Any] = {"period": smoother.period, "rank": np.arange(1, len(grid) + 1)}
    columns |= dict(zip(CONSTANTS, grid.T, strict=True)) | {"fit": losses}
    columns["interpolation"] = spec.measure(estimates[hidden].T - series.values[hidden], series.values[hidden])
    columns["extrapolation"] = spec.measure(forecasts[known].T - ahead[known], ahead[known])
    return pd.DataFrame(columns)
