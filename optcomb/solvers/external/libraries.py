"""Gurobi and CPLEX. Pyomo loads the model, but the result is read from the library.

Pyomo's own results call most limits errors, and repeat a continuous model's objective as its bound.
"""

import sys
from contextlib import suppress
from typing import Any

import pyomo.environ as pyo

from optcomb.solvers.codes import quoted
from optcomb.solvers.external.run import (
    INFEASIBLE,
    LOCAL,
    LOCALLY_INFEASIBLE,
    NUMERICAL,
    OPTIMAL,
    TOLERANCE,
    UNBOUNDED,
    ExternalRun,
    Report,
    Stop,
    failure,
    limit,
    too_large,
)

_GUROBI_STOPS: dict[int, Stop] = {
    2: OPTIMAL,
    3: INFEASIBLE,
    4: UNBOUNDED,
    5: UNBOUNDED,
    6: limit("objective cutoff"),
    7: limit("iteration"),
    8: limit("node"),
    9: limit("time"),
    10: limit("solution"),
    12: NUMERICAL,
    13: NUMERICAL,
    15: limit("objective"),
    16: limit("work"),
    17: limit("memory"),
    18: LOCAL,
    19: LOCALLY_INFEASIBLE,
}
_GUROBI_INTERRUPTED, _GUROBI_TOO_LARGE = 11, 10010
_CPLEX_STOPS: dict[int, Stop] = {
    **dict.fromkeys((1, 101, 102), OPTIMAL),
    **dict.fromkeys((3, 103), INFEASIBLE),
    **dict.fromkeys((2, 4, 118, 119), UNBOUNDED),
    **dict.fromkeys((5, 6, 109, 110, 115), NUMERICAL),
    24: LOCAL,
    20: failure("the set of optima is unbounded"),
    133: failure("its relaxation is unbounded; give the variables bounds"),
    10: limit("iteration"),
    **dict.fromkeys((11, 107, 108), limit("time")),
    **dict.fromkeys((25, 131, 132), limit("deterministic time")),
    **dict.fromkeys((12, 21, 22), limit("objective")),
    **dict.fromkeys((104, 128), limit("solution")),
    **dict.fromkeys((105, 106), limit("node")),
    **dict.fromkeys((111, 112, 116, 117), limit("memory")),
}
_CPLEX_INTERRUPTED, _CPLEX_TOO_LARGE, _CPLEX_NODE_FAILED = (13, 113, 114), 1016, 3019


def gurobi_options(run: ExternalRun) -> dict[str, Any]:
    return run.options(
        {
            "TimeLimit": run.seconds,
            "MIPGap": run.settings.gap,
            "MIPGapAbs": 0.0,
            "Seed": run.settings.seed % 2_000_000_001,
            **dict.fromkeys(("FeasibilityTol", "OptimalityTol", "IntFeasTol", "BarQCPConvTol"), TOLERANCE),
            "BarConvTol": TOLERANCE / 100,
            **({} if run.scaled.program.convex else {"NonConvex": 2}),
        }
    )


def run_gurobi(run: ExternalRun) -> Report:
    scaled, program = run.scaled, run.scaled.program
    plugin = pyo.SolverFactory("gurobi_persistent")
    plugin.set_instance(scaled.model)
    with plugin._solver_model as engine:
        try:
            _optimise(plugin, run, gurobi_options(run))
        except Exception as error:
            if getattr(error, "errno", None) == _GUROBI_TOO_LARGE:
                return too_large("Gurobi")
            raise
        if engine.Status == _GUROBI_INTERRUPTED:
            raise KeyboardInterrupt
        stop = _GUROBI_STOPS.get(engine.Status) or failure("Gurobi ended with status {status}", status=engine.Status)
        values = bound = duals = None
        # Gurobi raises for whatever it does not have.
        with suppress(Exception):
            values = engine.getAttr("X", [plugin._pyomo_var_to_solver_var_map[v] for v in scaled.variables])
        if program.integer.any() or not program.convex:
            with suppress(Exception):
                bound = engine.ObjBound
        elif stop.termination == "optimal" and not engine.NumQConstrs:
            with suppress(Exception):
                duals = engine.getAttr("Pi", engine.getConstrs())
        return Report(stop, values, bound, duals)


def cplex_options(run: ExternalRun) -> dict[str, Any]:
    ours = {
        "timelimit": run.seconds,
        "mip_tolerances_mipgap": min(run.settings.gap, 1.0),
        "mip_tolerances_absmipgap": 0.0,
        "mip_tolerances_integrality": TOLERANCE,
        "simplex_tolerances_feasibility": TOLERANCE,
        "simplex_tolerances_optimality": TOLERANCE,
        "barrier_convergetol": TOLERANCE / 100,
        "barrier_qcpconvergetol": TOLERANCE,
        "randomseed": run.settings.seed % 2_100_000_001,
    }
    if "mipgap" in run.settings.options:  # Pyomo applies this short name before all others.
        del ours["mip_tolerances_mipgap"]
    if not run.scaled.program.convex:
        ours["optimalitytarget"] = 3  # Search globally, where the default is to refuse.
    return run.options(ours)


def run_cplex(run: ExternalRun) -> Report:
    plugin = pyo.SolverFactory("cplex_persistent")
    plugin.set_instance(run.scaled.model)
    with plugin._solver_model as engine:
        for direct in (engine.set_log_stream, engine.set_warning_stream, engine.set_error_stream):
            direct(sys.stdout if run.settings.verbose else None)
        solution = engine.solution
        try:
            _optimise(plugin, run, cplex_options(run))
        except Exception as error:
            if error.args[2:] == (_CPLEX_TOO_LARGE,):
                return too_large("CPLEX")
            if error.args[2:] != (_CPLEX_NODE_FAILED,):
                raise
            # A limit on simplex iterations ends a search this way.
            cause = _CPLEX_STOPS.get(solution.MIP.get_subproblem_status(), NUMERICAL)
            stop = cause if cause.termination == "limit" else NUMERICAL
        else:
            stop = _cplex_stop(solution, run)
        values = bound = duals = None
        if solution.get_solution_type() != solution.type.none:
            by_column = solution.get_values()
            values = [by_column[plugin._pyomo_var_to_ndx_map[variable]] for variable in run.scaled.variables]
        # CPLEX raises for whatever it does not have.
        with suppress(Exception):
            if solution.get_status() > 100:  # The statuses of branch and bound.
                bound = solution.MIP.get_best_objective()
            elif stop.termination == "optimal" and not engine.quadratic_constraints.get_num():
                duals = solution.get_dual_values()
        return Report(stop, values, bound, duals)


def _cplex_stop(solution: Any, run: ExternalRun) -> Stop:
    status = solution.get_status()
    if status not in _CPLEX_INTERRUPTED:
        return _CPLEX_STOPS.get(status) or Stop("error", quoted(solution.get_status_string()))
    # Reaching the user's target gives the same status as Ctrl-C.
    target = run.settings.options.get("mip_limits_lowerobjstop")
    if target is not None and solution.is_primal_feasible() and solution.get_objective_value() <= float(target):
        return limit("objective")
    raise KeyboardInterrupt


def _optimise(plugin: Any, run: ExternalRun, options: dict[str, Any]) -> None:
    plugin.solve(options=options, tee=run.settings.verbose, load_solutions=False, save_results=False)
