"""A program in epigraph form, on which bounds are computed: each square, absolute value and norm gets a column."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from optcomb.checking.convex import Convex, Definition
from optcomb.core.arrays import Floats
from optcomb.problems.standard_form.atoms import Atom, AtomicForm, form_of
from optcomb.problems.standard_form.form import StandardForm
from optcomb.problems.standard_form.scaling import objective_scale, power_of_two, row_scales


@dataclass(frozen=True, eq=False)
class Lifted:
    """The epigraph form. `model` starts with the program's rows and columns, in a scaling of its own."""

    program: StandardForm
    model: Convex
    exact: bool
    """False if something that is not recognisably convex was left out. It is then a relaxation of the rows."""
    units: Floats
    scales: Floats
    """Of each row, and last of the objective, as in the program."""
    rewritten: frozenset[int]
    """Rows that were restated as a norm."""

    def from_program(self, point: Floats) -> Floats:
        return self.model.completed(point * self.program.units / self.units[: len(point)])

    def to_program(self, point: Floats) -> Floats:
        return np.asarray((point * self.units)[: len(self.program.units)] / self.program.units)

    def duals_from(self, by_constraint: Any) -> Floats:
        duals, constraints = np.zeros(len(self.scales) - 1), self.program.constraints
        duals[: len(constraints)] = [by_constraint.get(constraint, 0.0) for constraint in constraints]
        return np.asarray(duals * self.scales[:-1] / self.scales[-1])

    def model_duals(self, duals: Floats) -> dict[Any, float]:
        pairs = zip(self.program.constraints, (duals * self.scales[-1] / self.scales[:-1]).tolist(), strict=False)
        return {constraint: value for row, (constraint, value) in enumerate(pairs) if row not in self.rewritten}


def lift(program: StandardForm, point: Floats | None = None) -> Lifted:
    """A `point` of the program, if one is known, shows the true sizes of the variables and the objective."""
    last, builder = program.objective_row, _Builder(program, point)
    curved = sorted({*program.squares, *program.nonlinear})
    low, high = (limits.copy() for limits in program.row_limits)
    constants, exact = program.row_constants.copy(), True
    sense = 1 if program.scales[-1] > 0 else -1
    entries = program.unscaled.tocoo()
    rewritten = set()
    kept = ~np.isin(entries.row, curved)
    for row in curved:
        form = form_of(program, row)
        if row == last:
            form = form if form is not None and form.bends(sense) else None
            exact &= form is not None
        else:
            for limits, sign in ((high, 1), (low, -1)):
                if np.isfinite(limits[row]) and (form is None or not form.bends(sign)):
                    limits[row], exact = sign * np.inf, False
            form = form if np.isfinite([low[row], high[row]]).any() else None
        constants[row] = 0.0 if form is None else form.constant
        if form is not None and form.rewritten:
            rewritten.add(row)
        builder.put(-1 if row == last else row, form or AtomicForm())
    added = np.array(builder.entries).reshape(-1, 3)
    count = last + len(builder.limits)
    rows = np.concatenate([np.where(entries.row == last, -1, entries.row)[kept], added[:, 0]]).astype(int) % (count + 1)
    columns = np.concatenate([entries.col[kept], added[:, 1]]).astype(int)
    units = np.array(builder.units)
    terms = np.concatenate([entries.data[kept], added[:, 2]]) * units[columns]
    added_low, added_high = np.array(builder.limits).reshape(-1, 2).T
    netted = np.append(program.limit_sizes, np.abs(added_low))
    low, high = np.append(low - constants[:-1], added_low), np.append(high - constants[:-1], added_high)
    in_rows = rows < count
    cost = np.bincount(columns[~in_rows], terms[~in_rows], len(units)).astype(float)
    scales = np.append(row_scales(rows[in_rows], np.abs(terms[in_rows]), netted), sense * builder.objective_scale(cost))
    matrix = sparse.csr_array((terms / scales[rows], (rows, columns)), shape=(count + 1, len(units)))[:-1]
    matrix.eliminate_zeros()
    extra = len(units) - len(program.units)
    model = Convex(
        matrix,
        low / scales[:-1],
        high / scales[:-1],
        netted / scales[:-1],
        cost / scales[-1],
        float(constants[-1] / scales[-1]),
        np.append(program.lower * program.units, builder.lower_bounds) / units,
        np.append(program.upper * program.units, np.full(extra, np.inf)) / units,
        np.append(program.integer, np.zeros(extra, dtype=bool)),
        tuple(builder.definitions),
    )
    return Lifted(program, model, exact, units, scales, frozenset(rewritten))


