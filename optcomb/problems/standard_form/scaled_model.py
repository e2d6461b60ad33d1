"""A program as a fresh, flat Pyomo model, so that any solver Pyomo knows gets the scaled numbers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression, identify_variables, replace_expressions

from optcomb.core.arrays import Floats
from optcomb.problems.standard_form.form import StandardForm

_FAR = 1e-4
"""A violation that no solver's tolerance explains. Smaller ones are for the check to judge."""
_UNSEEN = 1e-13
"""Solvers drop smaller entries themselves, and Gurobi says so on standard output."""


@dataclass(frozen=True, eq=False)
class ScaledModel:
    program: StandardForm
    model: Any
    variables: list[Any]
    """One for each column."""
    constraints: list[Any]
    rows: list[int]
    """The program's row behind each constraint. A range gives two constraints, and a row without limits none."""
    lower: Floats
    upper: Floats

    def completed(self, values: Any) -> Floats:
        """Writers leave out a variable that nothing depends on. It takes the allowed value nearest zero."""
        point = np.array(values, dtype=float)
        return np.where(np.isnan(point), np.clip(0.0, self.lower, self.upper), point)

    def row_duals(self, duals: Any) -> Floats:
        totals = np.zeros(len(self.program.constraints))
        np.add.at(totals, np.array(self.rows, dtype=int), duals)
        return totals

    def nearly_feasible(self, point: Floats) -> bool:
        slack = _FAR * np.maximum(np.abs(point), 1.0)
        whole = point[self.program.integer]
        if ((point < self.lower - slack) | (point > self.upper + slack)).any():
            return False
        if (np.abs(whole - whole.round()) > _FAR).any():
            return False
        for variable, value in zip(self.variables, point.tolist(), strict=True):
            variable.set_value(value, skip_validation=True)
        sizes = _FAR * np.maximum(abs(self.program.matrix) @ np.abs(point), 1.0)
        try:
            return all(c.slack() >= -sizes[row] for c, row in zip(self.constraints, self.rows, strict=True))
        except (ArithmeticError, ValueError, TypeError):  # Outside a function's domain.
            return False


def _sides(low: float, body: Any, high: float) -> list[tuple[Any, ...]]:
    """Not every interface takes a quadratic range, so each side stands alone."""
    if low == high:
        return [(body, low)]
    sides: list[tuple[Any, ...]] = []
    if low > -math.inf:
        sides.append((low, body, None))
    if high < math.inf:
        sides.append((None, body, high))
    return sides


def scaled_model(program: StandardForm) -> ScaledModel:
    lower, upper = program.lower + 0.0, program.upper + 0.0
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(program.variables)))
    x = list(model.x.values())
    starts = np.clip(program.read(), lower, upper).tolist()
    for variable, low, high, whole, start in zip(
        x, lower.tolist(), upper.tolist(), program.integer, starts, strict=True
    ):
        variable.bounds = (low, high)
        if whole:
            variable.domain = pyo.Integers
        if math.isfinite(start):
            variable.set_value(round(start) if whole else start, skip_validation=True)
    matrix = program.matrix
    ends, columns, entries = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()

    def function(row: int) -> Any:
        span = range(ends[row], ends[row + 1])
        total = LinearExpression(
            [MonomialTermExpression((entries[k], x[columns[k]])) for k in span if abs(entries[k]) > _UNSEEN]
        )
        if squares := program.squares.get(row):
            products = zip(squares.first, squares.second, squares.coefficients.tolist(), strict=True)
            total = total + pyo.quicksum(a * x[i] * x[j] for i, j, a in products)
        if row in program.nonlinear:
            total = total + _substituted(program.nonlinear[row], program, x) / float(program.scales[row])
        return total

    model.rows, rows = pyo.ConstraintList(), []
    for row, (low, high) in enumerate(zip(program.row_lower.tolist(), program.row_upper.tolist(), strict=True)):
        for side in _sides(low, function(row), high):
            model.rows.add(side)
            rows.append(row)
    model.goal = pyo.Objective(expr=function(program.objective_row) + program.offset)
    return ScaledModel(program, model, x, list(model.rows.values()), rows, lower, upper)


def _substituted(expression: Any, program: StandardForm, x: list[Any]) -> Any:
    def scaled(variable: Any) -> Any:
        if variable.fixed:
            return variable.value
        column = program.column(variable)
        return float(program.units[column]) * x[column]

    return replace_expressions(expression, {id(v): scaled(v) for v in identify_variables(expression)})
