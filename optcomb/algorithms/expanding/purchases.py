"""The purchases at a run of origins, without going through all the earlier rows at each."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.expanding.least_absolute import LinearRows
from optcomb.algorithms.expanding.selection import expanding_cheapest
from optcomb.algorithms.expanding.weights import linear_rows, loss_by_row, require_fit
from optcomb.algorithms.selection.batch import cheapest_weights
from optcomb.algorithms.selection.ties import no_worse_than, split_duplicates
from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints
from optcomb.problems.weights import WeightProblem, with_purchase
from optcomb.purchase.options import Priced
from optcomb.tables.expanding import STACK_CELLS, duplicates_at, factors_at, importance_at, oldest_that_counts, sums_at
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

_ROWS_BY_SQUARE, _ENOUGH_ROWS = 12, 4000
"""From so many rows for each forecast squared, or in all, one tree for many origins beats a search for each."""


def under_squared_loss(spec: Priced, sample: Sample, periods: Ints, ends: Ints) -> Floats:
    require_fit(spec, sample, ends)
    both, weights = np.column_stack([sample.errors, sample.actual]), np.empty((len(ends), len(sample.names)))
    with progress.doing("backtesting") as say:
        for some, factors in factors_at(both, periods, np.zeros_like(ends), ends, spec.discount or 1.0):
            actual = factors[..., -1] * (spec.loss == "theil")
            for step in progress.in_steps(len(factors)):
                stack = Sample(sample.names, factors[step, :, :-1] + actual[step, :, None], actual[step])
                weights[some][step] = spec.weigh_stack(stack).values
                say(f"origin {some.start + step.stop:,} of {len(ends):,}")
    return weights


def under_linear_loss(spec: Priced, sample: Sample, periods: Ints, ends: Ints, seconds: float) -> Floats:
    weights, discount = np.full((len(ends), len(sample.names)), np.nan), spec.discount or 1.0
    if (loss := loss_by_row(spec, sample, ends)) is None:
        return weights
    rules, (known, rows) = spec.problem(sample.take(slice(ends[-1]))), linear_rows(spec, loss, sample, periods, ends)
    masses, sizes = sums_at(np.column_stack([np.ones(sample.rows), np.abs(sample.actual)]), periods, ends, discount).T
    scales = sizes / masses / 100 if spec.loss == "wape" else np.ones(len(ends))
    scales = sample.when.naive_errors_at(sample.actual, ends) if spec.loss == "mase" else scales
    starts = np.array([oldest_that_counts(periods, end - 1, discount) for end in ends.tolist()])
    long = np.sqrt((ends - starts) * masses) >= min(_ROWS_BY_SQUARE * len(sample.names) ** 2, _ENOUGH_ROWS)
    starts, ends = (own * (known.rows // ends[-1]) for own in (starts, ends))
    if len(some := np.flatnonzero(~long & (scales > 0))):
        plain = replace(rules, loss=loss)
        weights[some] = _one_search_each(plain, known, rows, starts[some], ends[some], scales[some])
    if len(some := np.flatnonzero(long & (scales > 0))):
        weights[some] = expanding_cheapest(rules, rows, ends[some], (masses * scales)[some], seconds)
        for place, twins in zip(some, duplicates_at(known.forecasts, ends[some]), strict=True):
            weights[place] = _among_twins(rules, twins, weights[place])
    return weights


def _one_search_each(
    rules: WeightProblem, known: Sample, rows: LinearRows, starts: Ints, ends: Ints, scales: Floats
) -> Floats:
    """In stacks, where a row that is not yet known has no error and counts nothing."""
    weights, first = np.empty((len(ends), len(known.names))), 0
    with progress.doing("backtesting") as say:
        while first < len(ends):
            reach = int(np.searchsorted(ends, ends[first] + max(64, (ends[first] - starts[first]) // 8)))
            last = min(reach, first + STACK_CELLS // (ends[reach - 1] - starts[first]) // len(known.names) + 1)
            span, some = np.arange(starts[first], ends[last - 1]), slice(first, last)
            seen, scale = span < ends[some, None], scales[some, None]
            forecasts = np.where(seen[..., None], known.forecasts[span] / scale[..., None], 1.0)
            importance = importance_at(rows.periods, span, ends[some], rows.discount)
            stack = Sample(known.names, forecasts, np.where(seen, known.actual[span] / scale, 1.0), importance)
            for step in progress.in_steps(last - first):
                weights[some][step] = cheapest_weights(
                    lambda own: replace(rules, sample=own), stack.member(step)
                ).values
                say(f"origin {first + step.stop:,} of {len(ends):,}")
            first = last
    return weights


def _among_twins(rules: WeightProblem, twins: Ints, weights: Floats) -> Floats:
    """As a single fit settles them. One row will do, since they leave the loss as it is."""
    if (twins == np.arange(len(twins))).all() or np.isnan(weights).any():
        return weights
    problem = replace(
        rules, sample=Sample(rules.sample.names, twins[None].astype(float), np.zeros(1)), loss=Loss("mae")
    )
    problem = with_purchase(problem, budget=np.inf, max_loss=np.inf, linear=0.0, quadratic=0.0)
    return split_duplicates(problem, weights, no_worse_than(problem, weights))
