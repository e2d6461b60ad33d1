"""Least-squares weights for a stack of equally shaped samples at once, with no Pyomo model and a check in bulk."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optcomb.checking.tolerances import HUGE_WEIGHTS, PROVED
from optcomb.checking.weight_bounds import stacked_squares_bound
from optcomb.core.arrays import Floats, Ints, Mask, by_name
from optcomb.kernels import least_squares as squares
from optcomb.kernels.compiling import compiled, jit_in_use
from optcomb.kernels.nearest import mark_duplicates
from optcomb.results.fits import NOT_UNIQUE, Weights
from optcomb.results.outcome import Outcome
from optcomb.results.records import Check, Lagrange
from optcomb.solvers.verify.proof import BY_CONDITIONS
from optcomb.tables.sample import Sample


def least_squares_weights(stack: Sample, free: bool) -> Weights:
    """They sum to one and, unless `free`, are not negative. A row of NaN marks those that failed their check."""
    factor, twins, lower = stack.factor, first_duplicates(stack.forecasts), -np.inf if free else 0.0
    if free:
        found = [squares.affine_weights(matrix) for matrix in factor]
        weights, unique = np.array([w for w, _ in found]), np.array([flag for _, flag in found])
        residual, level, reduced = squares.conditions(factor, weights, lower, np.inf)
    else:
        weights, several = split_equally(squares.simplex_weights(factor, any_optimum=True), twins)
        (residual, level, reduced), unique = squares.conditions(factor, weights, lower, np.inf), ~several
        # NNLS gives weight to independent columns only, so any other tie needs a tied column without weight,
        # or one whose weight is only rounding.
        limits = np.zeros(len(stack.names)), np.full(len(stack.names), np.inf)
        if len(tied := np.flatnonzero(((reduced == 0) & (weights < 1e-9)).any(axis=1))):
            for index in tied:
                weights[index], unique[index] = squares.most_even_optimum(factor[index], weights[index], *limits)
            residual[tied], level[tied], reduced[tied] = squares.conditions(factor[tied], weights[tied], lower, np.inf)
    value, bound = stacked_squares_bound(factor, weights, free)
    weights[~(value - bound <= PROVED * (value + 1e-5 * squares.least_size(stack.squared_errors)))] = np.nan
    # These act on errors, not on a level, so rounding spoils them far later than it does a regression.
    weights[np.abs(weights).sum(axis=1) > HUGE_WEIGHTS**2] = np.nan
    figures = {"optimality": residual, "bound": bound, "multiplier": level, "bound_multipliers": reduced}
    concerns = {NOT_UNIQUE: np.broadcast_to(~unique[:, None], weights.shape)}
    return Weights(weights, concerns=concerns, figures=figures | {"twins": twins.astype(np.int16)})


def proved_fields(
    objective: Any, bound: Any, breach: Any, residual: Any = None, proof: str = BY_CONDITIONS
) -> dict[str, Any]:
    proved = Outcome(
        "optimal", objective=float(objective), bound=None if bound is None else float(min(bound, objective))
    )
    check = Check(feasibility=breach, optimality=residual, proof=proof)
    return {"objective": proved.objective, "bound": proved.bound, "gap": proved.gap, "check": check}


def squared_fields(figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats, free: bool) -> dict[str, Any]:
    multiplier = float(figures["multiplier"])
    # An older checkpoint or pickle has neither a bound nor the level's part of the multiplier.
    sums = {"sum_to_one": multiplier + float(figures["level_multiplier"])} if "level_multiplier" in figures else {}
    lagrange = Lagrange(
        multiplier=multiplier,
        dof=max(int(figures["rows"]) - (len(weights) if free else int(np.count_nonzero(weights))) + 1, 0),
        bounds=by_name(names, figures["bound_multipliers"]),
        constraints=sums,
    )
    evidence = figures.get("bound"), abs(weights.sum() - 1), figures["optimality"]
    return proved_fields(figures["sse"], *evidence) | {"lagrange": lagrange}


def split_equally(weights: Floats, twins: Ints) -> tuple[Floats, Mask]:
    """Among identical forecasts; and whether any of those has weight."""
    groups = twins + twins.shape[1] * np.arange(len(twins))[:, None]
    totals, sizes = (np.bincount(groups.ravel(), own, groups.size)[groups] for own in (weights.ravel(), None))
    return totals / sizes, ((sizes > 1) & (totals != 0)).any(axis=1)


def first_duplicates(forecasts: Floats) -> Ints:
    """For each forecast of each series, the first forecast that is identical to it (often itself)."""
    count, rows, columns = forecasts.shape
    if jit_in_use():
        compiled(mark_duplicates)(
            np.require(forecasts, float, ["C", "W"]), twins := np.empty((count, columns), dtype=np.int64)
        )
        return twins
    # Equal columns have equal sums of their bit patterns, so only those few are compared in full.
    sums = ((forecasts + 0.0).view(np.int64) * np.arange(1, 2 * rows, 2)[:, None]).sum(axis=1)
    order = np.argsort(sums, axis=1, kind="stable")
    ranked = np.take_along_axis(sums, order, axis=1)
    starts = np.where(np.diff(ranked, axis=1, prepend=ranked[:, :1]) != 0, np.arange(columns), 0)
    twins = np.empty((count, columns), dtype=np.int64)
    np.put_along_axis(twins, order, np.take_along_axis(order, np.maximum.accumulate(starts, axis=1), axis=1), axis=1)
    series, column = np.nonzero(twins != np.arange(columns))
    differs = (forecasts[series, :, column] != forecasts[series, :, twins[series, column]]).any(axis=1)
    twins[series[differs], column[differs]] = column[differs]
    return twins
