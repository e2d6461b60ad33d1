"""The solvers that Pyomo reaches and that optcomb knows: what each takes, and how it is run."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from optcomb.core.messages import Message
from optcomb.problems.standard_form.form import ProblemClass, StandardForm
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.external.commands import run_cbc, run_glpk
from optcomb.solvers.external.libraries import cplex_options, gurobi_options, run_cplex, run_gurobi
from optcomb.solvers.external.run import ExternalRun, Report

LINEAR: tuple[ProblemClass, ...] = ("LP", "MILP")
QUADRATIC: tuple[ProblemClass, ...] = (*LINEAR, "QP", "MIQP")
_ALL: tuple[ProblemClass, ...] = (*QUADRATIC, "NLP", "MINLP")


@dataclass(frozen=True)
class Family:
    """All of Pyomo's names for a solver are run one way, as they differ only in what they lose of its result."""

    classes: tuple[ProblemClass, ...]
    install: str
    plugin: str
    """The Pyomo plug-in that `run` needs."""
    run: Callable[[ExternalRun], Report]
    options: Callable[[ExternalRun], dict[str, Any]] | None = None
    """For another plug-in, where the solver is installed without its Python library."""
    refusal: Callable[[StandardForm], str | None] = lambda program: None


def _beyond_quadratic(program: StandardForm) -> str | None:
    reason = "it takes only linear and quadratic expressions, and this model has others"
    return Message(SolverCode.BEYOND_QUADRATIC, reason) if program.nonlinear else None


def _beyond_cplex(program: StandardForm) -> str | None:
    if not program.nonlinear and not program.convex and set(program.squares) - {program.objective_row}:
        reason = "it takes quadratic constraints only in a convex model, and this one is not recognisably convex"
        return Message(SolverCode.NOT_CONVEX, reason)
    return _beyond_quadratic(program)


FAMILIES = {
    "glpk": Family(LINEAR, "install GLPK (Debian: glpk-utils)", "glpk", run_glpk),
    "cbc": Family(LINEAR, "install CBC (Debian: coinor-cbc)", "cbc", run_cbc),
    "gurobi": Family(
        _ALL, "pip install gurobipy, with a licence", "gurobi_persistent", run_gurobi, gurobi_options, _beyond_quadratic
    ),
    "cplex": Family(
        _ALL, "pip install cplex, with a licence", "cplex_persistent", run_cplex, cplex_options, _beyond_cplex
    ),
}


def stem(name: str) -> str:
    """The solver behind one of Pyomo's interfaces: "gurobi" for "appsi_gurobi" or "gurobi_direct_v2"."""
    return re.sub(r"^appsi_|(_direct|_persistent)?(_v2)?$", "", name)
