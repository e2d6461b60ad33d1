"""One run of a solver that is reached by its Pyomo name: what it is asked, and what it reports in scaled units."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from optcomb.core.messages import Message
from optcomb.problems.standard_form.scaled_model import ScaledModel
from optcomb.solvers.codes import LOCAL_OPTIMUM, SolverCode, limit_reached
from optcomb.solvers.protocol import SolverSettings, Termination

TOLERANCE = 1e-9
"""For feasibility, optimality and integrality. Gurobi and CPLEX take nothing smaller."""


class Stop(NamedTuple):
    termination: Termination
    reason: Message


OPTIMAL = Stop("optimal", Message(SolverCode.SOLVER_STATUS, "optimal"))
LOCAL = Stop("local", LOCAL_OPTIMUM)
INFEASIBLE = Stop("infeasible", Message(SolverCode.SOLVER_STATUS, "infeasible"))
UNBOUNDED = Stop("unbounded", Message(SolverCode.SOLVER_STATUS, "unbounded or infeasible"))
NUMERICAL = Stop("error", Message(SolverCode.NUMERICAL_TROUBLE, "it ran into numerical trouble"))
LOCALLY_INFEASIBLE = Stop("error", Message(SolverCode.NO_POINT, "its local search found no feasible point"))


def limit(kind: str) -> Stop:
    return Stop("limit", limit_reached(kind))


def failure(template: str, **args: Any) -> Stop:
    return Stop("error", Message(SolverCode.SOLVER_FAILED, template, **args))


@dataclass(frozen=True, eq=False)
class ExternalRun:
    scaled: ScaledModel
    settings: SolverSettings
    deadline: float

    @property
    def seconds(self) -> float:
        """What is left. Never zero, which some solvers read as no limit."""
        return max(self.deadline - time.monotonic(), 1e-3)

    def options(self, ours: Mapping[str, Any]) -> dict[str, Any]:
        """The user's come last, so that they also win under another spelling."""
        theirs = self.settings.options
        return {**{name: value for name, value in ours.items() if name not in theirs}, **theirs}


@dataclass(frozen=True, eq=False)
class Report:
    stop: Stop
    values: Any = None
    """By column; None in the place of one that the solver gave no value."""
    bound: float | None = None
    duals: Any = None
    """By constraint of the scaled model."""


def too_large(solver: str) -> Report:
    template = (
        "the model is beyond the size limit of this {solver} licence; "
        "use scip or auto, which have none, or get a full licence"
    )
    return Report(Stop("error", Message(SolverCode.LICENCE_LIMIT, template, solver=solver)))
