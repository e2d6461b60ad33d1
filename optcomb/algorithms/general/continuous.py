"""Solve a convex model, its integers relaxed or fixed, until a checked bound meets a checked point.

HiGHS and Newton's method only propose points and multipliers here. What is returned has passed `checking`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from optcomb.algorithms.general.newton import polish
from optcomb.algorithms.general.tangents import Tangents, Vertex
from optcomb.checking.certificate import Lagrangian
from optcomb.checking.convex import Convex
from optcomb.checking.tolerances import CLOSED, HOLDS
from optcomb.core import clock
from optcomb.core.arrays import Floats

_ROUNDS = 60
_LARGEST_BOX = 1e13
_EXACT = 1e-12
"""A point that breaches its rows by no more than this gains nothing from the tolerance."""


@dataclass(eq=False)
class Node:
    """The model within given bounds, and what is known of it."""

    lower: Floats
    upper: Floats
    bound: float = -np.inf
    """Infinite if it is proved infeasible."""
    point: Floats | None = None
    """The best that meets the rows."""
    value: float = np.inf
    breach: float = np.inf
    duals: Floats | None = None
    vertex: Floats | None = None
    """The last of the linear program, to branch on."""


class Continuous:
    def __init__(self, model: Convex) -> None:
        self.model, self.lagrangian = model, Lagrangian(model)
        self._box = np.inf
        """Until there are enough tangents, the linear program may need a box to be bounded."""

    @cached_property
    def tangents(self) -> Tangents:
        return Tangents(self.model)

    def settle(
        self, node: Node, cutoff: float = np.inf, start: Floats | None = None, duals: Floats | None = None
    ) -> Node:
        """Stops early at a bound of `cutoff`, or where it is better to branch. `start` and `duals` are a solver's."""
        model = self.model
        ranges = model.ranges(node.lower, node.upper)
        if (ranges[0] > ranges[1]).any():
            node.bound = np.inf
            return node
        node.lower, node.upper = (
            np.where(model.integer, *pair) for pair in zip(ranges, (node.lower, node.upper), strict=True)
        )
        if start is not None:
            self._start_from(node, ranges, start, duals, cutoff)
        self._refine(node, ranges, cutoff)
        return node

    def _start_from(
        self, node: Node, ranges: tuple[Floats, Floats], start: Floats, duals: Floats | None, cutoff: float
    ) -> None:
        if duals is not None and not len(self.model.heads):
            self._examine(node, ranges, start, duals, cutoff)
        if not self._closed(node):
            self._polish(node, ranges, start, None, 1e-7, cutoff)
        if not self._closed(node):
            self.tangents.touch(start if node.point is None else node.point)

    def _refine(self, node: Node, ranges: tuple[Floats, Floats], cutoff: float) -> None:
        """Rounds of the linear program, each with more tangents. A node that can be branched on gets only a few."""
        model = self.model
        can_branch = (model.integer & (node.lower < node.upper)).any()
        bounds: list[float] = []
        for round_ in range(_ROUNDS):
            if self._closed(node) or node.bound >= cutoff or clock.expired():
                break
            if (vertex := self._vertex(node, ranges)) is None:
                break
            node.vertex = vertex.point
            self._examine(node, ranges, vertex.point, vertex.duals, cutoff)
            if node.bound >= cutoff:
                break
            bounds.append(model.objective(vertex.point))
            # With no objective, or a flat one, tangents still bring the point nearer to feasibility.
            stalled = node.point is not None and len(bounds) > 8 and bounds[-1] <= bounds[-8]
            refined = self.tangents.cut_off_latest() and not stalled
            if can_branch:
                if refined and round_ < 2:
                    continue
                break
            # Newton's method is dearer than a round of tangents, and needs the right constraints to be active.
            if round_ % 3 == 1 or not refined:
                self._polish_vertex(node, ranges, vertex, cutoff, last_try=not refined)
            if not refined and not self._outgrows_box(vertex):
                break

    def _polish_vertex(
        self, node: Node, ranges: tuple[Floats, Floats], vertex: Vertex, cutoff: float, last_try: bool
    ) -> None:
        model = self.model
        if self._closed(node) and not len(model.heads):
            return
        self._polish(node, ranges, model.completed(vertex.point), vertex.duals, 1e-10, cutoff)
        if last_try and not self._closed(node):
            self._polish(node, ranges, model.completed(vertex.point), None, 1e-10, cutoff)

    def _vertex(self, node: Node, ranges: tuple[Floats, Floats]) -> Vertex | None:
        """The linear program's optimum. Without one, the node's bound says whether a ray rules it out."""
        margins: Floats | float = 0.0
        while not clock.expired():
            vertex = self._solve(node, margins)
            if vertex.status == "optimal":
                # A breach that is tiny beside its row may still spare a large penalty.
                breached = self.model.breach(np.clip(vertex.point, node.lower, node.upper)) > _EXACT
                exact = self.tangents.magnified() if breached and np.isscalar(margins) else vertex
                return exact if exact.status == "optimal" else vertex
            if vertex.status == "unbounded" and np.isinf(self._box):
                self._box = 16.0
                continue
            if node.point is None and self._ruled_out(vertex, ranges):
                node.bound = np.inf
                break
            if np.isscalar(margins):  # It is infeasible by less than counts, if at all.
                margins = 5 * self.lagrangian.margins(*ranges)
            elif self._box < _LARGEST_BOX:
                self._box *= 64
            else:
                break
        return None

    def _ruled_out(self, vertex: Vertex, ranges: tuple[Floats, Floats]) -> bool:
        rules_out = self.lagrangian.rules_out
        if vertex.status == "infeasible" and rules_out(vertex.duals, *ranges):
            return True
        return rules_out(self.tangents.least_breach_duals(), *ranges)

    def _solve(self, node: Node, margins: Floats | float) -> Vertex:
        lower, upper = node.lower.copy(), node.upper.copy()
        boxed = np.ones(len(lower), dtype=bool)
        boxed[self.model.heads] = False
        lower[boxed] = np.maximum(lower, np.minimum(upper, 0.0) - self._box)[boxed]
        upper[boxed] = np.minimum(upper, np.maximum(lower, 0.0) + self._box)[boxed]
        return self.tangents.solve(lower, upper, margins)

    def _outgrows_box(self, vertex: Vertex) -> bool:
        """Widens the box if it holds the vertex back."""
        if not np.abs(vertex.point).max(initial=0.0) >= self._box < _LARGEST_BOX:
            return False
        self._box *= 64
        return True

    def _closed(self, node: Node) -> bool:
        if node.point is None or node.breach > _EXACT:
            return False
        return abs(node.value - node.bound) <= self.model.tolerance(node.point, 10 * CLOSED)

    def _polish(
        self, node: Node, ranges: tuple[Floats, Floats], point: Floats, duals: Floats | None, near: float, cutoff: float
    ) -> None:
        model, lower, upper = self.model, node.lower.copy(), node.upper.copy()
        lower[model.heads], upper[model.heads] = -np.inf, np.inf
        for norm in model.norms:  # At its tip a norm has no derivative.
            if point[norm.column] < 10 * near:
                lower[norm.parts] = upper[norm.parts] = 0.0
        defined = np.zeros(len(model.heads))
        polished = polish(
            model,
            np.concatenate([model.row_lower, defined, lower]),
            np.concatenate([model.row_upper, defined, upper]),
            point,
            None if duals is None else np.append(duals, defined),
            near,
        )
        if polished is not None:
            self._examine(node, ranges, polished[0], polished[1][: len(model.row_lower)], cutoff)
            if len(model.heads) and "tangents" in vars(self):
                self.tangents.touch(polished[0])

    def _onto_near_bounds(self, node: Node, point: Floats) -> Floats:
        """Rounding on a penalised variable would count in the objective."""
        model, snapped = self.model, point
        for limit in (node.lower, node.upper):
            snapped = np.where(np.abs(point - limit) < 1e-13, limit, snapped)
        if (snapped == point).all():
            return point
        snapped = model.completed(snapped)
        no_worse = model.objective(snapped) <= model.objective(point) + model.tolerance(point, CLOSED)
        return snapped if no_worse and model.breach(snapped) <= _EXACT else point

    def _examine(self, node: Node, ranges: tuple[Floats, Floats], point: Floats, duals: Floats, cutoff: float) -> None:
        model = self.model
        claimed, point = model.objective(point), np.clip(point, *ranges)
        point = self._onto_near_bounds(node, model.completed(point))
        value, breach, slack = model.objective(point), model.breach(point), model.tolerance(point, CLOSED)
        # A point that leans on the tolerance looks better than it is, so an exact one goes first.
        if breach <= HOLDS and (breach > _EXACT, value - slack) <= (node.breach > _EXACT, node.value):
            node.point, node.value, node.breach = point, value, breach
        enough = min(claimed - slack, cutoff)
        bound, mended = self.lagrangian.bound(duals, point, *ranges, enough)
        if bound < enough - 10 * slack:
            # Only points no worse than this one matter, and they may have a range where others have none.
            worst = max(min(node.value, value), claimed) + slack
            lower, upper = model.ranges(*ranges, worst)
            tighter = (
                (worst, duals) if (lower > upper).any() else self.lagrangian.bound(duals, point, lower, upper, enough)
            )
            bound, mended = max((bound, mended), (min(tighter[0], worst), tighter[1]), key=lambda pair: pair[0])
        if bound > node.bound:
            node.bound, node.duals = bound, mended
