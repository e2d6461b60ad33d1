"""A result's loss on some rows, and how good its quantiles are."""

from collections.abc import Sequence

import numpy as np

from optcomb.core.arrays import Floats, Mask
from optcomb.models.base.combination import Combination
from optcomb.results.combining import OrderStatistic
from optcomb.results.findings import QuantileScore
from optcomb.results.records import LossValue
from optcomb.results.result import Result
from optcomb.tables.dating import Dating
from optcomb.tables.losses import Loss
from optcomb.tables.quantiles import central_pairs, level_name
from optcomb.tables.sample import Sample, with_gaps_filled
from optcomb.tables.table import Table


def pinball(quantiles: Floats, levels: Sequence[float], actual: Floats) -> Floats:
    """Of each row, whose quantiles run along the last axis."""
    errors = quantiles - actual[:, None]
    return Loss("pinball", levels=tuple(levels))(errors, errors)


def _at_most(first: Floats, second: Floats) -> Mask:
    """A weighted sum of equal quantiles can miss their value by rounding."""
    return np.asarray(first <= second + 1e-12 * np.abs(second))


def share_inside(lower: Floats, upper: Floats, actual: Floats) -> float:
    return float((_at_most(lower, actual) & _at_most(actual, upper)).mean())


def quantile_score(quantiles: Floats, levels: Sequence[float], actual: Floats) -> QuantileScore:
    below = _at_most(actual[:, None], quantiles).mean(axis=0)
    return {
        "pinball": float(pinball(quantiles, levels, actual).mean()),
        "coverage": {
            level_name(chance): share_inside(quantiles[:, lower], quantiles[:, upper], actual)
            for chance, lower, upper in central_pairs(levels)
        },
        "below": dict(zip(map(level_name, levels), below.tolist(), strict=True)),
    }


def scored_on(result: Result, spec: Combination, past: Table, keep_loss: bool = False) -> Result:
    """With its loss on those of these rows that it can forecast, and for quantiles their scores beside the rivals'."""
    given = past
    past = with_gaps_filled(past) if past.missing == "fill" and not (spec.row_rule or spec.shares_out) else past
    errors = result._combine(past, same_calendar=True)[0] - past.actual
    known, value = ~np.isnan(errors), None
    errors, past = errors[known], past.take(known)
    if len(past) and past.levels and (sources := given.take(known).quantiles):
        rivals = {
            "mean": OrderStatistic(0.0).apply(sources.values),
            "median": OrderStatistic(0.5).apply(sources.values),
        }
        every = {"combination": result._quantiles(past, same_calendar=True), **rivals}
        scores = {name: quantile_score(own, past.levels, past.actual) for name, own in every.items()}
        result, value = result.with_(details=result.details | {"quantiles": scores}), scores["combination"]["pinball"]
    if len(past) and not spec.measure.of_quantiles:
        value = spec.measure.of(errors, Sample((), past.forecasts, past.actual, dating=Dating.of(past)))
    return result if keep_loss else result.with_(loss=LossValue(name=spec.measure.name, value=value))
