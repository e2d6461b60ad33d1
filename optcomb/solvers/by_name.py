"""Any other solver that Pyomo knows, such as gurobi, cplex, cbc or glpk."""

import io
import logging
import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.opt import TerminationCondition as Condition

from optcomb.errors import InputError
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Ability, Answer, ProblemClass, Solver, SolverSettings, Termination

_LINEAR: tuple[ProblemClass, ...] = ("LP", "MILP")
_QUADRATIC: tuple[ProblemClass, ...] = (*_LINEAR, "QP", "MIQP")
_ALL: tuple[ProblemClass, ...] = (*_QUADRATIC, "NLP", "MINLP")
# Family: the classes it proves, its names for the time limit and the relative gap, and how to get it.
FAMILIES: dict[str, tuple[tuple[ProblemClass, ...], str, str, str]] = {
    "glpk": (_LINEAR, "tmlim", "mipgap", "install GLPK (Debian: glpk-utils)"),
    "cbc": (_LINEAR, "sec", "ratio", "install CBC (Debian: coinor-cbc)"),
    "gurobi": (_ALL, "TimeLimit", "MIPGap", "pip install gurobipy, with a licence"),
    "cplex": (_ALL, "timelimit", "mip_tolerances_mipgap", "pip install cplex, with a licence"),
}
_TERMINATIONS: dict[Any, Termination] = {
    Condition.optimal: "optimal",
    Condition.globallyOptimal: "optimal",
    Condition.locallyOptimal: "local",
    Condition.feasible: "limit",
    Condition.maxTimeLimit: "limit",
    Condition.maxIterations: "limit",
    Condition.maxEvaluations: "limit",
    Condition.infeasible: "infeasible",
    Condition.unbounded: "unbounded",
    Condition.infeasibleOrUnbounded: "unbounded",
}


def _quiet() -> Any:
    return LoggingIntercept(io.StringIO(), "pyomo", logging.DEBUG + 1)


class PyomoSolver(Solver):
    def __init__(self, name: str) -> None:
        self.name = name
        self._family = next((family for family in FAMILIES if family in name), None)
        proved = FAMILIES[self._family][0] if self._family else _QUADRATIC
        abilities: dict[ProblemClass, Ability] = dict.fromkeys(proved, "global")
        # A solver we know nothing of may try anything, but is not trusted on non-convex problems.
        self.abilities = abilities if self._family else {**abilities, "NLP": "local", "MINLP": "local"}
        self.install = FAMILIES[self._family][3] if self._family else f"install {name} so that Pyomo finds it"

    @cached_property
    def _interface(self) -> str | None:
        """Pyomo's name for it. Its "cplex" wants an executable, while pip brings only the library."""
        for name in (self.name, f"{self.name}_direct"):
            # Plug-ins fail in many ways when their solver is absent.
            with _quiet(), suppress(Exception):
                if name in pyo.SolverFactory and pyo.SolverFactory(name).available(exception_flag=False):
                    return name
        return None

    def version(self) -> str | None:
        if self._interface is None:
            return None
        with _quiet():
            return ".".join(map(str, (pyo.SolverFactory(self._interface).version() or ("unknown",))[:3]))

    def check_options(self, options: Mapping[str, Any]) -> None:
        """Try each on a trivial model: solvers either stop at an unknown option or mention it in their log."""
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(0, 2))
        model.floor, model.goal = pyo.Constraint(expr=model.x >= 1), pyo.Objective(expr=model.x)
        for name, value in options.items():
            log = io.StringIO()
            with _quiet(), capture_output(log, capture_fd=True):
                try:
                    pyo.SolverFactory(self._interface).solve(
                        model, tee=True, load_solutions=False, options={name: value}
                    )
                except Exception:  # Each plug-in has its own exceptions.
                    log.write("invalid option")
            if re.search(
                r"no match for|(invalid|unknown|unrecognized) (option|parameter|keyword)", log.getvalue(), re.I
            ):
                raise InputError(f"{self.name} has no option '{name}', or it cannot be {value!r}. See its manual.")

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        model, options = problem.model, dict(settings.options)
        seconds = math.ceil(settings.time_limit)
        if self._family:
            _, time_option, gap_option, _ = FAMILIES[self._family]
            options = {time_option: seconds, gap_option: settings.gap, **options}
        with _quiet():
            results = pyo.SolverFactory(self._interface).solve(
                model, load_solutions=False, tee=settings.verbose, timelimit=seconds, options=options
            )
            loaded = len(results.solution) > 0
            if loaded:
                model.solutions.load_from(results)
        condition = results.solver.termination_condition
        termination = _TERMINATIONS.get(condition, "error")
        loaded = loaded and termination not in ("infeasible", "unbounded")
        return Answer(
            termination,
            loaded,
            bound=self._bound(problem, results, termination, settings),
            message=str(condition),
        )

    def _bound(
        self, problem: Problem, results: Any, termination: Termination, settings: SolverSettings
    ) -> float | None:
        objective = problem.program.objective
        if termination == "optimal" and self._family and not settings.gap and not settings.options:
            value: float | None = pyo.value(objective, exception=False)  # It was asked for a gap of zero.
            return value
        if self._family in ("glpk", "cbc"):
            return None  # Their result files repeat the objective as the bound, whatever gap was left.
        bound = results.problem.lower_bound if objective.sense == pyo.minimize else results.problem.upper_bound
        return float(bound) if isinstance(bound, int | float) and math.isfinite(bound) else None
