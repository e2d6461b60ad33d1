"""SCIP, in process through PySCIPOpt."""

import ctypes
import math
import operator
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr

from optcomb.arrays import Floats, Mask
from optcomb.checking.convex import Convex
from optcomb.clock import in_time
from optcomb.errors import InputError, SolverError, nearest
from optcomb.solvers.problem import Problem
from optcomb.solvers.program import Program
from optcomb.solvers.protocol import Answer, Solver, SolverSettings, Termination, package_version

_TERMINATIONS: dict[str, Termination] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "unbounded",
    "primallimit": "unbounded",
}
_ENDLESS = 1e15
_MANY = 200
"""SCIP takes the eigenvalues of each quadratic row as a dense matrix, and does not watch the time meanwhile."""
_OPERATORS: dict[type, Any] = {
    numeric_expr.SumExpression: operator.add,
    numeric_expr.ProductExpression: operator.mul,
    numeric_expr.DivisionExpression: operator.truediv,
    numeric_expr.PowExpression: operator.pow,
}


def _new_scip(options: Mapping[str, Any], verbose: bool = False) -> Any:
    import pyscipopt

    engine = pyscipopt.Model()
    engine.hideOutput(not verbose)
    known = engine.getParams() if options else {}
    for name, value in options.items():
        if name not in known:
            raise InputError(f"SCIP has no option '{name}'. {nearest(name, known)}")
        try:
            engine.setParam(name, value)
        except (ValueError, TypeError, LookupError, OverflowError):
            raise InputError(f"SCIP option '{name}' cannot be {value!r}. Its default is {known[name]!r}.") from None
    return engine


@contextmanager
def _errors_printed(wanted: bool) -> Iterator[None]:
    """SCIP prints its errors past hideOutput, even those that it recovers from. PySCIPOpt has no switch for them."""
    import pyscipopt.scip

    library = ctypes.CDLL(pyscipopt.scip.__file__)
    silenced = not wanted and hasattr(library, "SCIPmessageSetErrorPrinting")
    if silenced:
        library.SCIPmessageSetErrorPrinting(None, None)
    try:
        yield
    finally:
        if silenced:
            library.SCIPmessageSetErrorPrintingDefault()


class Scip(Solver):
    name = "scip"
    abilities = dict.fromkeys(("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"), "global")
    install = "pip install pyscipopt"

    def version(self) -> str | None:
        return package_version("pyscipopt")

    def check_options(self, options: Mapping[str, Any]) -> None:
        _new_scip(options)

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        program, deadline = problem.program, time.monotonic() + settings.time_limit
        engine = _new_scip({}, settings.verbose)
        lifted = problem.lifted if _hides_its_squares(program) and problem.lifted.exact else None
        variables = _load(engine, program) if lifted is None else _load_convex(engine, lifted.model)
        offset, scale = (
            (program.offset, program.scales[-1]) if lifted is None else (lifted.model.offset, lifted.scales[-1])
        )
        engine.setParams(
            {
                "limits/time": max(deadline - time.monotonic(), 0.0),
                "nlpi/ipopt/optfile": str(Path(__file__).with_name("scip_ipopt.opt")),
                # On an unbounded model it would go on finding better points until its time is up.
                "limits/primal": -_ENDLESS,
                "limits/gap": max(settings.gap, 3e-7),
                "limits/absgap": 1e-8,
                # Any tighter, and its LP solver struggles and prints warnings past hideOutput.
                "numerics/feastol": 1e-7,
                "constraints/nonlinear/tightenlpfeastol": False,
                # Presolve would put the named factors back, and multiply them out.
                **dict.fromkeys(("presolving/donotaggr", "presolving/donotmultaggr"), program.has_named_factors),
                "randomization/randomseedshift": settings.seed,
                **settings.options,
            }
        )
        try:
            with _errors_printed(settings.verbose):
                engine.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises a bare Exception for numerical trouble.
            return Answer("error", message=str(error))
        status = engine.getStatus()
        if status == "userinterrupt":
            raise KeyboardInterrupt
        loaded = engine.getNSols() > 0
        if loaded:
            best = engine.getBestSol()
            point = np.array([engine.getSolVal(best, variable) for variable in variables])
            program.write(point if lifted is None else lifted.to_program(point))
        bound = engine.getDualbound()
        return Answer(
            _TERMINATIONS.get(status, "limit"),
            loaded,
            bound=float((bound + offset) * scale) if abs(bound) < 1e19 else None,
            message=status.replace("sollimit", "solutionlimit").replace("limit", " limit reached"),
        )


