"""Weights for one sample or one table, by any combination method."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from optcomb import clock
from optcomb.arrays import Floats, Ints
from optcomb.checking.tolerances import PROVED
from optcomb.combining import Combiner
from optcomb.errors import InputError, counted, listed
from optcomb.models.auto import auto_weights
from optcomb.models.base.formulation import Formulation
from optcomb.models.base.spec import Combination, Formula, Weights
from optcomb.models.base.stacks import is_stackable, shrunk, weigh_stack
from optcomb.models.formulas import NOT_UNIQUE, Auto, RowRule
from optcomb.progress import Progress, silent
from optcomb.proving.optimise import optimise
from optcomb.search.least_absolute import least_absolute
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample
from optcomb.tables.table import Table
from optcomb.weighting import Weighting, can_sum_to_one


@dataclass(frozen=True, eq=False)
class Fit:
    outcome: Outcome
    weighting: Weighting | None = None
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def fit_sample(
    spec: Combination,
    sample: Sample,
    settings: SolverSettings,
    repeated: bool = False,
    progress: Progress = silent,
) -> Fit:
    spec.require_fit_for(sample)
    if isinstance(spec, Formulation):
        weighting = spec.problem(sample)
        fit = Fit(optimise(Problem.of(spec, weighting, repeated=repeated, progress=progress), settings), weighting)
    elif isinstance(spec, Formula):
        fit = formula_fit(spec.weigh(sample), sample.names)
    elif isinstance(spec, Auto):
        weights, reasons = auto_weights(sample)
        fit = Fit(Outcome("formula", weights=weights), details=reasons)
    else:
        fit = Fit(Outcome("formula", weights=np.ones(len(sample.names))), details={"combines": list(sample.names)})
    return shrunk_fit(fit, spec.shrink)


def formula_fit(found: Weights, names: tuple[str, ...]) -> Fit:
    details = {
        name: dict(zip(names, values.tolist(), strict=True)) if values.ndim else float(values)
        for name, values in found.details.items()
    }
    warnings = [
        text.format(listed(repr(name) for name, flag in zip(names, mask, strict=True) if flag))
        for text, mask in found.concerns.items()
        if mask.any() and text != NOT_UNIQUE
    ]
    unique = not found.concerns[NOT_UNIQUE].any() if NOT_UNIQUE in found.concerns else None
    outcome = Outcome("formula", weights=found.values, intercept=float(found.intercept), unique=unique)
    return Fit(outcome, details=details, warnings=tuple(warnings))


def shrunk_fit(fit: Fit, shrink: float) -> Fit:
    """Shrunk weights are no longer the optimum, so they keep neither its status nor its multipliers."""
    outcome = fit.outcome
    if not shrink or outcome.weights is None:
        return fit
    weights, intercept = shrunk(outcome.weights, outcome.intercept, shrink)
    status = "formula" if outcome.status == "optimal" else outcome.status
    moved = Outcome(status, outcome.message, weights, float(intercept), unique=outcome.unique, solver=outcome.solver)
    return replace(fit, outcome=moved)


def weigh_one(spec: Combination, sample: Sample, settings: SolverSettings) -> tuple[Floats, float]:
    """Just the weights and intercept, by the quickest checked route. Raises InputError if there are none."""
    spec.require_fit_for(sample)
    if settings.name == "auto" and isinstance(spec, Formulation):
        weighting = spec.problem(sample)
        solvable = weighting.regression or can_sum_to_one(weighting.lower, weighting.upper)
        if weighting.loss.linear and weighting.purchase is None and solvable:
            with clock.limit(settings.time_limit):
                found = least_absolute(weighting, weighting.lower, weighting.upper)
            if found.loss - found.bound <= weighting.tolerance(found.loss, PROVED):
                weights, intercept = shrunk(found.weights, found.intercept, spec.shrink)
                return weights, float(intercept)
    outcome = fit_sample(spec, sample, settings, repeated=True).outcome
    if outcome.weights is None:
        raise InputError(f"{spec.method} is {outcome.status} on {counted(sample.rows, 'row')}. {outcome.message}")
    return outcome.weights, outcome.intercept


def weigh_many(spec: Combination, stack: Sample, settings: SolverSettings) -> tuple[Floats, Floats]:
    """`weigh_one` for each sample of a stack."""
    weights = np.full((len(stack.actual), len(stack.names)), np.nan)
    intercepts = np.zeros(len(weights))
    if is_stackable(spec) and (settings.name == "auto" or isinstance(spec, Formula)):
        found = weigh_stack(spec, stack)
        weights[:], intercepts[:] = shrunk(found.values, found.intercept, spec.shrink)
    for index in np.flatnonzero(np.isnan(weights).any(axis=1)).tolist():
        weights[index], intercepts[index] = weigh_one(spec, stack.member(index), settings)
    return weights, intercepts


def seasons_of(spec: Combination, table: Table, rows: Any = slice(None)) -> Ints | None:
    return table.time.calendar.seasons(table.time.stamps[rows], spec.seasons) if spec.seasons else None


def season_rows(spec: Combination, table: Table, rows: Ints, forecasts: int) -> tuple[list[Any], list[str]]:
    """Which of the rows each season is fitted on, and a warning for thin seasons."""
    seasons = seasons_of(spec, table, rows)
    if seasons is None or spec.seasons is None:
        return [slice(None)], []
    if spec.seasons > len(table) + 1000:
        raise InputError(f"seasons = {spec.seasons} is more than the table has rows. Use fewer seasons.")
    names = np.array(table.time.calendar.season_names(spec.seasons))
    counts = np.bincount(seasons, minlength=spec.seasons)
    needed = spec.least_rows(forecasts)
    if (counts < needed).any():
        short = listed(
            f"{name} ({count})" for name, count in zip(names[counts < needed], counts[counts < needed], strict=True)
        )
        raise InputError(
            f"Too few rows in season {short}: {spec.method} needs {needed} in each. Add rows, or use fewer seasons."
        )
    thin = counts <= (forecasts if isinstance(spec, Formulation) or spec.method == "variance_covariance" else 1)
    warnings = [f"Season {listed(names[thin])} has too few rows for reliable weights."] if thin.any() else []
    return [np.flatnonzero(seasons == season) for season in range(spec.seasons)], warnings


def combiner_of(spec: Combination, weights: Any, intercepts: Any) -> Combiner:
    rule = spec.method if isinstance(spec, RowRule) else None
    return Combiner(np.atleast_2d(weights), np.atleast_1d(intercepts), rule, getattr(spec, "trim", 0.0))
