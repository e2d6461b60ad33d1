"""The harmonic structure of a series' seasonality."""

import numpy as np
import pandas as pd

from optcomb.core.errors import InputError
from optcomb.core.messages import Message, argument
from optcomb.models.codes import SeriesCode
from optcomb.reading.read import as_table
from optcomb.results.result import FrameResult
from optcomb.tables import limits
from optcomb.tables.series import period_of, require_every_season, series_of, series_warnings
from optcomb.tables.table import TableLike

STRONG_SHARE = 10.0
"""The percentage from which a harmonic suggests a period."""


class Harmonics(FrameResult):
    """A row per harmonic: its cycle, and the percentage of seasonal variance in its sine, cosine and both."""

    rows_key = "harmonics"


def harmonics(
    table: TableLike, period: int | None = None, *, changing_amplitude: bool = False, trend_degree: int = 1
) -> Harmonics:
    """Regress the known values on a polynomial trend and sin, cos of 2πjt/p for j = 1 … p/2, with t from 1.

    Trend and waves are fitted together, so gaps and part cycles bias neither. `changing_amplitude` adds t·sin
    and t·cos.
    """
    series = series_of(table := as_table(table))
    period = period_of(series, period)
    if period < 2 or not 0 <= trend_degree <= 5:
        raise InputError(
            Message(
                SeriesCode.HARMONICS_OUT_OF_RANGE,
                "{period} must be at least 2, and {degree} from 0 to 5.",
                period=argument("period"),
                degree=argument("trend_degree"),
            )
        )
    known, layers = series.known, 2 if changing_amplitude else 1
    unknowns = trend_degree + 1 + (period - 1) * layers
    if len(known) < unknowns:
        raise InputError(f"Harmonics of period {period} need {unknowns} known values, not {len(known)}. Add data.")
    limits.refuse_past(len(series.values) * unknowns, limits.SHEET_CELLS, "Values × harmonics", "Use a shorter period.")
    require_every_season(series, period)
    count = len(series.values)
    numbers = np.arange(1, period // 2 + 1)
    angles = 2 * np.pi * np.outer(np.arange(1, count + 1), numbers) / period
    waves = np.hstack([np.sin(angles[:, : (period - 1) // 2]), np.cos(angles)])
    powers = np.vander(np.linspace(-1, 1, count), max(trend_degree + 1, layers), increasing=True)
    design = np.hstack([powers[:, : trend_degree + 1], *(waves * powers[:, [layer]] for layer in range(layers))])
    values = series.values[known] - series.values[known].mean()
    coefficients, _, rank, _ = np.linalg.lstsq(design[known], values)
    if rank < unknowns:
        raise InputError(
            "Too few cycles are observed to tell the trend from the seasons. Add data, or simplify the model."
        )
    amplitudes = powers[:, :layers] @ coefficients[trend_degree + 1 :].reshape(layers, -1)
    variances = (amplitudes**2).mean(axis=0) / 2
    if period % 2 == 0:
        variances[-1] *= 2  # cos(πt) is ±1, so its mean square is 1, not a half.
    if variances.sum() <= 1e-20 * values.var() + 1e-300:
        raise InputError(f"Nothing seasonal of period {period} is left once the trend is removed. Try another period.")
    shares = 100 * variances / variances.sum()
    sine, cosine = np.split(shares, [(period - 1) // 2])
    if period % 2 == 0:
        sine = np.append(sine, 0.0)  # sin(πt) is zero.
    frame = pd.DataFrame(
        {
            "harmonic": numbers,
            "cycle": period / numbers,
            "sine": sine,
            "cosine": cosine,
            "share": sine + cosine,
        }
    )
    strong = frame[frame["share"] >= min(STRONG_SHARE, frame["share"].max())].sort_values("share", ascending=False)
    # A cycle of 12/5 periods repeats in whole periods only every 12.
    suggested = dict.fromkeys(int(period // np.gcd(period, number)) for number in strong["harmonic"])
    about = {
        "period": period,
        "suggested_periods": list(suggested),
        "notes": list(table.notes),
        "warnings": series_warnings(table, period),
    }
    return Harmonics(frame, about)
