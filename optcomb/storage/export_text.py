"""Rows and columns as the lines of an LP or a free-format MPS file."""

import math
from collections.abc import Iterator

from optcomb.storage.export_rows import Column, ExportRows, Row, number

_ROW_TYPES = {"": "N", "=": "E", "<=": "L", ">=": "G"}
_COMMENT_WIDTH = 150
"""Characters of up to four bytes each. CBC reads the rest of a longer line as part of the model."""


def lp_lines(model: ExportRows) -> Iterator[str]:
    yield from _comments("\\", model.notes)
    yield "max" if model.maximise else "min"
    yield from _lp_row(model.objective, model.columns[0])
    yield "s.t."
    for row in model.constraints:
        yield from _lp_row(row, model.columns[0])
    yield "bounds"
    for column in model.columns:
        upper = "+inf" if column.upper == math.inf else number(column.upper)
        yield f" {number(column.lower)} <= {column.name} <= {upper}"
    for section, binary in (("general", False), ("binary", True)):
        if names := [f" {column.name}" for column in model.columns if column.integer and column.binary == binary]:
            yield from (section, *names)
    yield "end"


def mps_lines(model: ExportRows) -> Iterator[str]:
    """Always a minimisation: GLPK refuses OBJSENSE and CBC ignores it."""
    turned = ["The model maximises. This file minimises the negative of its objective."] if model.maximise else []
    objective = model.objective.times(-1 if model.maximise else 1)
    yield from _comments("*", [*turned, *model.notes])
    yield "NAME model FREE"  # Without the last word, CBC guesses the format line by line.
    yield "ROWS"
    entries: dict[str, list[tuple[str, float]]] = {column.name: [] for column in model.columns}
    for row in (objective, *model.constraints):
        yield f" {_ROW_TYPES[row.relation]} {row.name}"
        for name, value in row.linear.items():
            entries[name].append((row.name, value))
    yield "COLUMNS"
    for integer in (False, True):
        lines = [
            f" {column.name} {row_name} {number(value)}"
            for column in model.columns
            if column.integer == integer
            for row_name, value in entries[column.name]
        ]
        if integer and lines:
            lines = [" MARKER 'MARKER' 'INTORG'", *lines, " MARKER 'MARKER' 'INTEND'"]
        yield from lines
    yield "RHS"
    yield from (f" RHS {row.name} {number(row.limit)}" for row in model.constraints)
    yield "BOUNDS"
    for column in model.columns:
        yield from _mps_bounds(column)
    yield from _mps_quadratic_terms(objective, model.constraints)
    yield "ENDATA"


def _mps_quadratic_terms(objective: Row, constraints: list[Row]) -> Iterator[str]:
    if objective.quadratic:
        yield "QUADOBJ"  # One triangle of Q in x'Qx / 2.
        for (first, second), value in objective.quadratic.items():
            yield f" {first} {second} {number(2 * value if first == second else value)}"
    for row in constraints:
        if row.quadratic:
            yield f"QCMATRIX {row.name}"  # All of Q in x'Qx.
            for (first, second), value in row.quadratic.items():
                yield f" {first} {second} {number(value if first == second else value / 2)}"
                if first != second:
                    yield f" {second} {first} {number(value / 2)}"


def _comments(mark: str, notes: list[str]) -> Iterator[str]:
    for note in notes:
        text = "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in note)
        for start in range(0, len(text), _COMMENT_WIDTH):
            yield f"{mark} {'  ' if start else ''}{text[start : start + _COMMENT_WIDTH]}"


def _signed(value: float) -> str:
    return f"{'-' if value < 0 else '+'}{number(abs(value))}"


def _lp_row(row: Row, any_column: Column) -> Iterator[str]:
    yield f" {row.name}:"
    terms = row.linear if row.linear or row.quadratic else {any_column.name: 0.0}
    yield from (f"  {_signed(value)} {name}" for name, value in terms.items())
    if row.quadratic:
        yield "  + ["
        for (first, second), value in row.quadratic.items():
            # Readers disagree on the spaces in "x ^ 2", but all take "x * x".
            yield f"  {_signed(value if row.relation else 2 * value)} {first} * {second}"
        yield "  ]" if row.relation else "  ] / 2"
    if row.relation:
        yield f"  {row.relation} {number(row.limit)}"


def _mps_bounds(column: Column) -> list[str]:
    """Both sides always, as readers' defaults differ for integers and under a negative upper bound."""
    name = f"BOUND {column.name}"
    if column.lower == column.upper:
        return [f" FX {name} {number(column.lower)}"]
    if (column.lower, column.upper) == (-math.inf, math.inf):
        return [f" FR {name}"]
    return [
        f" MI {name}" if column.lower == -math.inf else f" LO {name} {number(column.lower)}",
        f" PL {name}" if column.upper == math.inf else f" UP {name} {number(column.upper)}",
    ]
