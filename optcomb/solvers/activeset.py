"""Exact answers for convex losses from the problem's structure, without building the Pyomo model."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

from optcomb.algorithms import batches
from optcomb.algorithms.selection.goals import Optimum
from optcomb.algorithms.selection.search import search
from optcomb.core import clock
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.core.progress import silent
from optcomb.kernels.least_squares import bounded_weights, regression_weights
from optcomb.problems.batch import ProblemBatch
from optcomb.problems.weights import WeightProblem
from optcomb.results.fits import StackFit
from optcomb.results.records import SolverUsed
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings
from optcomb.tables.batch import Stack


class ActiveSet(Solver):
    name = "activeset"
    abilities = dict.fromkeys(("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"), "global")
    reads_model: ClassVar[bool] = False
    checks_its_bounds: ClassVar[bool] = True

    def version(self) -> str | None:
        from optcomb import __version__

        return __version__

    def check_options(self, options: Mapping[str, Any]) -> None:
        if options:
            raise InputError(f"activeset has no option '{next(iter(options))}'. It takes only time_limit.")

    def refusal(self, problem: Problem) -> str | None:
        if problem.weighting is None or not problem.weighting.loss.convex or problem.has_function:
            template = "it solves only weighting problems with a squared or linear loss, not smape or a Python function"
            return Message(SolverCode.UNSUPPORTED_PROBLEM, template)
        return None

    def takes_batches(self, problem: WeightProblem) -> bool:
        return batches.stack_solver(problem) is not None

    def solve_batch(self, problems: ProblemBatch, settings: SolverSettings) -> Iterator[tuple[Stack, StackFit]]:
        used = SolverUsed.built_in(self.name)
        for stack, fitted in batches.solve_batch(problems, settings.time_limit):
            yield stack, replace(fitted, solver=used)

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        weighting = problem.structure
        assert weighting is not None
        if weighting.purchase is None and weighting.loss.linear:
            return Answer("optimal", weights=problem.least_absolute.weights)
        if weighting.regression:
            return Answer("optimal", weights=regression_weights(*weighting.design)[0])
        if weighting.purchase is None:
            return Answer("optimal", weights=bounded_weights(weighting.design[0], weighting.lower, weighting.upper))
        goal = Optimum(weighting)
        report = problem.progress or silent
        with clock.limit(settings.time_limit):
            run = search(weighting, goal, lambda: report(settings.time_limit - clock.left(), settings.time_limit))
            done = run.done and not clock.expired()
        bound = run.bound(goal)
        if bound == math.inf:
            return Answer("infeasible")
        if not done:
            return Answer("limit", weights=goal.weights, bound=bound, message=OUT_OF_TIME)
        return Answer("optimal", weights=goal.weights, bound=bound)
