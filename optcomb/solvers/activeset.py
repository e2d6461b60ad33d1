"""Exact answers for convex losses from the problem's structure, without building the Pyomo model."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

from optcomb.algorithms.selection.goals import Optimum
from optcomb.algorithms.selection.search import search
from optcomb.core import clock
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.errors import InputError
from optcomb.core.progress import silent
from optcomb.kernels.least_squares import bounded_weights, regression_weights
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings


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
            return "it solves only weighting problems with a squared or linear loss, not smape or a Python function"
        return None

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
            found = search(weighting, goal, lambda: report(settings.time_limit - clock.left(), settings.time_limit))
            done = found.done and not clock.expired()
        bound = found.bound(goal)
        if bound == math.inf:
            return Answer("infeasible")
        if not done:
            return Answer("limit", weights=goal.weights, bound=bound, message=OUT_OF_TIME)
        return Answer("optimal", weights=goal.weights, bound=bound)
