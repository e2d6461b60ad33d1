"""What a solver must offer, what it is told, and what it answers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib import metadata
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from optcomb.core.arrays import Floats
from optcomb.core.messages import Message
from optcomb.core.options import Amount, Named, Number, Options
from optcomb.problems.batch import ProblemBatch
from optcomb.problems.standard_form.form import ProblemClass
from optcomb.problems.weights import WeightProblem
from optcomb.results.fits import StackFit
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.problem import Problem
from optcomb.tables.batch import Stack

Ability = Literal["global", "local", "heuristic"]
Termination = Literal["optimal", "local", "limit", "infeasible", "unbounded", "error"]


class SolverSettings(Options):
    """The [solver] section of a model file, or a profile."""

    name: str = "auto"
    """A solver, or auto to choose one that fits and fall back on others."""
    time_limit: Annotated[Number, Field(gt=0, le=1e9)] = 60.0
    """Seconds for each solve."""
    gap: Amount = 0.0
    """Stop at this relative gap. The status is then feasible, unless the gap is closed."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """For anything random."""
    options: Named[bool | int | float | str] = Field(default_factory=dict, validate_default=True)
    """The named solver's own options."""
    verbose: bool = False
    """Show the solver's log on standard error."""


@dataclass(frozen=True, eq=False)
class Answer:
    """A solver's claim. It is checked before anyone sees it."""

    termination: Termination
    loaded: bool = False
    """The variables of `problem.model` now hold a point."""
    weights: Floats | None = None
    """In place of `loaded`, from a solver that works on `problem.weighting`."""
    bound: float | None = None
    """No point is better than this: in the model objective's units if `loaded`, else in the user's."""
    duals: Mapping[Any, float] | None = None
    """By Pyomo constraint: the change of the objective per unit of the right-hand side."""
    message: str = ""


class Solver:
    name: str
    abilities: Mapping[ProblemClass, Ability]
    install: str = ""
    """How to get it, for error messages."""
    gives_duals: ClassVar[bool] = False
    reads_model: ClassVar[bool] = True
    """False for a solver that works from `problem.weighting`. It is never given an edited model."""
    checks_its_bounds: ClassVar[bool] = False
    """Internal: true only of our own search."""

    def version(self) -> str | None:
        """None if the solver is not installed."""
        raise NotImplementedError

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        """Solve within `settings.time_limit`, silently unless `settings.verbose`."""
        raise NotImplementedError

    def solve_batch(self, problems: ProblemBatch, settings: SolverSettings) -> Iterator[tuple[Stack, StackFit]]:
        """Internal: checked answers for as many cells as it can solve together. `solve` gets the rest one by one."""
        return iter(())

    def takes_batches(self, problem: WeightProblem) -> bool:
        """Internal: whether it solves problems like this one together."""
        return False

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Raise InputError for an option that the solver does not know."""

    def refusal(self, problem: Problem) -> str | None:
        """Why this solver cannot take the problem, or None."""
        if problem.problem_class not in self.abilities:
            kind = "a Python function" if problem.problem_class == "function" else f"{problem.problem_class} problems"
            return Message(SolverCode.UNSUPPORTED_PROBLEM, "it cannot solve {kind}", kind=kind)
        return None


def package_version(name: str) -> str | None:
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return None
