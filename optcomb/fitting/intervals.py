"""Split conformal intervals: a combination's errors on rows that its weights were not fitted on."""

import math
from heapq import heappop, heappush, heappushpop

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.fitting import bias
from optcomb.fitting.seasons import season_rows, seasons_of
from optcomb.models.base.combination import Combination
from optcomb.results.fits import ErrorHistory
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Training
from optcomb.tables.table import Table


def least_errors(confidence: float) -> int:
    """The fewest errors that can support an interval."""
    return math.ceil(confidence / (1 - confidence) - 1e-9)


def conformal_rank(count: int, confidence: float) -> int:
    """The index, among so many sorted absolute errors, of the interval's half-width."""
    return math.ceil((count + 1) * confidence - 1e-9) - 1


def half_widths_as_errors_arrive(sizes: Floats, counts: Ints, confidence: float) -> Floats:
    """From the first so many absolute errors, for each of the rising `counts`. NaN where they are too few."""
    widths, values = np.full(len(counts), np.nan), sizes.tolist()
    inside, outside = list[float](), list[float]()  # Heaps. The first is negated, to have its largest on top.
    for place, count in enumerate(counts.tolist()):
        for size in values[len(inside) + len(outside) : count]:
            heappush(outside, -heappushpop(inside, -size))
        if count >= least_errors(confidence):
            while len(inside) <= conformal_rank(count, confidence):
                heappush(inside, -heappop(outside))
            widths[place] = -inside[0]
    return widths


def calibration_rows(spec: Combination, rows: int, forecasts: int) -> int:
    """How many of the latest rows to hold out: half, or what the confidence needs. 0 if there are too few."""
    held = max(rows // 2, least_errors(spec.confidence))
    return held if rows - held >= max(spec.least_rows(forecasts), rows // 3) else 0


def spread_of(errors: Floats, confidence: float) -> Floats:
    """The errors' RMS and the half-width, along a new last axis."""
    radius = np.sort(np.abs(errors), axis=-1)[..., conformal_rank(errors.shape[-1], confidence)]
    return np.stack([np.sqrt((errors**2).mean(axis=-1)), radius], axis=-1)


def too_few_rows_warning(spec: Combination, rows: int) -> str:
    return (
        f"No prediction intervals: at {spec.confidence:.0%} they need {least_errors(spec.confidence)} held-out rows "
        f"besides rows to fit on, and there are {rows} in all. Add rows or lower `confidence`."
    )


def held_out_spread(spec: Combination, table: Table, fitted: Training, settings: SolverSettings) -> Floats | str:
    """`spread_of` the later rows under weights from the earlier ones, or the reason there is none."""
    sample = fitted.sample
    held = calibration_rows(spec, sample.rows, len(sample.names))
    if not held:
        return too_few_rows_warning(spec, sample.rows)
    before: slice | Ints = slice(-held)
    after: slice | Ints = slice(-held, None)
    if table.cutoffs is not None:  # The weights may see only what was known at every later row's origin.
        stamps, known = sample.when.time.stamps, sample.when.latest
        last = np.sort(known)[-held]
        before, after = np.flatnonzero(stamps <= last), np.flatnonzero(known >= last)
        if len(before) < max(spec.least_rows(len(sample.names)), sample.rows // 10):
            return "No prediction intervals: too few actuals were known at the later rows' origins. Add earlier rows."
    earlier = sample.take(before)
    try:
        groups = season_rows(spec, table, fitted.rows[before], len(sample.names))[0]
        weights, intercepts = zip(*(spec.weigh_one(earlier.alone(rows), settings) for rows in groups), strict=True)
    except InputError as error:
        return f"No prediction intervals, since the earlier half of the rows cannot be fitted alone. {error}"
    seasons = seasons_of(spec, table, fitted.rows)
    values = spec.combiner(weights, intercepts).apply(sample.given if spec.row_rule else sample.forecasts, seasons)[0]
    errors = values - sample.actual
    for rows in season_rows(spec, table, fitted.rows, len(sample.names))[0] if spec.debias else ():
        errors[rows] = bias.corrected(errors[rows], sample.when.take(rows))
    return spread_of(errors[after], spec.confidence)


def spread_as_made(spec: Combination, record: ErrorHistory) -> Floats | str:
    """The same from errors that were all made out of sample."""
    if not (held := calibration_rows(spec, len(record.errors), 1)):
        return too_few_rows_warning(spec, len(record.errors))
    return spread_of(spec._after_debias(record.errors, record.when)[-held:], spec.confidence)