def _hides_its_squares(program: Program) -> bool:
    """Multiplied out, or under a root, they leave SCIP branching on a convex model."""
    squares = program.squares.values()
    return bool(program.nonlinear) or any((own.first != own.second).any() or len(own.first) > _MANY for own in squares)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _add_variables(engine: Any, lower: Floats, upper: Floats, integer: Mask) -> list[Any]:
    """SCIP's tolerances are relative, so a narrow range far from zero is measured from its own start."""
    with np.errstate(invalid="ignore"):
        starts = np.where(np.abs(lower) > 100 * np.maximum(upper - lower, 1e-6), lower, 0.0)
    variables = []
    for low, high, start, whole in in_time(zip(lower.tolist(), upper.tolist(), starts.tolist(), integer, strict=True)):
        variable = engine.addVar(lb=_finite(low - start), ub=_finite(high - start), vtype="I" if whole else "C")
        variables.append(variable + start if start else variable)
    return variables


def _linear(matrix: Any, row: int, variables: list[Any]) -> Any:
    from pyscipopt import quicksum

    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return quicksum(a * variables[j] for j, a in zip(matrix.indices[span], matrix.data[span].tolist(), strict=True))


def _add_rows(engine: Any, lower: Floats, upper: Floats, body: Callable[[int], Any]) -> None:
    from pyscipopt import ExprCons

    for row, (low, high) in enumerate(in_time(zip(lower.tolist(), upper.tolist(), strict=True))):
        if math.isfinite(low) or math.isfinite(high):
            engine.addCons(ExprCons(body(row), lhs=_finite(low), rhs=_finite(high)))


def _load_convex(engine: Any, model: Convex) -> list[Any]:
    from pyscipopt import quicksum

    variables = _add_variables(engine, model.lower, model.upper, model.integer)
    _add_rows(engine, model.row_lower, model.row_upper, lambda row: _linear(model.matrix, row, variables))
    for kind, column, parts in model.definitions:
        if kind != "rows":
            head = variables[column]
            engine.addCons(
                quicksum(variables[j] * variables[j] for j in parts) <= (head if kind == "square" else head * head)
            )
    engine.setObjective(quicksum(a * x for a, x in zip(model.cost.tolist(), variables, strict=True) if a))
    return variables


def _load(engine: Any, program: Program) -> list[Any]:
    from pyscipopt import quicksum

    variables = _add_variables(engine, program.lower, program.upper, program.integer)

    def in_parts(terms: list[Any]) -> list[Any]:
        parts = [engine.addVar(lb=None) for _ in range(0, len(terms), _MANY)]
        for number, part in enumerate(parts):
            engine.addCons(quicksum(terms[number * _MANY : (number + 1) * _MANY]) == part)
        return parts

    def curved(row: int) -> Any:
        total = 0.0
        if squares := program.squares.get(row):
            entries = zip(squares.first, squares.second, squares.coefficients.tolist(), strict=True)
            terms = [a * variables[i] * variables[j] for i, j, a in entries]
            total = quicksum(
                in_parts(terms) if len(terms) > _MANY and (squares.first == squares.second).all() else terms
            )
        if row in program.nonlinear:
            total = total + _translate(program.nonlinear[row], program, variables) * float(1 / program.scales[row])
        return total

    _add_rows(
        engine, program.row_lower, program.row_upper, lambda row: _linear(program.matrix, row, variables) + curved(row)
    )
    last = program.objective_row
    objective = _linear(program.matrix, last, variables)  # Without its constant, which would widen the relative gap.
    if last in program.squares or last in program.nonlinear:
        # SCIP's objective is linear, so a variable bounds the rest from above.
        rest = engine.addVar(lb=None)
        engine.addCons(curved(last) <= rest)
        objective += rest
    engine.setObjective(objective)
    return variables


def _translate(node: Any, program: Program, variables: list[Any]) -> Any:
    """A Pyomo expression as a SCIP expression."""
    import pyscipopt

    if pyo.is_fixed(node):
        return float(pyo.value(node))
    if node.is_variable_type():
        return variables[program.column(node)] * float(program.units[program.column(node)])
    arguments = [_translate(argument, program, variables) for argument in node.args]
    if node.is_named_expression_type():
        return arguments[0]
    if isinstance(node, numeric_expr.NegationExpression):
        return -arguments[0]
    if node.getname() == "abs":
        return abs(arguments[0])
    if node.getname() in ("sqrt", "exp", "log", "sin", "cos"):
        return getattr(pyscipopt, node.getname())(arguments[0])
    if isinstance(node, numeric_expr.PowExpression) and not isinstance(arguments[1], float):
        logarithm = math.log if isinstance(arguments[0], float) else pyscipopt.log
        return pyscipopt.exp(arguments[1] * logarithm(arguments[0]))
    for kind, combine in _OPERATORS.items():
        if isinstance(node, kind):
            return reduce(combine, arguments)
    raise SolverError(f"SCIP cannot take '{node.getname()}' in an expression. Rewrite it, or use ipopt.")
