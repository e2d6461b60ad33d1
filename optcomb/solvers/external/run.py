"""One run of a solver that is reached by its Pyomo name: what it is asked, and what it reports in scaled units."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optcomb.problems.standard_form.scaled_model import ScaledModel
from optcomb.solvers.protocol import SolverSettings, Termination

TOLERANCE = 1e-9
"""For feasibility, optimality and integrality. Gurobi and CPLEX take nothing smaller."""
Stop = tuple[Termination, str]
OPTIMAL: Stop = ("optimal", "optimal")
INFEASIBLE: Stop = ("infeasible", "infeasible")
UNBOUNDED: Stop = ("unbounded", "unbounded or infeasible")
NUMERICAL: Stop = ("error", "it ran into numerical trouble")


def limit(kind: str) -> Stop:
    return "limit", f"{kind} limit reached"


@dataclass(frozen=True, eq=False)
class Run:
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
    remedy = "use scip or auto, which have none, or get a full licence"
    return Report(("error", f"the model is beyond the size limit of this {solver} licence; {remedy}"))