class _Builder:
    """Collects the added rows and columns, in the user's units."""

    def __init__(self, program: StandardForm, point: Floats | None) -> None:
        self._first_row, self._has_point = program.objective_row, point is not None
        known = np.zeros(len(program.units)) if point is None else point
        grown = np.where(program.integer, 1.0, power_of_two(np.maximum(np.abs(known), 1.0)))
        self.units: list[float] = (program.units * grown).tolist()
        self._values: list[float] = (known * program.units).tolist()
        self._in_loss = program.in_loss
        self.lower_bounds: list[float] = []
        self.entries: list[tuple[int, int, float]] = []
        self.limits: list[tuple[float, float]] = []
        self.definitions: list[Definition] = []
        self._square_of: dict[int, int] = {}

    def objective_scale(self, cost: Floats) -> float:
        """Small beside the objective at the point, since a solver's tolerance on reduced costs is absolute."""
        usual = objective_scale(np.abs(cost), np.append(self._in_loss, np.ones(len(self.definitions), dtype=bool)))
        size = float(np.abs(cost * self._values / self.units).sum())
        return float(power_of_two(max(size / 256, 1e-6 * usual))) if self._has_point and size else usual

    def put(self, row: int, form: AtomicForm) -> None:
        self.entries += [(row, column, value) for column, value in self._terms(form).items()]

    def _terms(self, form: AtomicForm) -> dict[int, float]:
        terms = dict(form.linear)
        for coefficient, atom in form.atoms:
            column, factor = self._column(atom)
            terms[column] = terms.get(column, 0.0) + coefficient * factor
        return terms

    def _column(self, atom: Atom) -> tuple[int, float]:
        """The atom as a multiple of a column."""
        parts = [(self._terms(part), part.constant) for part in atom.parts]
        unit = float(power_of_two(max(self._size(*part) for part in parts)))
        if atom.kind == "abs":
            terms, constant = parts[0]
            return self._at_least([parts[0], ({j: -c for j, c in terms.items()}, -constant)], unit), 1.0
        if atom.kind == "norm":
            columns = [self._at_least([part], unit) for part in parts]
            length = float(np.linalg.norm([self._values[column] for column in columns]))
            return self._new("norm", columns, unit, length, 0.0), 1.0
        (terms, constant), factor = parts[0], 1.0
        if len(terms) == 1 and not constant and not atom.parts[0].atoms:
            ((root, factor),) = terms.items()
        else:
            root = self._at_least(parts, unit)
        if root not in self._square_of:
            self._square_of[root] = self._new("square", [root], self.units[root] ** 2, self._values[root] ** 2, 0.0)
        return self._square_of[root], factor**2

    def _value(self, terms: dict[int, float], constant: float) -> float:
        return constant + sum(coefficient * self._values[column] for column, coefficient in terms.items())

    def _size(self, terms: dict[int, float], constant: float) -> float:
        """Its terms may nearly cancel, as an order and a forecast do."""
        largest = max([abs(constant), *(abs(value) * self.units[column] for column, value in terms.items())]) or 1.0
        return max(abs(self._value(terms, constant)), 1e-6 * largest) if self._has_point else largest

    def _at_least(self, parts: list[tuple[dict[int, float], float]], unit: float) -> int:
        """A column equal to the one part, or no less than each of several."""
        rows = [self._first_row + len(self.limits) + number for number in range(len(parts))]
        value = max(self._value(*part) for part in parts)
        column = self._new("rows", rows, unit, value, -np.inf if len(parts) == 1 else 0.0)
        for row, (terms, constant) in zip(rows, parts, strict=True):
            self.entries += [(row, column, 1.0), *((row, other, -coefficient) for other, coefficient in terms.items())]
            self.limits.append((constant, constant if len(parts) == 1 else np.inf))
        return column

    def _new(self, kind: Any, parts: list[int], unit: float, value: float, lower_bound: float) -> int:
        self.definitions.append(Definition(kind, len(self.units), np.array(parts, dtype=np.int64)))
        self.units.append(unit)
        self._values.append(value)
        self.lower_bounds.append(lower_bound)
        return len(self.units) - 1
