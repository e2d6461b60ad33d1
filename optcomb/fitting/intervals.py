"""Split conformal intervals: a combination's errors on rows that its weights were not fitted on."""

import math
from heapq import heappop, heappush, heappushpop
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.codes import Code
from optcomb.core.messages import Message
from optcomb.fitting.applying import errors_of
from optcomb.fitting.cells import fit_cells, why_unsolved
from optcomb.fitting.debiasing import corrected_as_made
from optcomb.models.base.combination import WeightEstimator
from optcomb.models.base.estimator import Context
from optcomb.results.estimates import Intervals
from optcomb.results.fits import Fits
from optcomb.results.forecasts import least_errors, too_few_for_interval
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.batch import Batch
from optcomb.tables.groups import Groups
from optcomb.tables.splits import Split

_QUICK_ROWS = 10_000
_EDITED = Message(
    Code.NO_REFIT_FOR_INTERVAL, "No prediction intervals: an edited model cannot be fitted again on fewer rows."
)
_TOO_FEW_KNOWN = Message(
    Code.TOO_FEW_KNOWN_FOR_INTERVAL,
    "No prediction intervals: too few actuals were known at the later rows' origins. Add earlier rows.",
)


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


def calibration_rows(rows: Any, least_rows: Any, confidence: float) -> Any:
    """How many of the latest rows to hold out: half, or what the confidence needs. 0 if there are too few."""
    held = np.maximum(rows // 2, least_errors(confidence))
    return held * (rows - held >= np.maximum(least_rows, rows // 3))


def spread_of(errors: Floats, confidence: float) -> tuple[Floats, Floats]:
    """The errors' RMS and the half-width, along the last axis."""
    half_width = np.sort(np.abs(errors), axis=-1)[..., conformal_rank(errors.shape[-1], confidence)]
    return np.sqrt((errors**2).mean(axis=-1)), half_width


def intervals_of(
    estimator: WeightEstimator[Any], split: Split, fits: Fits, scored: Groups, context: Context, spare: bool
) -> Intervals:
    """`scored` has each unit's rows. A unit with no future rows gets one only if a `spare` one is wanted, and cheap."""
    intervals, confidence = Intervals.none(len(scored)), estimator.spec.confidence
    solved = np.asarray(fits.solved.reshape(-1, split.season_count).all(axis=1))[split.unit_group]
    solved &= scored.sizes > 0
    if split.table.levels:  # The quantiles are the interval.
        return intervals
    if isinstance(fits.errors_held_out, str):
        intervals.refuse(np.flatnonzero(solved), fits.errors_held_out)
        return intervals
    if fits.errors_held_out is None and context.user_model and context.user_model.edited:
        intervals.refuse(np.flatnonzero(solved), _EDITED)
        return intervals
    if fits.errors_held_out is not None:
        errors = fits.errors_held_out
        judged = _all_rows(scored.where(~np.isnan(errors[scored.rows])), solved, confidence, intervals)
    elif fits.errors_as_made:
        errors = errors_as_made(split.batch, fits)
        judged = _later_rows(scored, _held_rows(scored.sizes, 1, solved, confidence, intervals))
    else:
        cheap = spare and not context.user_model and estimator.refits_quickly(fits, context)
        wanted = solved & (split.units_with_future | (cheap & (scored.sizes <= _QUICK_ROWS)))
        errors, judged = _by_refitting(estimator, split, scored, wanted, context, intervals)
    if estimator.guards_bias:
        errors = corrected_as_made(split.batch.only(fits.solved), errors)
    judged = judged.where(~np.isnan(errors[judged.rows]))
    for units, entries in judged.of_equal_size():
        if entries.shape[1] >= least_errors(confidence):
            intervals.std_errors[units], intervals.half_widths[units] = spread_of(
                errors[judged.rows[entries]], confidence
            )
    return intervals


def errors_as_made(batch: Batch, fits: Fits) -> Floats:
    """By row of the table."""
    errors = np.full(len(batch.table), np.nan)
    for cell, made in fits.errors_as_made.items():
        errors[batch.rows_of(cell)] = made
    return errors


def _all_rows(scored: Groups, wanted: Mask, confidence: float, intervals: Intervals) -> Groups:
    least = max(least_errors(confidence), 2)
    template = (
        "No prediction intervals: at {confidence:.0%} they need the errors of {least} held-out rows, and there are "
        "{rows}. Add rows or lower `confidence`."
    )
    for rows in np.unique(scored.sizes[wanted & (scored.sizes < least)]).tolist():
        reason = Message(Code.TOO_FEW_FOR_INTERVAL, template, confidence=confidence, least=least, rows=rows)
        intervals.refuse(np.flatnonzero(wanted & (scored.sizes == rows)), reason)
    return scored.where((wanted & (scored.sizes >= least))[scored.labels])


def _held_rows(rows: Ints, least_rows: Ints | int, wanted: Mask, confidence: float, intervals: Intervals) -> Ints:
    held = calibration_rows(rows, least_rows, confidence) * wanted
    for count in np.unique(rows[wanted & (held == 0)]).tolist():
        intervals.refuse(
            np.flatnonzero(wanted & (held == 0) & (rows == count)), too_few_for_interval(confidence, count)
        )
    return np.asarray(held)


def _later_rows(scored: Groups, held: Ints) -> Groups:
    return scored.where(scored.positions_from_end < held[scored.labels])


def _by_refitting(
    estimator: WeightEstimator[Any],
    split: Split,
    scored: Groups,
    wanted: Mask,
    context: Context,
    intervals: Intervals,
) -> tuple[Floats, Groups]:
    """The errors under weights from the earlier rows, by row of the table; and each unit's later rows."""
    batch, named, errors = split.batch, context.settings, np.full(len(split.table), np.nan)
    if not wanted.any():
        return errors, scored.where(np.zeros(len(scored.rows), dtype=bool))
    if split.design.pooled:  # Rows before the window have no part in the weights.
        scored = scored.where(split.table.time.stamps[scored.rows] >= split.table.time.stamps[batch.rows].min())
    least_rows = estimator.needs.least_rows_for(split.training.columns)[split.unit_group]
    held = _held_rows(scored.sizes, least_rows, wanted, estimator.spec.confidence, intervals)
    earlier, later = _divided(batch, scored, held, least_rows, intervals)
    numbers = np.arange(len(split.training.groups))
    asked = np.isin(numbers, split.unit_group[split.units_with_future & (later.sizes > 0)])
    spare = np.isin(numbers, split.unit_group[later.sizes > 0]) & ~asked
    # An interval that nobody has asked for yet is not worth the time of a solver that was named.
    for groups, settings in ((asked, named), (spare, SolverSettings(time_limit=named.time_limit))):
        if groups.any():
            part = batch.with_rows(earlier).only(groups.repeat(split.season_count))
            part = part if context.pool is None else part.as_of_last_rows()
            refits = fit_cells(estimator, part, Context(settings, repeated=True, weights_only=True, pool=context.pool))
            rows = scored.rows if estimator.guards_bias else later.rows
            rows = rows[groups[split.unit_group[split.unit_of_row[rows]]]]
            errors[rows] = errors_of(estimator, batch, refits, rows, split.cells_of(rows))
            for cell in part.only(~refits.solved).cells.tolist():
                units = np.flatnonzero(split.unit_group == cell // split.season_count)
                template = (
                    "No prediction intervals, since the earlier half of the rows cannot be fitted alone. {reason}"
                )
                reason = why_unsolved(estimator.spec.method, part, refits, cell)
                intervals.refuse(units, Message(Code.NO_REFIT_FOR_INTERVAL, template, reason=reason))
    return errors, later.where(intervals.reason_of[later.labels] < 0)


def _divided(batch: Batch, scored: Groups, held: Ints, least_rows: Ints, intervals: Intervals) -> tuple[Mask, Groups]:
    """By row of the table, whether to fit on it; and each unit's rows to judge that fit by."""
    is_later = scored.positions_from_end < held[scored.labels]
    is_earlier = ~is_later
    if batch.table.cutoffs is not None:  # The weights may see only what was known at every later row's origin.
        stamps, known = batch.table.time.stamps[scored.rows], batch.source.when.latest[scored.rows]
        in_order = np.append(known[np.lexsort([known, scored.labels])], np.iinfo(np.int64).max)
        last = in_order[np.where(held > 0, scored.bounds[1:] - held, -1)][scored.labels]
        is_earlier, is_later = stamps <= last, known >= last
        too_early = (held > 0) & (scored.count(is_earlier) < np.maximum(least_rows, scored.sizes // 10))
        intervals.refuse(np.flatnonzero(too_early), _TOO_FEW_KNOWN)
        is_later &= ~too_early[scored.labels]
    earlier = np.zeros(len(batch.table), dtype=bool)
    earlier[scored.rows[is_earlier]] = True
    return earlier, scored.where(is_later)
