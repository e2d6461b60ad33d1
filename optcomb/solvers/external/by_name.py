"""Any other solver that Pyomo knows, such as gurobi, cplex, cbc or glpk."""

import io
import logging
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output
from pyomo.common.tempfiles import TempfileManager

from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.problems.standard_form.form import StandardForm
from optcomb.problems.standard_form.scaled_model import scaled_model
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.external.families import FAMILIES, QUADRATIC, stem
from optcomb.solvers.external.plugins import run_plugin
from optcomb.solvers.external.run import INFEASIBLE, OPTIMAL, ExternalRun, Report, limit
from optcomb.solvers.highs import Highs
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings
from optcomb.solvers.scip import Scip

__all__ = ["FAMILIES", "PyomoSolver"]

_BUILT_IN: dict[str, type[Solver]] = {"highs": Highs, "scip": Scip}
_COMPLAINT = re.compile(
    r"no match for|short match for|multiple matches|(invalid|unknown|unrecognized) (option|parameter|keyword)"
    r"|is illegal for|valid range is|possible options for",
    re.I,
)
_CUTOFF = re.compile(r"cuto|objbnd|objective_bound", re.I)
_INFINITE = 1e19


@contextmanager
def _quiet() -> Iterator[None]:
    """Also removes the files that a plug-in leaves behind when it raises."""
    with LoggingIntercept(io.StringIO(), "pyomo", logging.DEBUG + 1), TempfileManager:
        yield


class PyomoSolver(Solver):
    def __init__(self, name: str) -> None:
        self.name = name
        self._family = FAMILIES.get(stem(name))
        self._built_in = _BUILT_IN[stem(name)]() if stem(name) in _BUILT_IN else None
        self._works = False
        if self._built_in:
            self.abilities, self.install = self._built_in.abilities, self._built_in.install
        elif self._family:
            self.abilities, self.install = dict.fromkeys(self._family.classes, "global"), self._family.install
        else:
            # A solver we know nothing of may try anything, but is not trusted on non-convex problems.
            self.abilities = {**dict.fromkeys(QUADRATIC, "global"), "NLP": "local", "MINLP": "local"}
            self.install = f"install {name} so that Pyomo finds it"

    @cached_property
    def _plugin(self) -> str | None:
        """Pyomo's name for what is installed. A bare name often wants an executable, while pip brings a library."""
        for name in (self._family.plugin, stem(self.name)) if self._family else (self.name, f"{self.name}_direct"):
            # Plug-ins fail in many ways when their solver is absent.
            with _quiet(), suppress(Exception):
                if name in pyo.SolverFactory and pyo.SolverFactory(name).available(exception_flag=False):
                    return name
        return None

    def version(self) -> str | None:
        if self._built_in:
            return self._built_in.version()
        if self._plugin is None:
            return None
        with _quiet(), suppress(Exception):  # Not every plug-in has one.
            return ".".join(map(str, pyo.SolverFactory(self._plugin).version()[:3]))
        return "unknown"

    def refusal(self, problem: Problem) -> str | None:
        if self._built_in:
            return self._built_in.refusal(problem)
        if self.name.startswith("_"):
            return Message(SolverCode.UNUSABLE_PLUGIN, "it is internal to Pyomo")
        return super().refusal(problem) or (self._family.refusal(problem.program) if self._family else self._fault())

    def _fault(self) -> str | None:
        """Pyomo also lists root finders, and methods that drive other solvers and have keywords of their own."""
        if self._family or self._works or self._plugin is None:
            return None
        self._works = self._solves_a_trifle({})  # A failure is not kept: a licence may come free.
        fault = "called with a time limit and options, as Pyomo's ordinary solvers are, it fails on a trivial model"
        return None if self._works else Message(SolverCode.UNUSABLE_PLUGIN, fault)

    def check_options(self, options: Mapping[str, Any]) -> None:
        if self._built_in:
            self._built_in.check_options(options)
        elif not self.name.startswith("_") and self._fault() is None:
            for name, value in options.items():
                if not self._solves_a_trifle({name: value}):
                    template = "{solver} has no option '{key}', or it cannot be {value}. See its manual."
                    message = Message(Code.INVALID_OPTION, template, solver=self.name, key=name, value=repr(value))
                    raise InputError(message)

    def _solves_a_trifle(self, options: Mapping[str, Any]) -> bool:
        """Solvers either stop at an unknown option or mention it in their log."""
        model = pyo.ConcreteModel()
        model.x = pyo.Var(bounds=(0, 2))
        model.least, model.goal = pyo.Constraint(expr=model.x >= 1), pyo.Objective(expr=model.x)
        settings, log = SolverSettings(options=dict(options), verbose=True), io.StringIO()
        try:
            with capture_output(log, capture_fd=True):
                report = self._report(ExternalRun(scaled_model(StandardForm(model)), settings, time.monotonic() + 60))
        except Exception:  # Each plug-in has its own exceptions.
            return False
        answered = report.stop.termination != "error" or report.values is not None
        return answered and not _COMPLAINT.search(log.getvalue())

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        if self._built_in:
            return self._built_in.solve(problem, settings)
        deadline = time.monotonic() + settings.time_limit
        program = problem.program
        scaled = scaled_model(program)
        if (scaled.lower > scaled.upper).any():  # No whole number lies between some variable's bounds.
            return Answer("infeasible", message=INFEASIBLE.reason)
        report = self._report(ExternalRun(scaled, settings, deadline)) if scaled.variables else Report(OPTIMAL, [])
        termination, message = report.stop
        if termination == "infeasible" and any(_CUTOFF.search(name) for name in settings.options):
            # CPLEX and CBC say the same when nothing is better than the cutoff.
            termination, message = limit("objective cutoff")
            return Answer(termination, message=message)
        if termination in ("infeasible", "unbounded"):
            return Answer(termination, message=message)
        point = None if report.values is None else scaled.completed(report.values)
        # A solver that was stopped hands over its last iterate, feasible or not.
        loaded = point is not None and (termination in ("optimal", "local") or scaled.nearly_feasible(point))
        if loaded:
            program.write(point)
        bound = report.bound if termination in ("optimal", "limit") else None
        return Answer(
            termination,
            loaded,
            bound=float(bound * program.scales[-1]) if bound is not None and abs(bound) < _INFINITE else None,
            duals=None if report.duals is None else program.model_duals(scaled.row_duals(report.duals)),
            message=message,
        )

    def _report(self, run: ExternalRun) -> Report:
        family, plugin = self._family, self._plugin or self.name
        with _quiet():
            if family and plugin == family.plugin:
                return family.run(run)
            return run_plugin(plugin, run, family.options(run) if family and family.options else run.settings.options)
