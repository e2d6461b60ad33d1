"""A convex model as a linear program in HiGHS, with tangents in place of its squares and norms."""

from typing import Literal, NamedTuple

import highspy
import numpy as np
from scipy import sparse

from optcomb.algorithms.highs import load_linear, new_highs, run
from optcomb.checking.convex import Convex
from optcomb.core import clock
from optcomb.core.arrays import Floats

_STATUS = highspy.HighsModelStatus
_SHARPNESS = 256.0
"""Tangents are multiplied by this, so that they hold more closely than HiGHS' tolerance."""
_ZOOM = 2.0**14
_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "small_matrix_value": 1e-12}


class Vertex(NamedTuple):
    status: Literal["optimal", "infeasible", "unbounded", "failed"]
    point: Floats
    duals: Floats
    """Of the model's own rows; a ray if it is infeasible."""


class Tangents:
    """Each piece is head ≥ root²/radius. A square's radius is 1; a norm is the radius of its parts' pieces, and at
    least their sum. One variable at a time, few tangents are needed."""

    def __init__(self, model: Convex) -> None:
        self.model = model
        self._rows, self._columns = model.matrix.shape
        roots, heads, radii = list(model.squares[0]), list(model.squares[1]), [-1] * len(model.squares[0])
        width, sums = self._columns, []
        for row, norm in enumerate(model.norms):
            pieces = range(width, width + len(norm.parts))
            roots, heads, radii = roots + list(norm.parts), heads + list(pieces), radii + [norm.column] * len(pieces)
            sums += [(row, norm.column, _SHARPNESS), *((row, piece, -_SHARPNESS) for piece in pieces)]
            width = pieces.stop
        self._roots, self._heads, self._radii = (np.array(part, dtype=np.int32) for part in (roots, heads, radii))
        self._engine, self._latest = new_highs(_OPTIONS), np.zeros(width)
        extra = np.zeros(width - self._columns)
        # A penalty beyond HiGHS' range is no less a barrier for being cut short.
        cost = np.append(model.cost.clip(-1e13, 1e13), extra)
        bounds = np.append(model.lower, extra), np.append(model.upper, extra + np.inf)
        load_linear(self._engine, cost, bounds, model.matrix, (model.row_lower, model.row_upper))
        if sums:
            rows, columns, entries = zip(*sums, strict=True)
            self._add_rows(sparse.csr_array((entries, (rows, columns))), np.zeros(len(model.norms)))
        for slope in (-1.0, -0.25, 0.25, 1.0):
            self._add(np.full(len(roots), slope), np.ones(len(roots), dtype=bool))

    def solve(self, lower: Floats, upper: Floats, margins: Floats | float = 0.0) -> Vertex:
        """`margins` loosen the rows."""
        engine = self._engine
        engine.changeColsBounds(self._columns, np.arange(self._columns, dtype=np.int32), lower, upper)
        loosened = np.flatnonzero(np.broadcast_to(margins, self._rows))
        self._move_limits(loosened, np.broadcast_to(margins, self._rows))
        vertex = self._run()
        if vertex.status == "failed" and not clock.expired():  # A stale basis is the usual cause.
            engine.clearSolver()
            vertex = self._run()
        self._move_limits(loosened, np.zeros(self._rows))
        return vertex

    def _move_limits(self, rows: np.ndarray, margins: Floats) -> None:
        for row in rows.tolist():
            low, high = self.model.row_lower[row] - margins[row], self.model.row_upper[row] + margins[row]
            self._engine.changeRowBounds(row, low, high)

    def _run(self) -> Vertex:
        engine, nothing = self._engine, np.zeros(0)
        run(engine, clock.left())
        status = engine.getModelStatus()
        if status == _STATUS.kInfeasible:
            _, has_ray, ray = engine.getDualRay()
            return Vertex("infeasible", nothing, np.array(ray[: self._rows]) if has_ray else np.zeros(self._rows))
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            return Vertex("unbounded", nothing, nothing)
        solution = engine.getSolution()
        # Status "unknown" often comes with an answer that is off by a rounding. It is checked like any other.
        near = status == _STATUS.kUnknown and engine.getInfo().max_primal_infeasibility < 1e-5
        if not (status == _STATUS.kOptimal or near) or not (solution.value_valid and solution.dual_valid):
            return Vertex("failed", nothing, nothing)
        self._latest = np.array(solution.col_value)
        return Vertex("optimal", self._latest[: self._columns], np.array(solution.row_dual[: self._rows]))

    def magnified(self) -> Vertex:
        """Solve again about the last vertex, enlarged so that a breach below HiGHS' tolerance becomes one above it."""
        program, centre, engine = self._engine.getLp(), self._latest, new_highs(_OPTIONS)
        parts = (program.a_matrix_.value_, program.a_matrix_.index_, program.a_matrix_.start_)
        by_columns = program.a_matrix_.format_ == highspy.MatrixFormat.kColwise
        matrix = (sparse.csc_array if by_columns else sparse.csr_array)(parts, (program.num_row_, program.num_col_))
        values = matrix @ centre
        low, high = ((np.array(side) - centre) * _ZOOM for side in (program.col_lower_, program.col_upper_))
        row_low, row_high = ((np.array(side) - values) * _ZOOM for side in (program.row_lower_, program.row_upper_))
        load_linear(engine, np.array(program.col_cost_), (low, high), matrix.tocsr(), (row_low, row_high))
        engine.setBasis(self._engine.getBasis())
        run(engine, clock.left())
        solution = engine.getSolution()
        if engine.getModelStatus() != _STATUS.kOptimal:
            return Vertex("failed", np.zeros(0), np.zeros(0))
        self._latest = centre + np.array(solution.col_value) / _ZOOM
        return Vertex("optimal", self._latest[: self._columns], np.array(solution.row_dual[: self._rows]))

    def least_breach_duals(self) -> Floats:
        """A ray by another road, for when HiGHS has none: minimise the breach of the rows, which is always possible."""
        engine, count = new_highs(_OPTIONS), 2 * self._rows
        program = self._engine.getLp()
        program.col_cost_ = np.zeros(program.num_col_)
        engine.passModel(program)
        each, ones = np.arange(count, dtype=np.int32), np.ones(count)
        engine.addCols(count, ones, 0 * ones, np.inf * ones, count, each, each // 2, 1.0 - 2 * (each % 2))
        run(engine, clock.left())
        solution = engine.getSolution()
        return np.array(solution.row_dual[: self._rows]) if solution.dual_valid else np.zeros(self._rows)

    def touch(self, point: Floats) -> None:
        """Add the tangents at a point of the model."""
        self._add(self._slopes(point), np.ones(len(self._roots), dtype=bool))

    def cut_off_latest(self) -> bool:
        """Add the tangents that the last vertex breaks, and say whether there were any."""
        vertex, slopes = self._latest, self._slopes(self._latest)
        needed = 2 * slopes * vertex[self._roots] - slopes**2 * np.where(self._radii < 0, 1.0, vertex[self._radii])
        broken = needed - vertex[self._heads] > 1e-11 * np.maximum(needed, 1.0)
        self._add(slopes, broken)
        return bool(broken.any())

    def _slopes(self, point: Floats) -> Floats:
        lengths = np.ones(self._columns + 1)
        for norm in self.model.norms:
            lengths[norm.column] = np.linalg.norm(point[norm.parts]) or 1.0
        return np.asarray(point[self._roots] / lengths[self._radii])

    def _add(self, slopes: Floats, chosen: np.ndarray) -> None:
        """head ≥ 2·slope·root − slope²·radius."""
        chosen = chosen & (np.abs(slopes) > 1e-7) & (np.abs(slopes) < 1e9)
        slopes, roots, heads, radii = (part[chosen] for part in (slopes, self._roots, self._heads, self._radii))
        if not len(slopes):
            return
        rows, conic, factors = np.arange(len(slopes)), radii >= 0, _SHARPNESS / np.maximum(np.abs(slopes), 1.0)
        entries = np.concatenate([factors, -2 * slopes * factors, (slopes**2 * factors)[conic]])
        positions = np.concatenate([rows, rows, rows[conic]]), np.concatenate([heads, roots, radii[conic]])
        self._add_rows(sparse.csr_array((entries, positions)), np.where(conic, 0.0, -(slopes**2) * factors))

    def _add_rows(self, matrix: sparse.csr_array, lower: Floats) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._engine.addRows(len(lower), lower, np.full(len(lower), np.inf), matrix.nnz, starts, columns, matrix.data)
