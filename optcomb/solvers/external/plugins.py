"""A solver of which we know only what its Pyomo plug-in reports."""

import math
import re
import subprocess
from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo
from pyomo.opt import OptSolver, SolutionStatus, SolverStatus
from pyomo.opt import TerminationCondition as Condition
from pyomo.opt.solver import SystemCallSolver
from pyomo.solvers.plugins.solvers.persistent_solver import PersistentSolver

from optcomb.core.messages import Message
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.external.run import (
    INFEASIBLE,
    LOCAL,
    LOCALLY_INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    ExternalRun,
    Report,
    Stop,
    failure,
    limit,
)

_CLAIMS: dict[Any, Stop] = {
    Condition.optimal: OPTIMAL,
    Condition.globallyOptimal: OPTIMAL,
    Condition.locallyOptimal: LOCAL,
    Condition.infeasible: INFEASIBLE,
    Condition.unbounded: UNBOUNDED,
    Condition.infeasibleOrUnbounded: UNBOUNDED,
}
_UNNAMED = Stop("limit", Message(SolverCode.SOLVER_LIMIT, "it stopped at a limit that it does not name"))
_LIMITS: dict[Any, Stop] = {
    Condition.maxTimeLimit: limit("time"),
    Condition.maxIterations: limit("iteration, node or solution"),  # Plug-ins report all three so.
    Condition.maxEvaluations: limit("node or evaluation"),
    Condition.minFunctionValue: limit("objective"),
    Condition.feasible: _UNNAMED,
    Condition.intermediateNonInteger: _UNNAMED,
    Condition.resourceInterrupt: _UNNAMED,
}
_KINDS = "time|node|iteration|solution|memory|work|objective"
_NAMED = re.compile(rf"\b({_KINDS})s?[ _]?limit|maximum (?:\w+ ){{0,2}}({_KINDS})s? exceeded", re.I)


def run_plugin(name: str, run: ExternalRun, options: Mapping[str, Any]) -> Report:
    scaled, plugin = run.scaled, pyo.SolverFactory(name)
    if isinstance(plugin, PersistentSolver):
        plugin.set_instance(scaled.model)
    # Some commands take whole seconds only.
    seconds = math.ceil(run.seconds) if isinstance(plugin, SystemCallSolver) else run.seconds
    try:
        results = plugin.solve(
            scaled.model, load_solutions=False, tee=run.settings.verbose, timelimit=seconds, options=dict(options)
        )
    except subprocess.TimeoutExpired:
        return Report(limit("time"))
    stop = _stop(results)
    # A solver that is cut short may call the model infeasible for want of a point.
    if stop.termination not in ("optimal", "local", "limit") and run.seconds <= 1e-3:
        stop = limit("time")
    values = None
    if len(results.solution) and results.solution(0).variable:
        results.solver.status = SolverStatus.ok  # Pyomo loads nothing after what it takes for an error.
        older = isinstance(plugin, OptSolver)
        scaled.model.solutions.load_from(
            results, default_variable_value=plugin.default_variable_value() if older else None
        )
        values = [variable.value for variable in scaled.variables]
    return Report(stop, values, _bound(plugin, results, stop) if scaled.program.integer.any() else None)


def _stop(results: Any) -> Stop:
    solver = results.solver
    condition = solver.termination_condition
    texts = (getattr(solver, key, None) for key in ("termination_message", "message"))
    words = " ".join(text for text in texts if isinstance(text, str))
    # The newer interfaces pass an interrupt on as a shortage of resources.
    if condition == Condition.userInterrupt or words.endswith(".interrupted"):
        raise KeyboardInterrupt
    if condition != Condition.maxTimeLimit and not words.startswith("TerminationCondition."):
        named = _NAMED.search(words)
        if named:
            return limit((named[1] or named[2]).lower())
    if condition in _LIMITS:
        return _LIMITS[condition]
    cut_short = len(results.solution) and results.solution(0).status == SolutionStatus.stoppedByLimit
    if cut_short or solver.status == SolverStatus.aborted:
        return _UNNAMED
    if words.endswith(".locallyInfeasible"):
        return LOCALLY_INFEASIBLE
    if condition in (Condition.unknown, Condition.other) and len(results.solution) and results.solution(0).variable:
        return _UNNAMED  # What plug-ins make of a limit that they do not know.
    return _CLAIMS.get(condition) or failure("Pyomo reports its result as '{condition}'", condition=f"{condition}")


def _bound(plugin: Any, results: Any, stop: Stop) -> float | None:
    bound, objective = results.problem.lower_bound, results.problem.upper_bound
    if not isinstance(bound, int | float):
        return None
    # Several of the older plug-ins fill in the objective where they have no bound.
    repeated = bound == objective and (isinstance(plugin, OptSolver) or stop.termination != "optimal")
    return None if repeated else float(bound)
