"""Solve the many similar problems of a batch: together where a solver can, and else one by one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from optcomb.core import progress
from optcomb.core.errors import OptcombError
from optcomb.problems.batch import ProblemBatch
from optcomb.problems.weights import WeightProblem
from optcomb.results.fits import Fits, StackFit
from optcomb.results.records import SolverUsed
from optcomb.solvers.activeset import ActiveSet
from optcomb.solvers.problem import Builder, Problem
from optcomb.solvers.protocol import Solver, SolverSettings
from optcomb.solvers.registry import get_solver, require_installed, uses_exact_search, version_of
from optcomb.solvers.reuse import solver_agrees
from optcomb.solvers.run import optimise
from optcomb.tables.batch import Stack, in_steps
from optcomb.tables.losses import Loss

_EXACT = ActiveSet()
"""Its answers come with checked bounds, so a whole stack of them needs no further check."""


def _can_confirm(named: Solver, rules: WeightProblem) -> bool:
    """A least-squares model can be solved again and again with new data in its parameters."""
    return named.reads_model and rules.loss.squared and rules.purchase is None


def series_per_chunk(example: WeightProblem, settings: SolverSettings) -> int:
    """So many take a few seconds at most. A chunk is the unit of progress, of a checkpoint and of a worker's task."""
    if not _EXACT.takes_batches(example):
        return 8
    if uses_exact_search(settings):
        return 2000
    return 200 if _can_confirm(get_solver(settings.name), example) else 8


def solve_together(problems: ProblemBatch, builder: Builder, settings: SolverSettings, fits: Fits) -> None:
    """The cells that are still open afterwards are for the caller to solve one by one."""
    if uses_exact_search(settings):
        require_installed(settings)
        for stack, fitted in _EXACT.solve_batch(problems, settings):
            fits.add_stack(stack, fitted)
    elif not problems.weights_only:
        _confirm_by(get_solver(settings.name), problems, builder, settings, fits)
    _solve_compressed(problems.only(fits.open), builder, settings, fits)


def _confirm_by(named: Solver, problems: ProblemBatch, builder: Builder, settings: SolverSettings, fits: Fits) -> None:
    """As for a single problem, the named solver's answer counts only if it is that of the exact one."""
    first = problems.of_cell(int(problems.batch.cells[0])) if len(problems.batch.cells) > 1 else None
    if first is None or not _can_confirm(named, first):
        return
    used = SolverUsed(name=named.name, version=version_of(named) or "")
    for stack, fitted in _EXACT.solve_batch(problems, settings):
        problem = Problem.of(builder, problems.problem_of(stack.sample.member(0)))
        agrees = solver_agrees(problem, stack.sample, fitted.weights, settings)
        fits.add_stack(stack, replace(fitted, weights=np.where(agrees[:, None], fitted.weights, np.nan), solver=used))


def _solve_compressed(problems: ProblemBatch, builder: Builder, settings: SolverSettings, fits: Fits) -> None:
    """At each origin of a long backtest, a few rows stand for all the earlier ones under a squared loss."""
    with progress.doing("backtesting") as say, suppress(OptcombError):  # The cell's own rows then give the reason.
        for history, rules in problems.histories():
            if not rules.loss.squared or rules.purchase is not None:
                return
            stacks = history.moments() if rules.regression else history.factors()
            for stack in in_steps(stacks, say, len(history.cells)):
                fits.add_stack(stack, _one_by_one(stack, replace(rules, loss=Loss("rmse")), builder, settings))


def _one_by_one(stack: Stack, rules: WeightProblem, builder: Builder, settings: SolverSettings) -> StackFit:
    weights, intercepts = np.full(stack.columns.shape, np.nan), np.zeros(len(stack.cells))
    for position in range(len(stack.cells)):
        problem = replace(rules, sample=stack.sample.member(position))
        outcome = optimise(Problem.of(builder, problem, repeated=True), settings)
        if outcome.status == "optimal":
            weights[position], intercepts[position] = outcome.weights, outcome.intercept
    return StackFit(weights=weights, intercepts=intercepts, status="optimal")
