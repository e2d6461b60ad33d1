"""HiGHS, in process through highspy."""

from collections.abc import Mapping
from typing import Any, ClassVar

import highspy
import numpy as np
from scipy import sparse

from optcomb.algorithms.highs import load_linear, new_highs, run
from optcomb.core.messages import Message
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers.codes import SolverCode, limit_reached, quoted
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings, Termination, package_version

_STATUS = highspy.HighsModelStatus
_TERMINATIONS: dict[Any, Termination] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kModelEmpty: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kUnboundedOrInfeasible: "unbounded",
    _STATUS.kTimeLimit: "limit",
    _STATUS.kIterationLimit: "limit",
    _STATUS.kSolutionLimit: "limit",
    _STATUS.kObjectiveBound: "limit",
    _STATUS.kObjectiveTarget: "limit",
    _STATUS.kMemoryLimit: "limit",
}
_LIMITS = {
    _STATUS.kTimeLimit: "time",
    _STATUS.kIterationLimit: "iteration",
    _STATUS.kSolutionLimit: "solution",
    _STATUS.kMemoryLimit: "memory",
}
_LONG = 2000
"""Rows above which the interior point method solves a linear program sooner than the simplex method."""
_FOR_LONG = {"solver": "ipm", "presolve": "off"}
"""Presolve finds nothing there, and does not watch the time."""


class Highs(Solver):
    name = "highs"
    abilities = {"LP": "global", "QP": "global", "MILP": "global"}  # noqa: RUF012
    install = "pip install highspy"
    gives_duals: ClassVar[bool] = True

    def version(self) -> str | None:
        return package_version("highspy")

    def check_options(self, options: Mapping[str, Any]) -> None:
        new_highs(options)

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        program = problem.program
        discrete = program.integer.any()
        engine = new_highs(
            {
                **(_FOR_LONG if program.problem_class == "LP" and len(program.constraints) > _LONG else {}),
                "mip_rel_gap": settings.gap,
                "mip_abs_gap": 1e-9,
                "mip_feasibility_tolerance": 1e-8,
                "dual_feasibility_tolerance": 1e-9 if program.problem_class == "LP" else 1e-7,
                "random_seed": settings.seed,
                # The QP solver can cycle on tiny problems; without this it would use up the time limit.
                "qp_iteration_limit": 1000 + 20 * len(program.variables),
                "qp_regularization_value": 1e-10,
                **settings.options,
                "output_flag": settings.verbose,
            }
        )
        if not _load(engine, program):
            return Answer("error", message=Message(SolverCode.SOLVER_FAILED, "it rejected the model's coefficients"))
        run(engine, float(settings.options.get("time_limit", settings.time_limit)), searches=bool(discrete))
        status, solution = engine.getModelStatus(), engine.getSolution()
        termination = _TERMINATIONS.get(status, "error")
        info = engine.getInfo()
        loaded = termination == "optimal" or info.primal_solution_status == highspy.kSolutionStatusFeasible
        if loaded:
            program.write(solution.col_value)
        return Answer(
            termination,
            loaded,
            bound=float((info.mip_dual_bound + program.offset) * program.scales[-1]) if discrete else None,
            duals=program.model_duals(solution.row_dual) if solution.dual_valid and not discrete else None,
            message=_reason(engine, status),
        )


def _reason(engine: Any, status: Any) -> Message:
    return limit_reached(_LIMITS[status]) if status in _LIMITS else quoted(engine.modelStatusToString(status).lower())


def _load(engine: Any, program: StandardForm) -> bool:
    """Without the objective's constant, which would widen a relative gap."""
    bounds, limits = (program.lower, program.upper), (program.row_lower, program.row_upper)
    if not load_linear(engine, program.cost, bounds, program.matrix[:-1], limits, program.integer):
        return False
    if not (squares := program.squares.get(program.objective_row)):
        return True
    size = len(program.variables)
    positions = (np.maximum(squares.first, squares.second), np.minimum(squares.first, squares.second))
    entries = squares.coefficients * np.where(squares.first == squares.second, 2, 1)
    lower = sparse.csc_array((entries, positions), shape=(size, size))
    status = engine.passHessian(
        size, lower.nnz, highspy.HessianFormat.kTriangular, lower.indptr, lower.indices, lower.data
    )
    return bool(status != highspy.HighsStatus.kError)
