"""A Pyomo model as scaled matrices: what solvers are given."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn
from scipy import sparse

from optcomb.checking.ranges import Propagator
from optcomb.checking.tolerances import ROUNDING
from optcomb.core.arrays import Floats
from optcomb.core.clock import in_time
from optcomb.core.errors import InputError
from optcomb.problems.standard_form.as_written import Factors
from optcomb.problems.standard_form.components import broken_by_fixing, constant_size, evaluating, require_understood
from optcomb.problems.standard_form.scaling import balanced_units, column_units, objective_scale, row_scales
from optcomb.problems.standard_form.squares import Squares

ProblemClass = Literal["LP", "QP", "NLP", "MILP", "MIQP", "MINLP", "function"]
"""QP and MIQP have a convex objective and linear constraints; "function" has a Python function in it."""
_DROPPED, _UNRESOLVED, _CLIPPED = 1e-9, 1e-7, 1e12
"""Solvers drop smaller entries, take smaller costs for zero, and cannot work with larger numbers."""


class StandardForm:
    """minimise f(x) subject to row_lower ≤ g(x) ≤ row_upper and lower ≤ x ≤ upper.

    Each function is linear + `squares` + `nonlinear`, and is the model's own divided by `scales`. The last
    row is the objective; a negative scale there turns a maximisation round. A variable of the model is its column
    times `units`; `nonlinear` alone stays in the model's variables and units.
    """

    def __init__(self, model: Any, reusable: bool = False) -> None:
        """With `reusable`, `refresh` picks up new values of mutable parameters."""
        require_understood(model)
        self.model = model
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
        self._factors = Factors()
        for constraint in in_time(model.component_data_objects(pyo.Constraint, active=True)):
            with evaluating(constraint):
                form = self._form(constraint, constraint.body, reusable)
                _limits([(constraint.lb, constraint.ub)])
            (self.constants if form.is_constant() else self.constraints).append(constraint)
            if not form.is_constant():
                self._forms.append(form)
        with evaluating(self.objective):
            goal = self._form(self.objective, self.objective.expr, reusable)
        self.model_rows = len(self.constraints)
        """The model's constraints come first, then the rows that define named factors."""
        self.constraints += self._factors.model.define_factor.values()
        self._forms += [*(generate_standard_repn(row.body) for row in self.constraints[self.model_rows :]), goal]
        columns = [self.column(v) for form in in_time(self._forms) for v in form.linear_vars]
        self._indices = np.array(columns, dtype=np.int32)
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
        with evaluating(model):
            lower, upper = _limits(variable.bounds for variable in in_time(self.variables))
        self._bounds = (
            np.where(self.integer, np.ceil(lower - 1e-9), lower),
            np.where(self.integer, np.floor(upper + 1e-9), upper),
        )
        self.row_limits = _limits((constraint.lb, constraint.ub) for constraint in in_time(self.constraints))
        """In the model's units, like `unscaled` and `row_constants`."""
        self.limit_sizes = np.where(np.isfinite(self.row_limits), np.abs(self.row_limits), 0.0).max(axis=0, initial=0.0)
        """The size of what each row's limit and constant are made of, against which their rounding is judged."""
        for row, form in enumerate(in_time(self._forms[:-1])):
            self.limit_sizes[row] += constant_size(self.constraints[row].body) if pyo.value(form.constant) else 0.0
        self._read_coefficients()
        for limit in self.row_limits:  # What is left of constants that cancel is no part of the model.
            cancels = np.abs(limit - self.row_constants[:-1]) <= ROUNDING / 100 * self.limit_sizes
            self.row_constants[:-1][cancels] = limit[cancels]
        self._choose_units()
        self._scale()

    def _form(self, component: Any, body: Any, reusable: bool) -> Any:
        form = generate_standard_repn(body, compute_values=not reusable)
        if form.quadratic_vars and not component.local_name.startswith("define_"):
            named = self._factors.named_in(body)
            return form if named is body else generate_standard_repn(named)
        return form

    def column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return self._columns[id(variable)]

    def columns_of(self, variables: Any) -> list[int]:
        return [self._columns[id(variable)] for variable in variables if id(variable) in self._columns]

    def refresh(self) -> None:
        self._read_coefficients()
        self._scale()

    def _read_coefficients(self) -> None:
        linear = _values(c for form in in_time(self._forms) for c in form.linear_coefs)
        self._quadratic = {row: _values(self._forms[row].quadratic_coefs) for row in self._pairs}
        self.row_constants = _values(form.constant for form in self._forms)
        if not all(np.isfinite(part).all() for part in (linear, self.row_constants, *self._quadratic.values())):
            raise InputError("The model has a coefficient that is NaN or infinite. Check the data in your edits.")
        self._linear, self.unscaled = linear, self._as_matrix(linear)

    def _as_matrix(self, entries: Floats) -> Any:
        shape = (len(self._forms), len(self.variables))
        # A copy, because SciPy sorts a matrix's indices in place.
        return sparse.csr_array((entries, self._indices, self._starts), shape=shape, copy=True)

    def _choose_units(self) -> None:
        last = self.objective_row
        straight = np.flatnonzero(~np.isin(np.arange(last), [*self._pairs, *self.nonlinear]))
        matrix = self.unscaled[straight]
        low, high = ((limit - self.row_constants[:last])[straight] for limit in self.row_limits)
        ranges = Propagator(matrix, low, high, self.limit_sizes[straight], self.integer).tightened(*self._bounds)
        ranges = self._bounds if (ranges[0] > ranges[1]).any() else ranges
        limits = np.where(np.isfinite([low, high]), np.abs([low, high]), 0.0).max(axis=0, initial=0.0)
        declared = np.array([_near_one(variable) for variable in self.variables], dtype=bool)
        self.in_loss = declared & ~self.integer
        """The weights and the errors, whose terms in an objective are no penalties."""
        equations = low == high
        if last in self._pairs and not declared.all():
            # A squared distance draws its variables to where its gradient is zero, much as an equation does.
            gradient = Squares(*self._pairs[last], self._quadratic[last]).hessian(len(declared))  # type: ignore[call-arg]
            used = np.unique(self._pairs[last])
            matrix = sparse.vstack([matrix, gradient.tocsr()[used]])
            limits = np.append(limits, np.abs(self.unscaled[[last]].toarray()[0, used]))
            equations = np.append(equations, np.zeros(len(used), dtype=bool))
        self.units = column_units(matrix, limits, equations, ranges, declared, self.integer)
        if last in self._pairs and self.has_named_factors:
            self._shrink_squared_factors()
        self.lower, self.upper = (bound / self.units for bound in self._bounds)
        self.ranges = ranges[0] / self.units, ranges[1] / self.units
        """What the linear rows leave of the bounds."""

    def _shrink_squared_factors(self) -> None:
        """A distance that is squared in the objective ends up far smaller than the quantities that it separates."""
        (first, second), squares = self._pairs[self.objective_row], np.abs(self._quadratic[self.objective_row])
        linear = np.abs(self.unscaled[[self.objective_row]].toarray()[0]) * self.units
        loss = max(linear[self.in_loss].max(initial=0.0), squares[self.in_loss[first]].max(initial=0.0))
        named = (first == second) & np.isin(first, self.columns_of(self._factors.model.factor.values()))
        columns = first[named]
        self.units[columns] = balanced_units(self.units[columns], squares[named], loss)

    def _scale(self) -> None:
        last = self.objective_row
        rows, linear = (
            np.repeat(np.arange(last + 1), np.diff(self._starts)),
            self._linear * self.units[self._indices],
        )
        quadratic = {row: self._quadratic[row] * self.units[pair].prod(axis=0) for row, pair in self._pairs.items()}
        every_row = np.concatenate([rows, *(np.full(len(terms), row) for row, terms in quadratic.items())])
        terms, goal = np.abs(np.concatenate([linear, *quadratic.values()])), every_row == last
        in_loss = self.in_loss[np.concatenate([self._indices, *(pair[0] for pair in self._pairs.values())])]
        sense = 1 if self.objective.sense == pyo.minimize else -1
        self.scales = np.append(
            row_scales(every_row[~goal], terms[~goal], self.limit_sizes),
            sense * objective_scale(terms[goal], in_loss[goal]),
        )
        self.matrix = self._as_matrix(linear / self.scales[rows])
        self.cost = np.zeros(len(self.units))
        self.cost[self._indices[rows == last]] = linear[rows == last] / self.scales[last]
        self.squares = {row: Squares(*pair, quadratic[row] / self.scales[row]) for row, pair in self._pairs.items()}  # type: ignore[call-arg]
        self.row_lower, self.row_upper = (
            (limit - self.row_constants[:last]) / self.scales[:last] for limit in self.row_limits
        )
        self.offset = float(self.row_constants[last] / self.scales[last])

    @cached_property
    def within_solver_range(self) -> bool:
        """Whether a solver sees this model: what it would drop only relaxes a row, or changes next to nothing."""
        entries, last, (lower, upper) = self.matrix.tocoo(), self.objective_row, self.ranges
        sizes, low, high = np.abs(entries.data), lower[entries.col], upper[entries.col]
        lost = (sizes > 0) & (sizes <= np.where(entries.row == last, _UNRESOLVED, _DROPPED))
        adds, takes = (np.where(sign * entries.data > 0, low >= 0, high <= 0) for sign in (1, -1))
        no_lower, no_upper = np.append(np.isinf(self.row_lower), True), np.append(np.isinf(self.row_upper), False)
        lost &= ~(adds & no_lower[entries.row]) & ~(takes & no_upper[entries.row])
        effects = np.bincount(entries.row[lost], sizes[lost] * np.maximum(-low, high)[lost], last + 1)
        curved = np.abs(np.concatenate([[1.0], *(squares.coefficients for squares in self.squares.values())]))
        limits = np.abs(np.concatenate([self.row_lower, self.row_upper, self.lower, self.upper]))
        return bool(
            effects.max() <= _UNRESOLVED
            and max(sizes.max(initial=0.0), curved.max()) <= _CLIPPED
            and (curved[curved > 0] > _DROPPED).all()
            and not ((limits >= 1e20) & np.isfinite(limits)).any()
        )

    @property
    def has_named_factors(self) -> bool:
        return len(self.constraints) > self.model_rows

    @property
    def objective_row(self) -> int:
        return len(self.constraints)

    @cached_property
    def problem_class(self) -> ProblemClass:
        linear_rows = not self.nonlinear and set(self.squares) <= {self.objective_row}
        discrete = self.integer.any()
        if not (linear_rows and self.convex):
            return "MINLP" if discrete else "NLP"
        if self.squares:
            return "MIQP" if discrete else "QP"
        return "MILP" if discrete else "LP"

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
        negative = values < 0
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
        """The variables' current values, as columns; NaN where there is none."""
        self._factors.follow()
        return np.asarray(np.array([variable.value for variable in self.variables], dtype=float) / self.units)

    def write(self, point: Any) -> None:
        for variable, value in zip(self.variables, (np.asarray(point, dtype=float) * self.units).tolist(), strict=True):
            variable.set_value(None if value != value else value, skip_validation=True)

    def fill_unused(self) -> None:
        """Put within its bounds each free variable that no solver sees, as all its coefficients are zero."""
        for variable in self.model.component_data_objects(pyo.Var, active=True):
            if id(variable) not in self._columns and not variable.fixed:
                (lower,), (upper,) = _limits([variable.bounds])
                value = variable.value or 0.0
                if variable.is_integer():
                    lower, value, upper = np.ceil(lower), round(value), np.floor(upper)
                variable.set_value(float(np.clip(value, lower, upper)), skip_validation=True)

    def model_duals(self, duals: Any) -> dict[Any, float]:
        values = np.asarray(duals) * self.scales[-1] / self.scales[:-1]
        return dict(zip(self.constraints, values.tolist(), strict=True))

    @cached_property
    def _contradiction(self) -> str | None:
        with evaluating(self.model):
            return broken_by_fixing(self.model, self.constants)

    def contradiction(self) -> str | None:
        """The name of a constraint or variable that no solver is needed to rule out."""
        return self._contradiction


def _near_one(variable: Any) -> bool:
    component = variable.parent_component()
    return component.local_name in getattr(component.parent_block(), "_scaled_variables", ())


def _values(items: Any) -> Floats:
    # Most are plain numbers, which the first test passes quickest.
    return np.array(
        [item if type(item) in (float, int) or not callable(item) else item() for item in items], dtype=float
    )


def _limits(pairs: Any) -> tuple[Floats, Floats]:
    lower, upper = np.array(list(pairs), dtype=float).reshape(-1, 2).T
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)
