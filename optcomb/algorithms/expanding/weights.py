"""Ways for a method to `weigh_growing`, without going through all the earlier rows at each origin."""

from contextlib import suppress

import numpy as np

from optcomb.algorithms.convex.squared_batch import split_equally
from optcomb.algorithms.expanding.least_absolute import LinearRows, expanding_least_absolute
from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.models.base.combination import Combination
from optcomb.problems.weights import can_sum_to_one
from optcomb.results.fits import Weights
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.expanding import compressed_rows, duplicates_at, stuck_at
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample, excess_of


def require_fit(spec: Combination, sample: Sample, ends: Ints) -> None:
    for end in (ends[0], ends[-1]):
        spec.require_fit_for(sample.take(slice(end)))


def by_moments(spec: Combination, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
    """For a method that the means and covariances of forecasts and actuals decide."""
    require_fit(spec, sample, ends)
    weights, intercepts = np.full((len(ends), len(sample.names)), np.nan), np.zeros(len(ends))
    plain = spec.replace(loss="rmse", over=1.0, under=1.0, shrink=0.0)
    long = np.flatnonzero(ends > len(sample.names) + 2)
    # An origin that is left is fitted on its own rows, so that the error can speak of those.
    with progress.doing("backtesting") as say, suppress(InputError):
        for some, stack, levels in (
            compressed_rows(sample, periods, ends[long], spec.discount or 1.0) if len(long) else ()
        ):
            sound = np.flatnonzero(~np.isnan(levels))
            for part in (sound[step] for step in progress.in_steps(len(sound))):
                own = long[some][part]
                weights[own], intercepts[own] = plain.weigh_many(stack.member(part), settings)
                intercepts[own] -= levels[part] * list(map(excess_of, weights[own]))
                say(f"origin {own[-1]:,} of {len(ends):,}")
    return Weights(weights, intercepts)


def loss_by_row(spec: Combination, sample: Sample, ends: Ints, loss: Loss | None = None) -> Loss | None:
    """One whose mean over the rows is a multiple of this loss, or else the method's, if there is any."""
    require_fit(spec, sample, ends)
    loss = loss or spec.measure
    if callable(loss.rule) or loss.rule == "last_error" or (loss.rule == "mase" and sample.when.series is not None):
        return None
    return Loss("mae") if loss.scales_mae else loss.on(sample)


def linear_rows(spec: Combination, loss: Loss, sample: Sample, periods: Ints, ends: Ints) -> tuple[Sample, LinearRows]:
    """Those before the last end, each once for every level that the loss has."""
    known = loss.rows_of(sample.take(slice(ends[-1])))
    actual = known.actual.reshape(ends[-1], -1)
    rates = np.array([np.broadcast_to(side, actual.shape).ravel() for side in loss.slopes(actual, None)])
    return known, LinearRows(
        known.errors, np.zeros(known.rows), rates, periods.repeat(actual.shape[1]), spec.discount or 1.0
    )


def by_few_rows(
    spec: Combination, criterion: Loss, sample: Sample, periods: Ints, ends: Ints, limits: tuple[Floats, Floats] | None
) -> Weights:
    """For a linear loss: within `limits` and summing to one, or else free and with an intercept."""
    loss = loss_by_row(spec, sample, ends, criterion)
    if loss is None or (limits is not None and not can_sum_to_one(*limits)):
        return Weights(np.full((len(ends), len(sample.names)), np.nan))
    known, rows = linear_rows(spec, loss, sample, periods, ends)
    periods, ends = rows.periods, ends * (known.rows // ends[-1])
    if limits is not None:
        twins = duplicates_at(np.vstack([*limits, known.forecasts]), ends + len(limits))
        return Weights(split_equally(expanding_least_absolute(rows, limits, ends)[0], twins)[0])
    usual, level = np.median(known.forecasts[: ends[0]], axis=0), np.median(known.actual[: ends[0]])
    design = np.column_stack([known.forecasts - usual, np.ones(known.rows)])
    found = np.full((len(ends), design.shape[1]), np.nan)
    if (sound := ~stuck_at(np.column_stack([known.forecasts, known.actual]), periods, ends, rows.discount)).any():
        found[sound] = expanding_least_absolute(
            rows._replace(design=design, target=known.actual - level), None, ends[sound]
        )[0]
    return Weights(found[:, :-1], found[:, -1] + level - found[:, :-1] @ usual)
