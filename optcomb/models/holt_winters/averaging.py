"""What `auto` does: which forms a series can bear, and their weights."""

from itertools import product

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.messages import Message, Spelling
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.fitted import Average, FittedForm
from optcomb.models.holt_winters.forms import Form
from optcomb.tables.losses import Loss
from optcomb.tables.series import Series

MOST_BETA = 0.2
"""A slope that follows the last few values may fit one step ahead, but it misleads further out."""
_TEMPER = 4
"""Akaike's weights suppose that one form is true. Their fourth root leaves a say to those that fit nearly as well."""
_LEAST_WEIGHT = 0.01
_TREND_PARAMETERS = {"none": 0, "additive": 2, "damped": 3}
"""The first slope, β and φ."""
_SHARED_PARAMETERS = 2
"""The first level, and α."""


def why_no_season(series: Series, period: int | None) -> Message | None:
    if period is None:
        return Message(
            SeriesCode.NO_CYCLE_IN_TIMES,
            "the times do not show a cycle; give one with {remedy}",
            remedy=Spelling("period=N", "--set period=N"),
        )
    if len(known := series.known) < 2 * period:
        return Message(
            SeriesCode.FEWER_THAN_TWO_CYCLES,
            "that needs two cycles, {needed} values, and the series has {known}",
            needed=2 * period,
            known=len(known),
        )
    if not np.bincount(known % period, minlength=period).all():
        return Message(SeriesCode.SEASON_UNOBSERVED, "one of the {period} seasons is never observed", period=period)
    return None


def candidates(series: Series, period: int | None, trend: str, seasonal: str, positive: bool) -> list[Form]:
    """A trend needs values to spare, or it would win by passing through them all."""
    trends, seasons = [trend], [seasonal]
    if trend == "auto":
        spare = len(series.known) - _SHARED_PARAMETERS - 1 - (1 if seasonal in ("none", "auto") else period or 1)
        trends = [kind for kind, size in _TREND_PARAMETERS.items() if size <= max(spare, 0)]
    if seasonal == "auto":
        seasons = ["none"]
        if why_no_season(series, period) is None:
            seasons += ["additive", "multiplicative"] if positive else ["additive"]
    return [Form(*pair) for pair in product(trends, seasons)]


def _penalty(fit: FittedForm, count: int) -> float:
    """Corrected for few values, but not in the seasons: that would deny a season to a series of two cycles."""
    size = _SHARED_PARAMETERS + _TREND_PARAMETERS[fit.form.trend]
    seasons = 0 if fit.form.seasonal == "none" else fit.smoother.period
    return 2 * size * count / max(count - size - 1, 1) + 2 * seasons


def averaged(fits: list[FittedForm], values: Floats, measure: Loss) -> Average:
    """By Akaike's criterion, on the values that all the forms forecast."""
    # A multiplicative model that has reached zero divides by next to nothing.
    fits = [fit for fit in fits if not (fit.form.multiplicative and (fit.one_step <= 0).any())] or fits
    errors = np.array([fit.one_step for fit in fits]) - values
    rows = ~np.isnan(errors).any(axis=0)
    errors, actual = errors[:, rows], values[rows]
    rounding = max(1e-13 * float(np.abs(actual).max()), 1e-150)  # Exact fits tie, whatever their last bits.
    errors = np.where(np.abs(errors) < rounding, rounding, errors)
    sizes = (Loss("rmse") if measure.squared or measure.rule == "last_error" else measure)(errors, actual)
    penalties = [_penalty(fit, int((~np.isnan(values)).sum())) for fit in fits]
    criterion = 2 * len(actual) * np.log(np.maximum(sizes, 1e-300)) + np.array(penalties)
    weights = np.exp((criterion.min() - criterion) / (2 * _TEMPER))
    kept = [index for index in np.argsort(-weights, kind="stable") if weights[index] >= _LEAST_WEIGHT * weights.sum()]
    return Average([fits[index] for index in kept], (weights[kept] / weights[kept].sum()).tolist())
