"""A Pyomo model as scaled matrices: what the in-process solvers are given and the check works on."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from optcomb.arrays import Floats
from optcomb.errors import InputError
from optcomb.solvers.protocol import ProblemClass

_UNDERSTOOD = (
    pyo.Var,
    pyo.Param,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Expression,
    pyo.Constraint,
    pyo.Objective,
    pyo.Block,
    pyo.Suffix,
    pyo.BuildAction,
    pyo.BuildCheck,
)


@dataclass(frozen=True, eq=False)
class Squares:
    """Σ coefficient · x[first] · x[second]."""

    first: Any
    second: Any
    coefficients: Floats

    def hessian(self, size: int) -> Any:
        half = sparse.coo_array((self.coefficients, (self.first, self.second)), shape=(size, size))
        return (half + half.T).tocsc()

    def curvature(self) -> tuple[Any, Floats, Floats]:
        """The variables involved, and the eigenvalues and eigenvectors of the Hessian on them."""
        used = np.union1d(self.first, self.second)
        hessian = self.hessian(int(used.max()) + 1)[used][:, used]
        if (self.first == self.second).all():
            return used, hessian.diagonal(), sparse.eye_array(len(used)).tocsc()
        return used, *np.linalg.eigh(hessian.toarray())


class Program:
    """minimise f(x) subject to row_lower ≤ g(x) ≤ row_upper and lower ≤ x ≤ upper.

    Each function is linear + `squares` + `nonlinear`, and is the model's own divided by `scales`. The last
    row is the objective; a negative scale there turns a maximisation round.
    """

    def __init__(self, model: Any, reusable: bool = False) -> None:
        """With `reusable`, `refresh` picks up new values of mutable parameters."""
        _require_understood(model)
        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise InputError(f"The model has {len(objectives)} active objectives. Give it exactly one.")
        self.objective = objectives[0]
        self.constraints: list[Any] = []
        self.constants: list[Any] = []
        """Constraints with no free variable, which solvers are not shown."""
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
        self._forms: list[Any] = []
        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            form = generate_standard_repn(constraint.body, compute_values=not reusable)
            (self.constants if form.is_constant() else self.constraints).append(constraint)
            if not form.is_constant():
                self._forms.append(form)
        self._forms.append(generate_standard_repn(self.objective.expr, compute_values=not reusable))
        self._indices = np.array([self.column(v) for form in self._forms for v in form.linear_vars], dtype=np.int32)
        self._starts = np.cumsum([0, *(len(form.linear_vars) for form in self._forms)], dtype=np.int32)
        self._pairs = {
            row: np.array([[self.column(v) for v in pair] for pair in form.quadratic_vars]).T
            for row, form in enumerate(self._forms)
            if form.quadratic_vars
        }
        self.nonlinear = {
            row: form.nonlinear_expr for row, form in enumerate(self._forms) if form.nonlinear_expr is not None
        }
        self.nonlinear_columns = {
            row: [self.column(v) for v in self._forms[row].nonlinear_vars] for row in self.nonlinear
        }
        self.integer = np.array([variable.is_integer() for variable in self.variables], dtype=bool)
        self.lower, self.upper = _limits(variable.bounds for variable in self.variables)
        self._row_limits = _limits((constraint.lb, constraint.ub) for constraint in self.constraints)
        self.units = np.ones(len(self.variables))
        """A variable of the model is its column times this."""
        self.refresh()

    def column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def columns_of(self, variables: Any) -> list[int]:
        return [self._columns[id(variable)] for variable in variables if id(variable) in self._columns]

    def refresh(self) -> None:
        forms, last = self._forms, len(self.constraints)
        linear = _values(c for form in forms for c in form.linear_coefs)
        quadratic = {row: _values(forms[row].quadratic_coefs) for row in self._pairs}
        constants = _values(form.constant for form in forms)
        if not all(np.isfinite(part).all() for part in (linear, constants, *quadratic.values())):
            raise InputError("The model has a coefficient that is NaN or infinite. Check the data in your edits.")
        self.scales = np.ones(last + 1)
        for row in range(last + 1):
            sizes = np.abs(linear[self._starts[row] : self._starts[row + 1]])
            sizes = np.concatenate([sizes, np.abs(quadratic[row])]) if row in quadratic else sizes
            sizes = sizes[sizes > 0]
            if len(sizes):
                self.scales[row] = np.median(sizes) if row == last else min(max(1.0, sizes.min()), sizes.max())
            elif row < last:
                self.scales[row] = min(abs(limit[row]) for limit in self._row_limits) or 1.0
        self.scales[last] *= 1 if self.objective.sense == pyo.minimize else -1
        scaled = linear / np.repeat(self.scales, np.diff(self._starts))
        self.matrix = sparse.csr_array((scaled, self._indices, self._starts), shape=(last + 1, len(self.variables)))
        self.cost = np.zeros(len(self.variables))
        self.cost[self._indices[self._starts[last] :]] = scaled[self._starts[last] :]
        self.squares = {row: Squares(*pair, quadratic[row] / self.scales[row]) for row, pair in self._pairs.items()}  # type: ignore[call-arg]
        self.row_lower, self.row_upper = ((limit - constants[:last]) / self.scales[:last] for limit in self._row_limits)
        self.offset = float(constants[last] / self.scales[last])

    @property
    def objective_row(self) -> int:
        return len(self.constraints)

    @cached_property
    def problem_class(self) -> ProblemClass:
        linear_rows = not self.nonlinear and set(self.squares) <= {self.objective_row}
        if self.integer.any():
            return "MINLP" if not (linear_rows and self.convex) else "MIQP" if self.squares else "MILP"
        return "NLP" if not (linear_rows and self.convex) else "QP" if self.squares else "LP"

    @cached_property
    def convex(self) -> bool:
        """Whether the continuous part is recognisably convex, so that a local optimum is global."""
        return not self.nonlinear and all(self._convex_row(row) for row in self.squares)

    def _convex_row(self, row: int) -> bool:
        used, values, _ = self.squares[row].curvature()
        if row < self.objective_row:
            if np.isfinite(self.row_lower[row]) and np.isfinite(self.row_upper[row]):
                return False
            values = values if np.isfinite(self.row_upper[row]) else -values
        negative = values < -1e-12 * np.abs(values).max()
        if not negative.any():
            return True
        squares = self.squares[row]
        return bool(  # A second-order cone: Σx² ≤ t² with t ≥ 0.
            row < self.objective_row
            and negative.sum() == 1
            and (squares.first == squares.second).all()
            and self._starts[row] == self._starts[row + 1]
            and 0 in (self.row_lower[row], self.row_upper[row])
            and (self.lower[used[negative]] >= 0).all()
        )

    def read(self) -> Floats:
        """The variables' current values; NaN where there is none."""
        return np.array([variable.value for variable in self.variables], dtype=float)

    def write(self, point: Any) -> None:
        for variable, value in zip(self.variables, np.asarray(point, dtype=float).tolist(), strict=True):
            variable.set_value(value, skip_validation=True)

    def model_duals(self, duals: Any) -> dict[Any, float]:
        values = np.asarray(duals) * self.scales[-1] / self.scales[:-1]
        return dict(zip(self.constraints, values.tolist(), strict=True))

    def scaled_duals(self, duals: Any) -> Floats:
        values = np.array([duals.get(constraint, 0.0) for constraint in self.constraints], dtype=float)
        return np.asarray(values * self.scales[:-1] / self.scales[-1])

    def contradiction(self) -> str | None:
        """The name of a constraint or variable that no solver is needed to rule out."""
        for constraint in self.constants:
            value = pyo.value(constraint.body)
            (lower,), (upper,) = _limits([(constraint.lb, constraint.ub)])
            if max(lower - value, value - upper) > 1e-9 * abs(value):
                return str(constraint.name)
        crossed = np.flatnonzero(self.lower > self.upper)
        return str(self.variables[crossed[0]].name) if len(crossed) else None


def _values(items: Any) -> Floats:
    return np.array(
        [item if type(item) in (float, int) else item() if callable(item) else item for item in items],
        dtype=float,
    )


def _limits(pairs: Any) -> tuple[Floats, Floats]:
    lower, upper = np.array(list(pairs), dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def _require_understood(model: Any) -> None:
    for component in model.component_objects(active=True):
        if component.ctype not in _UNDERSTOOD:
            raise InputError(
                f"'{component.name}' is a {component.ctype.__name__}, which optcomb cannot check. Rewrite or "
                "transform it into ordinary constraints, or solve the model with Pyomo directly."
            )
