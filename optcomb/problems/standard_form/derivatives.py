"""Values and exact first and second derivatives of a program, from its Pyomo expressions."""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.calculus.derivatives import Modes, differentiate
from pyomo.core.expr.calculus.diff_with_pyomo import DifferentiationException
from scipy import sparse

from optcomb.core.arrays import Floats
from optcomb.core.clock import in_time
from optcomb.core.errors import SolverError
from optcomb.problems.standard_form.form import StandardForm


def _gradient(expression: Any, variables: list[Any]) -> list[Any]:
    if pyo.is_constant(expression):
        return [0.0] * len(variables)
    try:
        return list(differentiate(expression, wrt_list=variables, mode=Modes.reverse_symbolic))
    except DifferentiationException as error:
        raise SolverError(f"The model cannot be differentiated ({error}). Use solver scip.") from None


def _evaluate(expressions: list[Any]) -> Floats:
    """NaN where an expression is undefined at the variables' values."""
    values = np.empty(len(expressions))
    for index, expression in enumerate(expressions):
        try:
            values[index] = expression() if callable(expression) else expression
        except (ArithmeticError, ValueError, TypeError):
            values[index] = np.nan
    return values


class Derivatives:
    """Entries are listed in fixed positions, which may repeat; repeated ones add up."""

    def __init__(self, program: StandardForm) -> None:
        self.program = program
        self._linear = program.matrix.tocoo()
        squares = program.squares
        empty = [np.empty(0, dtype=int)]
        self._row = np.concatenate(empty + [np.full(len(s.first), row) for row, s in squares.items()])
        self._first = np.concatenate(empty + [s.first for s in squares.values()])
        self._second = np.concatenate(empty + [s.second for s in squares.values()])
        self._coefficient = np.concatenate([np.empty(0)] + [s.coefficients for s in squares.values()])
        self._slopes: list[tuple[int, int, Any]] | None = None
        self._curvatures: list[tuple[int, int, int, Any]] | None = None

    @property
    def slopes(self) -> list[tuple[int, int, Any]]:
        if self._slopes is None:
            self._slopes = []
            for row, expression in in_time(self.program.nonlinear.items()):
                columns = self.program.nonlinear_columns[row]
                gradient = _gradient(expression, [self.program.variables[column] for column in columns])
                self._slopes += [(row, *entry) for entry in zip(columns, gradient, strict=True)]
        return self._slopes

    @property
    def curvatures(self) -> list[tuple[int, int, int, Any]]:
        if self._curvatures is None:
            self._curvatures = []
            for row, first, slope in in_time(self.slopes):
                columns = [column for column in self.program.nonlinear_columns[row] if column <= first]
                gradient = _gradient(slope, [self.program.variables[column] for column in columns])
                self._curvatures += [
                    (row, first, second, entry)
                    for second, entry in zip(columns, gradient, strict=True)
                    if not (pyo.is_constant(entry) and pyo.value(entry) == 0)
                ]
        return self._curvatures

    def _nonlinear(self, point: Floats, rows: list[int], expressions: list[Any]) -> Floats:
        if expressions:
            self.program.write(point)
        return np.asarray(_evaluate(expressions) / self.program.scales[rows])

    def values(self, point: Floats) -> Floats:
        """Every row, the objective last."""
        values: Floats = self.program.matrix @ point
        np.add.at(values, self._row, self._coefficient * point[self._first] * point[self._second])
        rows = list(self.program.nonlinear)
        values[rows] += self._nonlinear(point, rows, list(self.program.nonlinear.values()))
        return values

    def jacobian_positions(self) -> tuple[Any, Any]:
        rows = [self._linear.row, self._row, self._row, [entry[0] for entry in self.slopes]]
        columns = [self._linear.col, self._first, self._second, [entry[1] for entry in self.slopes]]
        return np.concatenate(rows).astype(int), np.concatenate(columns).astype(int)

    def jacobian_entries(self, point: Floats) -> Floats:
        general = self._nonlinear(point, [e[0] for e in self.slopes], [e[2] for e in self.slopes])
        general *= self.program.units[[entry[1] for entry in self.slopes]]
        products = [self._coefficient * point[self._second], self._coefficient * point[self._first]]
        return np.concatenate([self._linear.data, *products, general])

    def jacobian(self, point: Floats) -> Any:
        return sparse.csr_array((self.jacobian_entries(point), self.jacobian_positions()), shape=self._linear.shape)

    def hessian_positions(self) -> tuple[Any, Any]:
        """In the lower triangle."""
        rows = [np.maximum(self._first, self._second), [entry[1] for entry in self.curvatures]]
        columns = [np.minimum(self._first, self._second), [entry[2] for entry in self.curvatures]]
        return np.concatenate(rows).astype(int), np.concatenate(columns).astype(int)

    def hessian_entries(self, point: Floats, factors: Floats) -> Floats:
        """Of Σ factor · row."""
        rows = [entry[0] for entry in self.curvatures]
        general = factors[rows] * self._nonlinear(point, rows, [entry[3] for entry in self.curvatures])
        general *= self.program.units[[entry[1] for entry in self.curvatures]]
        general *= self.program.units[[entry[2] for entry in self.curvatures]]
        products = factors[self._row] * self._coefficient * np.where(self._first == self._second, 2, 1)
        return np.concatenate([products, general])

    def hessian(self, point: Floats, factors: Floats) -> Any:
        shape = (len(point), len(point))
        lower = sparse.csr_array((self.hessian_entries(point, factors), self.hessian_positions()), shape=shape)
        return lower + sparse.tril(lower, k=-1).T
