"""Weights at a run of forecast origins, each from the rows known by then."""

from collections.abc import Iterator

import numpy as np

from optcomb import bias, progress
from optcomb.arrays import Floats, Ints
from optcomb.compiling import large_job
from optcomb.models.base.combination import Combination
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample, excess_of, triangle

_STACK_CELLS = 2_000_000


def weights_at_origins(
    spec: Combination, sample: Sample, periods: Ints, starts: Ints, ends: Ints, settings: SolverSettings
) -> tuple[Floats, Floats]:
    """Weights and intercepts from rows start:end for each pair; `periods` dates the rows for the discount."""
    sample = spec.refilled(sample)
    spans, which = np.unique(np.column_stack([ends, starts]), axis=0, return_inverse=True)
    (ends, starts), count, discount = spans.T, len(sample.names), spec.discount or 1.0
    weights, intercepts = np.full((len(spans), count), np.nan), np.zeros(len(spans))
    with large_job(not spec.stacked and len(spans) >= spec.large_from), progress.doing("backtesting") as say:
        if spec.row_rule:
            weights[:] = 1.0
        elif spec.sequential:
            same_weights = spec.replace(loss="mse" if spec.loss == "mse" else "rmse", over=1.0, under=1.0)
            for some, factors in factors_at(sample, periods, starts, ends, discount):
                stack = Sample(sample.names, factors, np.zeros(factors.shape[:2]))
                if same_weights.stacks_with(settings):
                    weights[some], intercepts[some] = same_weights.weigh_stack(stack).shrunk(spec.shrink)
                elif spec.stacked:
                    weights[some], intercepts[some] = same_weights.weigh_many(stack, settings)
                say(f"origin {some.start:,} of {len(spans):,}")
        elif not starts.any():
            weights = spec.weigh_growing(sample, periods, ends)
        elif spec.stacks_with(settings) and not spec.measure.undefined_on(sample.actual):
            for alike, stack in _windows(spec, sample, periods, starts, ends):
                weights[alike], intercepts[alike] = spec.weigh_stack(stack).shrunk(spec.shrink)
        for index in np.flatnonzero(np.isnan(weights).any(axis=1)).tolist():
            own = _rows(sample, periods, starts[index], ends[index], discount)
            weights[index], intercepts[index] = spec.weigh_one(own, settings)
            say(f"origin {index:,} of {len(spans):,}")
    if spec.debias:
        intercepts = intercepts + _added_by_debias(spec, sample, starts, ends, weights, intercepts)
    return weights[which], intercepts[which]


def _added_by_debias(
    spec: Combination, sample: Sample, starts: Ints, ends: Ints, weights: Floats, intercepts: Floats
) -> Floats:
    def errors(rows: Sample, index: int) -> Floats:
        return (
            spec.errors_as_made(rows)
            if spec.learns_in_order
            else spec.errors_of(rows, weights[index], intercepts[index])
        )

    if starts.any():
        windows = enumerate(sample.take(slice(*span)) for span in zip(starts, ends, strict=True))
        return np.array([bias.intercept_after(errors(rows, index), rows.when).value for index, rows in windows])
    if spec.learns_in_order or spec.row_rule:  # Then a row's error is the same at every origin.
        return bias.intercepts_along(errors(sample, 0), sample.when)[ends]
    parts = np.vstack([sample.errors.T, sample.actual, np.ones(sample.rows)])
    mixes = np.column_stack([weights, list(map(excess_of, weights)), intercepts])
    return bias.intercepts_as_rows_grow(parts, mixes, ends, sample.when)


def _rows(sample: Sample, periods: Ints, start: int, end: int, discount: float) -> Sample:
    return sample.take(slice(start, end)).aged(-periods[start:end].astype(float), discount)


def _windows(
    spec: Combination, sample: Sample, periods: Ints, starts: Ints, ends: Ints
) -> Iterator[tuple[Ints, Sample]]:
    """Those of one length, stacked."""
    for length in np.unique(ends - starts).tolist():
        spec.require_fit_for(sample.take(slice(length)))
        alike = np.flatnonzero(ends - starts == length)
        for some in np.array_split(alike, len(alike) * length * len(sample.names) // _STACK_CELLS + 1):
            if len(some):
                rows = starts[some, None] + np.arange(length)
                stack = Sample(sample.names, sample.forecasts[rows], sample.actual[rows])
                yield some, stack.aged(-periods[rows].astype(float), spec.discount)


def factors_at(
    sample: Sample, periods: Ints, starts: Ints, ends: Ints, discount: float
) -> Iterator[tuple[slice, Floats]]:
    """For some of the spans at a time: m rows of errors with the same mean squares and products as each span's.

    The triangular factor stands for all earlier rows, so a growing span only folds in the new ones.
    """
    count = len(sample.names)
    factor, mass, held, size = np.zeros((count, count)), 0.0, (0, 0), min(max(_STACK_CELLS // count**2, 1), 5000)
    for first in range(0, len(ends), size):
        some, factors = slice(first, first + size), []
        for start, end in zip(starts[some].tolist(), ends[some].tolist(), strict=True):
            if start != held[0]:
                factor, mass, held = np.zeros((count, count)), 0.0, (start, start)
            fading = discount ** float(periods[end - 1] - periods[max(held[1] - 1, 0)])
            new = _rows(sample, periods, held[1], end, discount)
            factor, held = triangle(np.vstack([fading**0.5 * factor, new.weighted(new.errors)])), (start, end)
            mass = fading * mass + float(new.mass)
            factors.append(factor * (count / mass) ** 0.5)
        yield some, np.array(factors)
