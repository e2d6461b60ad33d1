"""The purchases at a run of origins, without going through all the earlier rows at each."""

from dataclasses import replace

import numpy as np

from optcomb.algorithms.expanding.least_absolute import LinearRows
from optcomb.algorithms.expanding.selection import expanding_cheapest
from optcomb.algorithms.expanding.weights import linear_rows
from optcomb.algorithms.selection.batch import cheapest_weights
from optcomb.algorithms.selection.ties import no_worse_than, split_duplicates
from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints
from optcomb.problems.weights import WeightProblem, with_purchase
from optcomb.tables.batch import History, in_steps
from optcomb.tables.expanding import STACK_CELLS, duplicates_at, importance_at, oldest_that_counts, sums_at
from optcomb.tables.losses import Loss
from optcomb.tables.sample import Sample

_ROWS_BY_SQUARE, _ENOUGH_ROWS = 12, 4000
"""From so many rows for each forecast squared, or in all, one tree for many origins beats a search for each."""


def under_squared_loss(rules: WeightProblem, history: History, seconds: float) -> Floats:
    sample, weights, done = history.sample, np.empty((len(history.ends), len(history.columns))), 0
    with progress.doing("backtesting") as say:
        both = np.column_stack([sample.errors, sample.actual])
        for stack in in_steps(history.factors(both), say, len(weights)):
            factors = stack.sample.forecasts
            actual = factors[..., -1] * (rules.loss.rule == "theil")
            compressed = Sample(sample.names, factors[..., :-1] + actual[..., None], actual)
            weights[done : done + len(factors)] = cheapest_weights(rules, compressed).weights
            done += len(factors)
    return weights


def under_linear_loss(rules: WeightProblem, history: History, seconds: float) -> Floats:
    sample, periods, ends, discount = history.sample, history.periods, history.ends, history.discount
    weights = np.full((len(ends), len(sample.names)), np.nan)
    if (loss := rules.loss.by_row(sample)) is None:
        return weights
    known, rows = linear_rows(loss, history)
    masses, sizes = sums_at(np.column_stack([np.ones(sample.rows), np.abs(sample.actual)]), periods, ends, discount).T
    scales = sizes / masses / 100 if rules.loss.rule == "wape" else np.ones(len(ends))
    scales = sample.when.naive_errors_at(sample.actual, ends) if rules.loss.rule == "mase" else scales
    starts = np.array([oldest_that_counts(periods, end - 1, discount) for end in ends.tolist()])
    long = np.sqrt((ends - starts) * masses) >= min(_ROWS_BY_SQUARE * len(sample.names) ** 2, _ENOUGH_ROWS)
    levels = known.rows // sample.rows
    starts, ends = starts * levels, ends * levels
    if len(some := np.flatnonzero(~long & (scales > 0))):
        plain = replace(rules, loss=loss)
        weights[some] = _one_search_each(plain, known, rows, starts[some], ends[some], scales[some])
    if len(some := np.flatnonzero(long & (scales > 0))):
        weights[some] = expanding_cheapest(rules, rows, ends[some], (masses * scales)[some], seconds)
        for place, firsts in zip(some, duplicates_at(known.forecasts, ends[some]), strict=True):
            weights[place] = _among_duplicates(rules, firsts, weights[place])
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
                weights[some][step] = cheapest_weights(rules, stack.member(step)).weights
                say(f"origin {first + step.stop:,} of {len(ends):,}")
            first = last
    return weights


def _among_duplicates(rules: WeightProblem, firsts: Ints, weights: Floats) -> Floats:
    """As a single fit settles them. One row will do, since they leave the loss as it is."""
    if (firsts == np.arange(len(firsts))).all() or np.isnan(weights).any():
        return weights
    problem = replace(
        rules, sample=Sample(rules.sample.names, firsts[None].astype(float), np.zeros(1)), loss=Loss("mae")
    )
    problem = with_purchase(problem, budget=np.inf, max_loss=np.inf, linear=0.0, quadratic=0.0)
    return split_duplicates(problem, weights, no_worse_than(problem, weights))
