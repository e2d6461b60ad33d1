"""A convex model as linear rows plus squares and norms, and what a point is worth in it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse

from optcomb.checking.ranges import Propagator
from optcomb.checking.tolerances import HOLDS, ROUNDING
from optcomb.core.arrays import Floats, Ints, Mask


class Definition(NamedTuple):
    """An added column: the square or the norm of other columns, or the least that some rows allow."""

    kind: Literal["square", "norm", "rows"]
    column: int
    parts: Ints


@dataclass(frozen=True, eq=False)
class Convex:
    """minimise cost·x + offset subject to row_lower ≤ matrix·x ≤ row_upper, lower ≤ x ≤ upper and the definitions.

    A square or norm appears only where less of it is better, so it may be relaxed to an inequality. A norm's parts
    belong to it alone, and each column has at most one square. All is scaled by powers of two, which loses nothing.
    """

    matrix: Any
    row_lower: Floats
    row_upper: Floats
    constants: Floats
    """The size of each row's limit and constant, before they were netted."""
    cost: Floats
    offset: float
    lower: Floats
    upper: Floats
    integer: Mask
    definitions: tuple[Definition, ...]
    """Each after those that it uses."""

    @cached_property
    def sizes(self) -> Any:
        return abs(self.matrix)

    @cached_property
    def squares(self) -> tuple[Ints, Ints]:
        """The columns that are squared, and those that hold their squares."""
        pairs = [
            (definition.parts[0], definition.column) for definition in self.definitions if definition.kind == "square"
        ]
        roots, squares = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return roots, squares

    @cached_property
    def norms(self) -> list[Definition]:
        return [definition for definition in self.definitions if definition.kind == "norm"]

    @cached_property
    def heads(self) -> Ints:
        """The columns that hold a square, then those that hold a norm."""
        return np.array([*self.squares[1], *(norm.column for norm in self.norms)], dtype=np.int64)

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.matrix, self.row_lower, self.row_upper, self.constants, self.integer)

    def ranges(self, lower: Floats, upper: Floats, cutoff: float = np.inf) -> tuple[Floats, Floats]:
        """Where every feasible point within these bounds lies, if its objective is at most `cutoff`."""
        rows = self._propagator
        if cutoff < np.inf:
            rows = Propagator(
                sparse.vstack([self.matrix, sparse.csr_array(self.cost[None])]),
                np.append(self.row_lower, -np.inf),
                np.append(self.row_upper, cutoff - self.offset),
                np.append(self.constants, abs(cutoff) + abs(self.offset)),
                self.integer,
            )
        lower, upper = rows.tightened(lower, upper)
        if (lower > upper).any() or not np.isfinite(upper[self.heads]).any():
            return lower, upper
        for definition in reversed(self.definitions):
            if definition.kind != "rows":
                reach = (1 + HOLDS) * upper[definition.column] ** (0.5 if definition.kind == "square" else 1.0)
                lower[definition.parts] = np.maximum(lower[definition.parts], -reach)
                upper[definition.parts] = np.minimum(upper[definition.parts], reach)
        return rows.tightened(lower, upper)

    def completed(self, point: Floats) -> Floats:
        """The point with every added column at its true value."""
        point, matrix = np.append(point, np.zeros(len(self.cost) - len(point))), self.matrix
        for kind, column, parts in self.definitions:
            if kind != "rows":
                total = float(point[parts] @ point[parts])
                point[column] = total if kind == "square" else np.sqrt(total)
                continue
            point[column], values = 0.0, []
            for row in parts:
                span = slice(matrix.indptr[row], matrix.indptr[row + 1])
                columns, coefficients = matrix.indices[span], matrix.data[span]
                values.append(
                    (self.row_lower[row] - coefficients @ point[columns]) / coefficients[columns == column][0]
                )
            point[column] = max(values)
        return point

    def objective(self, point: Floats) -> float:
        return float(self.cost @ point) + self.offset

    def breach(self, point: Floats) -> float:
        """The largest relative breach of a row, weighted so that HOLDS is the limit for every kind of term."""
        values, size = self.matrix @ point, np.abs(point)
        # A row whose terms all vanish is still only as precise as a small share of its columns' units.
        continuous = self.sizes @ np.where(self.integer, 0.0, size + 1e-3 * (self.lower < self.upper) * (size > 0))
        exact = self.sizes @ np.where(self.integer, size, 0.0) + self.constants
        excess = np.maximum(self.row_lower - values, values - self.row_upper)
        worst = (excess / (continuous + exact * (ROUNDING / HOLDS) + 1e-300)).max(initial=0.0)
        return float(worst) if np.isfinite(values).all() else np.inf

    def tolerance(self, point: Floats, relative: float) -> float:
        """On the objective. Only terms that are not zero count, so an unused penalty adds nothing, and nor does a
        constant beyond its rounding."""
        terms, noise = np.abs(self.cost * point), np.where(self.integer, 0.0, ROUNDING)
        noise[self.squares[1]] = (10 * ROUNDING) ** 2
        # An optimum of zero is reached only up to rounding in every term that is left, or in the finest of them.
        noise *= np.abs(self.cost)
        finest = noise[self.cost != 0].min() if self.cost.any() else 0.0
        rounding = (max(terms.sum(), finest) if (terms <= noise).all() else 0.0) + 1e-15 * abs(self.offset)
        cancelling = min(relative, HOLDS) / 100 * terms.sum()
        return float(relative * min(abs(self.objective(point)), terms.sum()) + cancelling + 2 * rounding)

    def values(self, point: Floats) -> Floats:
        """For Newton's method: the rows, then each of `heads` less its definition, then the objective."""
        defined = [*(point[self.squares[0]] ** 2), *(np.linalg.norm(point[norm.parts]) for norm in self.norms)]
        return np.concatenate([self.matrix @ point, point[self.heads] - defined, [self.objective(point)]])

    def jacobian(self, point: Floats) -> Any:
        roots, count = self.squares[0], len(self.heads)
        rows, columns, entries = [np.arange(count), np.arange(len(roots))], [self.heads, roots], [np.ones(count)]
        entries.append(-2 * point[roots])
        for row, norm in enumerate(self.norms, len(roots)):
            rows.append(np.full(len(norm.parts), row))
            columns.append(norm.parts)
            entries.append(-point[norm.parts] / (np.linalg.norm(point[norm.parts]) or 1.0))
        priced = np.flatnonzero(self.cost)
        positions = np.concatenate([*rows, np.full(len(priced), count)]), np.concatenate([*columns, priced])
        rest = sparse.csr_array(
            (np.concatenate([*entries, self.cost[priced]]), positions), shape=(count + 1, len(point))
        )
        return sparse.vstack([self.matrix, rest], format="csr")

    def hessian(self, point: Floats, factors: Floats) -> Any:
        """Of Σ factor·value."""
        roots, weights = self.squares[0], np.maximum(-factors[len(self.row_lower) : -1], 0.0)
        rows, columns, entries = [roots], [roots], [2 * weights[: len(roots)]]
        for weight, norm in zip(weights[len(roots) :], self.norms, strict=True):
            length, count = float(np.linalg.norm(point[norm.parts])) or 1.0, len(norm.parts)
            direction = point[norm.parts] / length
            rows.append(np.repeat(norm.parts, count))
            columns.append(np.tile(norm.parts, count))
            entries.append(weight / length * (np.eye(count) - np.outer(direction, direction)).ravel())
        positions = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(entries), positions), shape=(len(point),) * 2)
