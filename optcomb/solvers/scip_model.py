"""A program, or its convex form, as a SCIP model."""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr

from optcomb.checking.convex import Convex
from optcomb.core.arrays import Floats, Mask
from optcomb.core.clock import in_time
from optcomb.core.errors import SolverError
from optcomb.core.messages import Message
from optcomb.problems.standard_form.form import StandardForm
from optcomb.problems.standard_form.scaling import LARGEST_COST
from optcomb.solvers.codes import SolverCode

_MANY = 200
"""SCIP takes the eigenvalues of each quadratic row as a dense matrix, and does not watch the time meanwhile."""
_OPERATORS: dict[type, Any] = {
    numeric_expr.SumExpression: operator.add,
    numeric_expr.ProductExpression: operator.mul,
    numeric_expr.DivisionExpression: operator.truediv,
    numeric_expr.PowExpression: operator.pow,
}


def hides_its_squares(program: StandardForm) -> bool:
    """Multiplied out, or under a root, they leave SCIP branching on a convex model."""
    if program.nonlinear:
        return True
    return any((terms.first != terms.second).any() or len(terms.first) > _MANY for terms in program.squares.values())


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


def load_convex(engine: Any, model: Convex) -> list[Any]:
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


def load(engine: Any, program: StandardForm) -> list[Any]:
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
        engine.addCons(curved(last) / LARGEST_COST <= rest)  # Near 1, or its tolerance would be needlessly tight.
        objective += LARGEST_COST * rest
    engine.setObjective(objective)
    return variables


def _translate(node: Any, program: StandardForm, variables: list[Any]) -> Any:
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
    template = "SCIP cannot take '{name}' in an expression. Rewrite it, or use ipopt."
    raise SolverError(Message(SolverCode.UNSUPPORTED_PROBLEM, template, name=node.getname()))
