"""HiGHS, in process through highspy."""

from collections.abc import Mapping
from typing import Any, ClassVar

import highspy
import numpy as np
from scipy import sparse

from optcomb.errors import InputError, nearest
from optcomb.solvers.problem import Problem
from optcomb.solvers.program import Program
from optcomb.solvers.protocol import Answer, Solver, SolverSettings, Termination, package_version

_STATUS = highspy.HighsModelStatus
_TERMINATIONS: dict[Any, Termination] = {
    _STATUS.kOptimal: "optimal",
    _STATUS.kInfeasible: "infeasible",
    _STATUS.kUnbounded: "unbounded",
    _STATUS.kUnboundedOrInfeasible: "unbounded",
    _STATUS.kTimeLimit: "limit",
    _STATUS.kIterationLimit: "limit",
    _STATUS.kSolutionLimit: "limit",
}


def new_highs(options: Mapping[str, Any]) -> Any:
    engine = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        # HiGHS reports a bad option only by its return value.
        if engine.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            if engine.getOptionType(name)[0] == highspy.HighsStatus.kOk:
                raise InputError(f"HiGHS option '{name}' cannot be {value!r}. See HiGHS' list of options.")
            known = [option for option in dir(engine.getOptions()) if not option.startswith("_")]
            raise InputError(f"HiGHS has no option '{name}'. {nearest(name, known)}")
    return engine


def linear_model(cost: Any, bounds: tuple[Any, Any], rows: tuple[Any, Any, Any], row_bounds: tuple[Any, Any]) -> Any:
    """`rows` is the matrix by rows: starts, column indices and values."""
    model = highspy.HighsLp()
    model.num_col_, model.num_row_ = len(cost), len(row_bounds[0])
    model.col_cost_ = cost
    model.col_lower_, model.col_upper_ = bounds
    model.row_lower_, model.row_upper_ = row_bounds
    matrix = model.a_matrix_
    matrix.format_ = highspy.MatrixFormat.kRowwise
    matrix.start_, matrix.index_, matrix.value_ = (part.tolist() for part in rows)
    return model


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
        engine = new_highs(
            {
                "time_limit": settings.time_limit,
                "mip_rel_gap": settings.gap,
                "mip_abs_gap": 1e-9,
                "mip_feasibility_tolerance": 1e-8,
                "random_seed": settings.seed,
                # The QP solver can cycle on tiny problems; without this it would use up the time limit.
                "qp_iteration_limit": 1000 + 20 * len(program.variables),
                "qp_regularization_value": 1e-10,
                **settings.options,
                "output_flag": settings.verbose,
            }
        )
        if not _load(engine, program):
            return Answer("error", message="it rejected the model's coefficients")
        discrete = program.integer.any()
        if discrete:  # Only a search runs long enough to need the thread that lets Ctrl-C through.
            _run_interruptibly(engine)
        else:
            engine.run()
        status, solution = engine.getModelStatus(), engine.getSolution()
        termination = _TERMINATIONS.get(status, "error")
        info = engine.getInfo()
        loaded = termination == "optimal" or info.primal_solution_status == highspy.kSolutionStatusFeasible
        if loaded:
            program.write(solution.col_value)
        return Answer(
            termination,
            loaded,
            bound=float(info.mip_dual_bound * program.scales[-1]) if discrete else None,
            duals=program.model_duals(solution.row_dual) if solution.dual_valid and not discrete else None,
            message=engine.modelStatusToString(status).lower(),
        )


def _run_interruptibly(engine: Any) -> None:
    engine.HandleUserInterrupt = True
    worker = engine.startSolve()
    try:
        engine.wait()
    finally:
        engine.cancelSolve()
        worker.join()


def _load(engine: Any, program: Program) -> bool:
    starts = program.matrix.indptr[:-1]
    rows = (starts, program.matrix.indices[: starts[-1]], program.matrix.data[: starts[-1]])
    model = linear_model(program.cost, (program.lower, program.upper), rows, (program.row_lower, program.row_upper))
    model.offset_ = program.offset
    if program.integer.any():
        kinds = (highspy.HighsVarType.kContinuous, highspy.HighsVarType.kInteger)
        model.integrality_ = [kinds[flag] for flag in program.integer.tolist()]
    statuses = [engine.passModel(model)]
    if squares := program.squares.get(program.objective_row):
        size = len(program.variables)
        positions = (np.maximum(squares.first, squares.second), np.minimum(squares.first, squares.second))
        entries = squares.coefficients * np.where(squares.first == squares.second, 2, 1)
        lower = sparse.csc_array((entries, positions), shape=(size, size))
        triangular = highspy.HessianFormat.kTriangular
        statuses.append(engine.passHessian(size, lower.nnz, triangular, lower.indptr, lower.indices, lower.data))
    return highspy.HighsStatus.kError not in statuses
