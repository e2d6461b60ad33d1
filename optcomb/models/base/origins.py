"""Weights at a run of forecast origins, each from the rows known by then."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.fitting import bias
from optcomb.kernels.compiling import use_jit
from optcomb.models.base.combination import Combination
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.expanding import STACK_CELLS, factors_at
from optcomb.tables.sample import Sample, excess_of


def weights_at_origins(
    spec: Combination, sample: Sample, periods: Ints, starts: Ints, ends: Ints, settings: SolverSettings
) -> tuple[Floats, Floats]:
    """Weights and intercepts from rows start:end for each pair; `periods` dates the rows for the discount."""
    sample = spec.refilled(sample)
    spans, which = np.unique(np.column_stack([ends, starts]), axis=0, return_inverse=True)
    (ends, starts), count, discount = spans.T, len(sample.names), spec.discount or 1.0
    weights, intercepts = np.full((len(spans), count), np.nan), np.zeros(len(spans))
    with use_jit(not spec.stacked and len(spans) >= spec.large_from), progress.doing("backtesting") as say:
        if spec.row_rule or spec.weighs_equally:
            weights[:] = 1.0 if spec.row_rule else 1 / count
        elif spec.sequential:
            _weigh_factors(spec, sample, periods, starts, ends, settings, weights)
        elif not starts.any():
            weights[:], intercepts[:] = spec.weigh_growing(sample, periods, ends, settings).shrunk(spec.shrink)
        elif spec.stacks_with(settings) and not spec.measure.undefined_on(sample.actual):
            for alike, stack in _windows(spec, sample, periods, starts, ends):
                for step in progress.in_steps(len(alike)):
                    some, found = alike[step], spec.weigh_stack(stack.member(step))
                    weights[some], intercepts[some] = found.shrunk(spec.shrink)
                    say(f"origin {some[-1]:,} of {len(spans):,}")
        for index in np.flatnonzero(np.isnan(weights).any(axis=1)).tolist():
            own = _rows(sample, periods, starts[index], ends[index], discount)
            weights[index], intercepts[index] = spec.weigh_one(own, settings)
            say(f"origin {index:,} of {len(spans):,}")
    if spec.debias:
        intercepts = intercepts + _added_by_debias(spec, sample, starts, ends, weights, intercepts)
    return weights[which], intercepts[which]


def _weigh_factors(
    spec: Combination, sample: Sample, periods: Ints, starts: Ints, ends: Ints, settings: SolverSettings, into: Floats
) -> None:
    same_weights = spec.replace(loss="mse" if spec.loss == "mse" else "rmse", over=1.0, under=1.0)
    # An origin that is left is fitted on its own rows, so that the error can speak of those.
    with progress.doing("backtesting") as say, suppress(InputError):
        for some, factors in factors_at(sample.errors, periods, starts, ends, spec.discount or 1.0):
            for step in progress.in_steps(len(factors)):
                stack = Sample(sample.names, factors[step], np.zeros(factors[step].shape[:2]))
                if same_weights.stacks_with(settings):
                    into[some][step] = same_weights.weigh_stack(stack).shrunk(spec.shrink)[0]
                else:
                    into[some][step] = same_weights.weigh_many(stack, settings)[0]
                say(f"origin {some.start + step.stop:,} of {len(ends):,}")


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
    return bias.expanding_intercepts(parts, mixes, ends, sample.when)


def _rows(sample: Sample, periods: Ints, start: int, end: int, discount: float) -> Sample:
    return sample.take(slice(start, end)).aged(-periods[start:end].astype(float), discount)


def _windows(
    spec: Combination, sample: Sample, periods: Ints, starts: Ints, ends: Ints
) -> Iterator[tuple[Ints, Sample]]:
    """Those of one length on which the loss is defined, stacked."""
    for length in np.unique(ends - starts).tolist():
        spec.require_fit_for(sample.take(slice(length)))
        alike = np.flatnonzero(ends - starts == length)
        for some in np.array_split(alike, len(alike) * length * len(sample.names) // STACK_CELLS + 1):
            rows = starts[some, None] + np.arange(length)
            defined = ~spec.measure.undefined_on(sample.actual[rows])
            if len(some := some[defined]):
                rows = rows[defined]
                stack = Sample(sample.names, sample.forecasts[rows], sample.actual[rows])
                yield some, stack.aged(-periods[rows].astype(float), spec.discount)
