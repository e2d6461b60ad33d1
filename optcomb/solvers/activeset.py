"""Exact answers for squared losses from the problem's structure, without building the Pyomo model."""

import time
from collections.abc import Mapping
from typing import Any, ClassVar

from optcomb.errors import InputError
from optcomb.least_squares import bounded_weights, regression_weights
from optcomb.models.cost import purchase_of
from optcomb.solvers.branching import Optimum, Search
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings


class ActiveSet(Solver):
    name = "activeset"
    abilities = dict.fromkeys(("QP", "NLP", "MIQP", "MINLP"), "global")
    reads_model: ClassVar[bool] = False

    def version(self) -> str | None:
        from optcomb import __version__

        return __version__

    def check_options(self, options: Mapping[str, Any]) -> None:
        if options:
            raise InputError(f"activeset has no option '{next(iter(options))}'. It takes only time_limit.")

    def refusal(self, problem: Problem) -> str | None:
        if problem.weighting is None or not problem.weighting.loss.squared or problem.has_function:
            return "it solves only weighting problems with a squared loss (mse, rmse, theil)"
        return None

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        weighting = problem.structure
        assert weighting is not None
        if weighting.regression:
            return Answer("optimal", weights=regression_weights(*weighting.design)[0])
        if weighting.purchase is None:
            return Answer("optimal", weights=bounded_weights(weighting.design[0], weighting.lower, weighting.upper))
        goal = Optimum(weighting)
        search = Search(weighting, goal)
        if search.run(time.monotonic() + settings.time_limit):
            if goal.weights is None:
                return Answer("infeasible")
            return Answer("optimal", weights=goal.weights, bound=weighting.objective(goal.weights))
        bound = min(goal.best, *(goal.value(*node) for node in search.open_nodes()))
        known = purchase_of(weighting).goal != "loss"
        return Answer("limit", weights=goal.weights, bound=bound if known else None, message="time limit reached")
