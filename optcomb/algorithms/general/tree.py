"""Branch and bound on a convex model, with a checked bound or a checked ray at every node."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from optcomb.algorithms.general.continuous import Continuous, Node
from optcomb.checking.convex import Convex
from optcomb.checking.tolerances import CLOSED, PROVED
from optcomb.core import clock
from optcomb.core.arrays import Floats, Ints
from optcomb.problems.standard_form.lifting import Lifted, lift


def quick_nodes(model: Convex) -> float:
    """About a second's worth. A count, not a time, so that the answer does not depend on the machine."""
    return 2e6 / (int(model.matrix.nnz) + 5000)


class BranchAndBound:
    def __init__(self, model: Convex) -> None:
        self.model, self._solver = model, Continuous(model)
        self.best = Node(model.lower, model.upper)
        """The best node with every integer fixed."""
        self._open = [Node(model.lower, model.upper)]
        self._closed_bound = np.inf
        """The least bound of the nodes that are done with."""
        self._leaves: dict[bytes, Node] = {}

    @property
    def bound(self) -> float:
        return min([self._closed_bound, *(node.bound for node in self._open)])

    @property
    def done(self) -> bool:
        return not self._open

    @property
    def _cutoff(self) -> float:
        point = self.best.point
        return np.inf if point is None else self.best.value - self.model.tolerance(point, CLOSED)

    @property
    def proved(self) -> bool:
        """Whether the bound meets the best point, or shows that there is none."""
        if self.best.point is None:
            return self.bound == np.inf
        return abs(self.best.value - self.bound) <= self.model.tolerance(self.best.point, PROVED)

    @property
    def likely_point(self) -> Floats | None:
        """The best point or, failing that, the last that a linear program offered."""
        vertices = [leaf.vertex for leaf in self._leaves.values() if leaf.vertex is not None]
        return self.best.point if self.best.point is not None or not vertices else self.model.completed(vertices[-1])

    def refit(self, point: Floats, start: bool = True, duals: Floats | None = None) -> Node:
        """Fix the integers at the point's, and solve for the rest."""
        model = self.model
        whole = np.clip(point.round(), model.lower, model.upper) + 0.0
        key = whole[model.integer].tobytes()
        if key not in self._leaves:
            leaf = Node(np.where(model.integer, whole, model.lower), np.where(model.integer, whole, model.upper))
            self._leaves[key] = self._solver.settle(leaf, self._cutoff, point if start else None, duals)
            if leaf.point is not None and leaf.value < self._cutoff:
                self.best = leaf
        return self._leaves[key]

    def search(self, most_nodes: float = np.inf, any_point: bool = False) -> bool:
        """Go on from where it stopped, and say whether it is done."""
        self._closed_bound = min(self._closed_bound, self._explore(self._open, most_nodes, any_point))
        return self.done

    def try_neighbours(self, purchases: Sequence[Ints]) -> bool:
        """Add, drop or swap one of each group's binaries while that helps. False if time ran out."""
        model, tried = self.model, None
        while self.best is not tried and (point := self.best.point) is not None:
            tried = self.best
            held = np.isin(np.arange(len(point)), np.concatenate([np.zeros(0, dtype=int), *purchases]))
            for group in purchases:
                for pair in product([None, *group[point[group] > 0.5]], [None, *group[point[group] < 0.5]]):
                    if clock.expired():
                        return False
                    trial, flipped = point.copy(), [column for column in pair if column is not None]
                    trial[flipped] = 1 - trial[flipped]
                    lower, upper = np.maximum(trial, model.lower), np.minimum(trial, model.upper)
                    # The other integers, such as a bundle's, may have to follow.
                    self._explore([Node(np.where(held, lower, model.lower), np.where(held, upper, model.upper))], 8)
        return not clock.expired()

    def _explore(self, stack: list[Node], most_nodes: float, any_point: bool = False) -> float:
        """Depth first. Returns the least bound of the nodes that it closed."""
        closed_bound, integer = np.inf, self.model.integer
        while stack and most_nodes > 0 and not clock.expired() and not (any_point and self.best.point is not None):
            node, most_nodes = stack.pop(), most_nodes - 1
            if node.bound < self._cutoff and (node.lower < node.upper)[integer].any():
                before = self._solver.settle(node, self._cutoff)
                if before.point is not None and not (node.lower < node.upper)[integer].any():
                    self.refit(before.point)
            if node.bound >= self._cutoff or (node.lower > node.upper).any():
                closed_bound = min(closed_bound, np.inf if (node.lower > node.upper).any() else node.bound)
            elif (node.lower < node.upper)[integer].any():
                stack += self._children(node)
            else:
                closed_bound = min(
                    closed_bound, max(node.bound, self.refit(np.where(integer, node.lower, 0.0), start=False).bound)
                )
        return closed_bound

    def _children(self, node: Node) -> list[Node]:
        """The most promising last."""
        undecided = np.flatnonzero(self.model.integer & (node.lower < node.upper))
        point = np.clip(np.zeros(len(node.lower)) if node.vertex is None else node.vertex, node.lower, node.upper)
        values = point[undecided]
        fractions = np.abs(values - values.round())
        if fractions.max() > 1e-9:
            column = undecided[(fractions * (np.abs(self.model.cost[undecided]) + 1e-9)).argmax()]
            below = np.floor(point[column])
            parts = [(-np.inf, below), (below + 1, np.inf)]
        else:  # Whole, and yet not settled: the exact answer for these integers decides whether to go on.
            if node.vertex is not None:
                self.refit(point, start=False)
            if node.bound >= self._cutoff:
                return [node]
            column = undecided[np.abs(values).argmax()]
            whole = point[column].round()
            parts = [(-np.inf, whole - 1), (whole + 1, np.inf), (whole, whole)]
        children = []
        for low, high in parts:
            child = Node(node.lower.copy(), node.upper.copy(), node.bound)
            child.lower[column], child.upper[column] = max(low, node.lower[column]), min(high, node.upper[column])
            if child.lower[column] <= child.upper[column]:
                children.append(child)
        return children


def search_for_any_point(model: Convex) -> BranchAndBound:
    """A short search with no objective."""
    tree = BranchAndBound(replace(model, cost=np.zeros(len(model.cost)), offset=0.0))
    tree.search(quick_nodes(model), any_point=True)
    return tree


def search_in_scale(lifted: Lifted, tree: BranchAndBound, most_nodes: float = np.inf) -> tuple[Lifted, BranchAndBound]:
    """Search; and where that ends unproved, again in the scale of the point that it found."""
    for _ in range(2):
        if not tree.search(most_nodes) or tree.proved or (point := tree.likely_point) is None or clock.expired():
            return lifted, tree
        point = lifted.to_program(point)
        other = lift(lifted.program, point)
        change = np.abs(np.log2(np.append(other.units / lifted.units, other.scales[-1] / lifted.scales[-1])))
        again = BranchAndBound(other.model)
        if change.max() < 3 or (again.refit(other.from_program(point)).point is None and tree.best.point is not None):
            return lifted, tree
        lifted, tree = other, again
    tree.search(most_nodes)
    return lifted, tree
