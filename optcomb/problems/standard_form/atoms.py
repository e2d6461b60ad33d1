"""Recognise a Pyomo expression as linear terms plus squares, absolute values and norms of linear terms."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn

from optcomb.core.clock import in_time
from optcomb.problems.standard_form.form import StandardForm


@dataclass(eq=False)
class AtomicForm:
    """In the user's units, with the program's numbers for the variables."""

    linear: dict[int, float] = field(default_factory=dict)
    constant: float = 0.0
    atoms: list[tuple[float, "Atom"]] = field(default_factory=list)
    rewritten: bool = False
    """It allows the same points as its row, but is another function, with another multiplier."""

    def add(self, other: "AtomicForm", factor: float) -> "AtomicForm":
        if factor:
            for column, coefficient in other.linear.items():
                self.linear[column] = self.linear.get(column, 0.0) + factor * coefficient
            self.constant += factor * other.constant
            self.atoms += [(factor * coefficient, atom) for coefficient, atom in other.atoms]
        return self

    def bends(self, sign: int) -> bool:
        """Whether it is convex (1) or concave (−1)."""
        return all(sign * coefficient > 0 for coefficient, _ in self.atoms)

    @property
    def only_squares(self) -> bool:
        return not any(self.linear.values()) and all(atom.kind == "square" for _, atom in self.atoms)


@dataclass(eq=False)
class Atom:
    kind: Literal["square", "abs", "norm"]
    parts: list[AtomicForm]


def form_of(program: StandardForm, row: int) -> AtomicForm | None:
    """A row's body, or the objective. None unless it is recognisably convex or concave."""
    form = _walk(program.objective.expr if row == program.objective_row else program.constraints[row].body, program)
    if form is not None and row < program.objective_row:
        form = _as_cone(form, program, row) or form
    if form is not None and (form.bends(1) or form.bends(-1)):
        return form
    return None if row in program.nonlinear else _from_eigenvectors(program, row)


def _walk(node: Any, program: StandardForm) -> AtomicForm | None:
    """Term by term. Multiplying (order − forecast)² out would lose the digits that the two have in common."""
    if not is_potentially_variable(node):
        return AtomicForm(constant=float(pyo.value(node)))
    if node.polynomial_degree() in (0, 1):
        terms = generate_standard_repn(node)
        pairs = zip(terms.linear_vars, terms.linear_coefs, strict=True)
        known = {column: float(value) for variable, value in pairs for column in program.columns_of([variable])}
        return AtomicForm(known, float(terms.constant)) if len(known) == len(terms.linear_vars) else None
    forms = []
    for argument in in_time(node.args):
        if (form := _walk(argument, program)) is None:
            return None
        forms.append(form)
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression | nodes.NegationExpression):
        total = AtomicForm()
        for form in forms:
            total.add(form, -1.0 if isinstance(node, nodes.NegationExpression) else 1.0)
        return total
    first, last = forms[0], forms[-1]
    number = None if last.linear or last.atoms else last.constant
    if isinstance(node, nodes.ProductExpression):
        return _product(first, last, number)
    if isinstance(node, nodes.DivisionExpression):
        return AtomicForm().add(first, 1 / number) if number else None
    return _function_of(node, first, number)


def _product(first: AtomicForm, last: AtomicForm, number: float | None) -> AtomicForm | None:
    """`number` is the last factor's value, if that is constant."""
    if not (first.linear or first.atoms):
        return AtomicForm().add(last, first.constant)
    return None if number is None else AtomicForm().add(first, number)


def _function_of(node: Any, first: AtomicForm, number: float | None) -> AtomicForm | None:
    """A square, a root or an absolute value. `number` is the last argument's value, if that is constant."""
    power = 0.5 if node.getname() == "sqrt" else None
    if isinstance(node, nodes.PowExpression):
        power = number
    never_negative = first.bends(1) and first.constant >= 0 and not any(first.linear.values())
    if power == 2 and (not first.atoms or never_negative):
        return AtomicForm(atoms=[(1.0, Atom("square", [first]))])
    if power == 0.5 and never_negative and first.only_squares:
        return AtomicForm(atoms=[(1.0, _norm(first.atoms, first.constant))])
    if node.getname() == "abs" and not first.atoms:
        return AtomicForm(atoms=[(1.0, Atom("abs", [first]))])
    return None


def _norm(squares: list[tuple[float, Atom]], constant: float = 0.0) -> Atom:
    parts = [AtomicForm().add(square.parts[0], math.sqrt(abs(coefficient))) for coefficient, square in squares]
    return Atom("norm", parts + ([AtomicForm(constant=math.sqrt(constant))] if constant else []))


def _as_cone(form: AtomicForm, program: StandardForm, row: int) -> AtomicForm | None:
    """Σx² ≤ t² with t ≥ 0, as ‖x‖ ≤ t."""
    limits = (program.constraints[row].lb, program.constraints[row].ub)
    if form.constant or not form.only_squares or limits not in ((None, 0), (0, None)):
        return None
    sign = 1.0 if limits[0] is None else -1.0
    against = [pair for pair in form.atoms if sign * pair[0] < 0]
    if len(against) != 1 or len(form.atoms) == 1:
        return None
    coefficient, (radius,) = against[0][0], against[0][1].parts
    if radius.atoms or radius.constant < 0 or any(c < 0 or program.lower[j] < 0 for j, c in radius.linear.items()):
        return None
    norm = _norm([pair for pair in form.atoms if sign * pair[0] > 0])
    return AtomicForm(atoms=[(sign, norm)], rewritten=True).add(radius, -sign * math.sqrt(abs(coefficient)))


def _from_eigenvectors(program: StandardForm, row: int) -> AtomicForm | None:
    used, values, directions = program.squares[row].curvature()
    span, scale = slice(*program.unscaled.indptr[row : row + 2]), float(program.scales[row])
    linear = dict(zip(program.unscaled.indices[span].tolist(), program.unscaled.data[span].tolist(), strict=True))
    form = AtomicForm(linear, float(program.row_constants[row]))
    for number, value in enumerate(values.tolist()):
        direction = directions[[number]].tocoo()
        columns = used[direction.col]
        part = AtomicForm(dict(zip(columns.tolist(), (direction.data / program.units[columns]).tolist(), strict=True)))
        form.add(AtomicForm(atoms=[(1.0, Atom("square", [part]))]), value * scale / 2)
    if row < program.objective_row:
        form = _as_cone(form, program, row) or form
    return form if form.bends(1) or form.bends(-1) else None
