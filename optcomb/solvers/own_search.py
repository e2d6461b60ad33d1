"""The check's own branch and bound, as a solver that `auto` has for a convex model that was edited."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from optcomb.algorithms.general.continuous import Continuous, Node
from optcomb.algorithms.general.tree import BranchAndBound, search_in_scale
from optcomb.core import clock
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.messages import Message
from optcomb.problems.standard_form.lifting import lift
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings
from optcomb.version import __version__


class OwnSearch(Solver):
    name = "optcomb"
    abilities = dict.fromkeys(("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"), "global")
    checks_its_bounds: ClassVar[bool] = True

    def version(self) -> str | None:
        return __version__

    def refusal(self, problem: Problem) -> str | None:
        if problem.structure is None and problem.lifted.exact:
            return None
        return Message(SolverCode.UNSUPPORTED_PROBLEM, "it takes only edited convex models")

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        lifted = problem.lifted
        with clock.limit(settings.time_limit):
            if lifted.model.integer.any():  # The optimum without them shows the scale to search in.
                relaxed = replace(lifted.model, integer=np.zeros_like(lifted.model.integer))
                root = Continuous(relaxed).settle(Node(relaxed.lower, relaxed.upper))
                lifted = lifted if root.point is None else lift(problem.program, lifted.to_program(root.point))
            lifted, tree = search_in_scale(lifted, BranchAndBound(lifted.model))
            done = not clock.expired()
        if tree.best.point is None:
            if tree.bound == np.inf:
                return Answer("infeasible")
            if done:
                return Answer("error", message=Message(SolverCode.NO_POINT, "it found no point"))
            return Answer("limit", message=OUT_OF_TIME)
        problem.program.write(lifted.to_program(tree.best.point))
        duals: Mapping[Any, float] | None = None if tree.best.duals is None else lifted.model_duals(tree.best.duals)
        bound = float(min(tree.bound, tree.best.value) * lifted.scales[-1])
        return Answer(
            "optimal" if done else "limit", True, bound=bound, duals=duals, message="" if done else OUT_OF_TIME
        )
