"""A linear or quadratic model as named rows and columns, using only what all LP and MPS readers agree on."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import pyomo.environ as pyo
from pyomo.repn import generate_standard_repn

from optcomb.core.errors import counted
from optcomb.problems.standard_form.form import StandardForm
from optcomb.storage.export_names import CONSTANT, labels, spelled

_NEGLIGIBLE = 1e-9
"""HiGHS and SCIP drop smaller coefficients from a row. CPLEX and GLPK keep them, and can then miss the optimum."""
_ENDLESS = 1e20
"""Most readers take such a bound for none, and GLPK loses its precision on it."""
_SMALLEST = 1e-290
"""Readers refuse or misread numbers near the end of floating point's range."""
_FAINT = 1e-6
"""A row with no larger coefficient is scaled up, so that no reader takes all of it for zero."""


@dataclass(frozen=True)
class Column:
    name: str
    lower: float
    upper: float
    integer: bool = False

    @property
    def binary(self) -> bool:
        return self.integer and (self.lower, self.upper) == (0, 1)


@dataclass(frozen=True)
class Row:
    name: str
    linear: dict[str, float]
    quadratic: dict[tuple[str, str], float] = field(default_factory=dict)
    relation: str = ""
    """<=, >= or =. The objective has none."""
    limit: float = 0.0

    def times(self, factor: float) -> "Row":
        linear = {name: factor * value for name, value in self.linear.items()}
        quadratic = {pair: factor * value for pair, value in self.quadratic.items()}
        return replace(self, linear=linear, quadratic=quadratic, limit=factor * self.limit)

    @property
    def largest(self) -> float:
        return max(map(abs, [*self.linear.values(), *self.quadratic.values()]), default=0.0)


@dataclass(frozen=True)
class ExportRows:
    objective: Row
    maximise: bool
    constraints: list[Row]
    columns: list[Column]
    notes: list[str]


def number(value: float) -> str:
    return "0" if abs(value) < _SMALLEST else repr(float(value)).removesuffix(".0")


def rows_of(program: StandardForm) -> ExportRows:
    """Fixed variables become numbers. Rows left with no variable or no limit are omitted."""
    model, objective = program.model, program.objective
    bodies = [(objective, generate_standard_repn(objective.expr))]
    for constraint in model.component_data_objects(pyo.Constraint, active=True):
        form = generate_standard_repn(constraint.body)
        if not form.is_constant() and (constraint.has_lb() or constraint.has_ub()):
            bodies.append((constraint, form))
    variables = {id(variable): variable for _, form in bodies for variable in _variables_in(form)}
    components = [*variables.values(), *(component for component, _ in bodies)]
    names = dict(zip(map(id, components), labels(components), strict=True))
    notes = [f"{names[id(each)]} is {spelled(each)}" for each in components if names[id(each)] != spelled(each)]
    columns = [_column(names[key], variable) for key, variable in variables.items()]
    reach = {column.name: max(abs(column.lower), abs(column.upper)) for column in columns}
    for variable, unit in zip(program.variables, program.units.tolist(), strict=True):
        if id(variable) in names and reach[names[id(variable)]] == math.inf:
            reach[names[id(variable)]] = unit
    constraints: list[Row] = []
    for constraint, form in bodies[1:]:
        row, factor = _row(names[id(constraint)], form, names), 1.0
        if 0 < row.largest < _FAINT:
            factor = 10.0 ** -math.floor(math.log10(row.largest))
            notes.append(f"{row.name} is multiplied by {factor:g}")
        if faint := _negligible(row, reach):
            row = replace(row, linear={name: value for name, value in row.linear.items() if name not in faint})
            notes.append(f"{row.name} omits {counted(len(faint), 'coefficient')} too small for readers to agree on")
        constraints += [side.times(factor) for side in _sides(row, constraint, float(form.constant))]
    goal, constant = _row(names[id(objective)], bodies[0][1], names), float(bodies[0][1].constant)
    if any(goal.name == row.name for row in constraints):
        notes.append(f"_{goal.name} is {spelled(objective)}")
        goal = replace(goal, name=f"_{goal.name}")
    placed = {name for row in (goal, *constraints) for name in row.linear}
    goal.linear.update({column.name: 0.0 for column in columns if column.name not in placed})  # To declare them.
    # GLPK needs a term in the objective, and at least one row.
    if constant or not goal.linear or not constraints:
        goal.linear[CONSTANT] = constant
        columns.append(Column(CONSTANT, 1, 1))
    constraints = constraints or [Row(f"c_e_{CONSTANT}", {CONSTANT: 1}, relation="=", limit=1)]
    return ExportRows(goal, objective.sense == pyo.maximize, constraints, columns, notes)


def _variables_in(form: Any) -> list[Any]:
    return [*form.linear_vars, *(variable for pair in form.quadratic_vars for variable in pair)]


def _column(name: str, variable: Any) -> Column:
    lower = -math.inf if variable.lb is None or variable.lb <= -_ENDLESS else float(variable.lb)
    upper = math.inf if variable.ub is None or variable.ub >= _ENDLESS else float(variable.ub)
    if variable.is_integer():  # GLPK refuses an integer whose bound is not one.
        lower = math.ceil(lower - 1e-9) if math.isfinite(lower) else lower
        upper = math.floor(upper + 1e-9) if math.isfinite(upper) else upper
    return Column(name, lower, upper, variable.is_integer())


def _row(name: str, form: Any, names: dict[int, str]) -> Row:
    linear = {names[id(v)]: float(value) for v, value in zip(form.linear_vars, form.linear_coefs, strict=True)}
    quadratic: dict[tuple[str, str], float] = {}
    for pair, value in zip(form.quadratic_vars, form.quadratic_coefs, strict=True):
        first, second = sorted(names[id(variable)] for variable in pair)
        quadratic[first, second] = quadratic.get((first, second), 0.0) + float(value)
    return Row(name, _readable(linear), _readable(quadratic))


def _readable(terms: dict[Any, float]) -> dict[Any, float]:
    return {key: value for key, value in terms.items() if abs(value) >= _SMALLEST}


def _negligible(row: Row, reach: dict[str, float]) -> set[str]:
    """A term stays if its variable's bounds, or without them its likely size, show that it can matter."""
    least = _NEGLIGIBLE * min(row.largest, 1.0)
    return {name for name, value in row.linear.items() if abs(value) < least and abs(value) * reach[name] < least}


def _sides(row: Row, constraint: Any, constant: float) -> list[Row]:
    """Named as Pyomo names them. A range is two rows, as the LP format has no common way to write one."""
    lower, upper = constraint.lb, constraint.ub
    if lower == upper:
        sides = [("c_e", "=", lower)]
    elif constraint.has_lb() and constraint.has_ub():
        sides = [("r_l", ">=", lower), ("r_u", "<=", upper)]
    else:
        sides = [("c_l", ">=", lower) if constraint.has_lb() else ("c_u", "<=", upper)]
    return [
        replace(row, name=f"{prefix}_{row.name}_", relation=relation, limit=float(limit) - constant)
        for prefix, relation, limit in sides
    ]
