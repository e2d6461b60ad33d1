"""A linear loss at a run of origins, in time that is close to linear in the rows.

The weights move little from one origin to the next, so only errors near zero can change their sign. The other rows are
summed into one for each sign (Portnoy and Koenker 1997). That can only lower the loss, so a bound on the few rows is a
bound on all of them, and an answer stands if its loss on all the rows meets it.
"""

import math
from typing import NamedTuple

import numpy as np

from optcomb.algorithms.convex.least_absolute import orthonormal_basis
from optcomb.algorithms.convex.simplex import MOST_CELLS, solve_stack
from optcomb.checking.tolerances import CLOSED, HOLDS, ROUNDING
from optcomb.checking.weight_bounds import absolute_bound, linear_loss, stacked_absolute_bound
from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints, column_norms
from optcomb.tables.expanding import STACK_CELLS, importance_at, oldest_that_counts
from optcomb.tables.sample import triangle

_GOLDEN = (5**0.5 - 1) / 2
_KEPT = 8
"""The fewest rows that are kept for each weight. More are, whenever that proves too few."""


class LinearRows(NamedTuple):
    """The errors are design·w − target."""

    design: Floats
    target: Floats
    rates: Floats
    """Over and under, by row, before the discount."""
    periods: Ints
    discount: float

    def between(self, start: int, stop: int) -> "LinearRows":
        some = slice(start, stop)
        return LinearRows(self.design[some], self.target[some], self.rates[:, some], self.periods[some], self.discount)


class _Search:
    def __init__(self, rows: LinearRows, limits: tuple[Floats, Floats] | None) -> None:
        self.rows, self.limits, self.measured, self.usual_target = rows, limits, 0, 0.0
        self.latest, self.moves = np.zeros(rows.design.shape[1]), np.zeros((1, rows.design.shape[1]))
        self.last_sides, self.turn = np.resize([1.0, -1.0], len(rows.design)), 0
        """A row that is fitted exactly takes the side of its last dual value."""

    def measure(self, end: int) -> None:
        """Find an orthonormal basis for the rows before `end`."""
        design, _, rates, periods, discount = self.rows
        past = np.arange(oldest_that_counts(periods, end - 1, discount), end)
        importance = importance_at(periods, past, np.array([end]), discount)[0]
        shares = np.sqrt(importance) * rates[:, past].max(axis=0)
        basis, self.measured = orthonormal_basis(design[past], shares), end
        self.usual_target = float(np.average(np.abs(self.rows.target[past]), weights=importance))
        self.basis, self.spread = basis[:, basis.any(axis=0)], triangle(design[past] * shares[:, None])

    def accept(self, weights: Floats, first: bool) -> None:
        steps = np.diff(weights, axis=0, prepend=[weights[0] if first else self.latest])
        self.latest, self.moves = weights[-1], triangle(np.vstack([0.99 ** len(weights) * self.moves, steps]))

    def _leverage(self, design: Floats) -> Floats:
        """How fast each row's error moves: mostly as the weights have moved of late, and a little in every way."""
        lately = np.linalg.norm(self.moves @ self.spread.T)
        ways = triangle(np.vstack([self.moves / (lately or 1.0), 0.01 * self.basis.T]))
        return column_norms(ways @ design.T)

    def solve(self, ends: Ints, keep: int) -> tuple[Floats, Floats]:
        """Weights and losses, with `keep` rows as they are: those whose errors are nearest to zero of late."""
        (design, target, _, periods, discount), near = self.rows, self.latest
        old = slice(oldest_that_counts(periods, ends[0] - 1, discount), ends[0])
        errors = design[old.start : ends[-1]] @ near - target[old.start : ends[-1]]
        leverage, known = self._leverage(design[old.start : ends[-1]]), old.stop - old.start
        distance = np.divide(np.abs(errors), leverage, out=np.full(len(errors), np.inf), where=leverage > 0)
        # A row that the discount has faded is less worth keeping.
        distance[:known] /= importance_at(periods, np.arange(old.start, old.stop), ends[:1], discount)[0] ** 0.1
        terms = np.abs(design[old.start : ends[-1]]) @ np.abs(near) + self.usual_target
        exact = np.flatnonzero(np.abs(errors) <= ROUNDING * terms)
        # There may be many of those, as with whole numbers. They take turns, and new ones are always kept.
        self.turn += 1
        distance[exact] = np.where(exact < known, -(((exact + old.start) * _GOLDEN + self.turn * _GOLDEN**2) % 1), -1.0)
        kept = np.ones(len(errors), dtype=bool)
        if keep < known:
            nearest = np.argpartition(distance[:known], keep)
            kept = distance < distance[nearest[keep]]
            kept[nearest[:keep]] = True
        sides = np.where(errors > 0, 1.0, -1.0)
        sides[exact] = self.last_sides[old.start + exact]
        sides[kept] = 0.0
        few = self._condensed(old.start, ends, sides)
        if few[0][0].size > MOST_CELLS:
            return np.full((len(ends), len(near)), np.nan), np.full(len(ends), np.nan)
        weights, value, bound, dual = self._solved(*few)
        negligible = CLOSED / 10 * np.nan_to_num(value, nan=np.inf).min()
        value += self._crossings(old.start, ends, sides, errors, weights, negligible)
        scale = np.einsum("nt,ntm->nm", few[2].max(axis=1), np.abs(few[0] if self.limits else few[1][..., None]))
        weights[~(value - bound <= 10 * CLOSED * value + ROUNDING * scale.min(axis=1) / 20)] = np.nan
        if proved := _leading(weights):
            rows, pulls = old.start + np.flatnonzero(kept), dual[proved - 1, :-2]
            self.last_sides[rows[pulls != 0]] = np.sign(pulls[pulls != 0])
        return weights, value

    def _condensed(self, start: int, ends: Ints, sides: Floats) -> tuple[Floats, Floats, Floats]:
        """By origin: the design, target and rates of the rows on no side, and of one for each side."""
        design, target, rates, periods, discount = self.rows
        rows, known = np.arange(start, ends[-1]), ends[0] - start
        pulls = np.array([sides > 0, sides < 0]) * rates[:, start : ends[-1]]
        pulls[:, :known] *= importance_at(periods, rows[:known], ends[:1], discount)
        # The first origin's rows are summed once; the last of them shows how far they fade.
        later, kept = importance_at(periods, rows[known - 1 :], ends, discount)[:, None], rows[sides == 0]
        sums = [
            later[..., :1] * (pulls[:, :known] @ part[:known]) + (later[..., 1:] * pulls[:, known:]) @ part[known:]
            for part in (design[start : ends[-1]], target[start : ends[-1], None], np.ones((len(rows), 1)))
        ]
        mass, importance = np.where(sums[2] > 0, sums[2], 1.0), importance_at(periods, kept, ends, discount)
        return (
            np.hstack([design[kept] * (importance > 0)[..., None], sums[0] / mass]),
            np.hstack([target[kept] * (importance > 0), (sums[1] / mass)[..., 0]]),
            np.concatenate([importance[:, None] * rates[:, kept], sums[2] * np.eye(2)], axis=2),
        )

    def _solved(self, design: Floats, target: Floats, rates: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The weights, their loss, a checked bound on it, and the dual values."""
        if self.limits is None:
            weights, dual = solve_stack(design @ self.basis, target - design @ self.latest, rates, None)
            weights = self.latest + weights @ self.basis.T
        else:
            weights, dual = solve_stack(design, target, rates, self.limits)
        errors = np.einsum("ntm,nm->nt", design, weights) - target
        value = linear_loss(errors, rates)
        if self.limits is not None:
            within = ((self.limits[0] <= weights) & (weights <= self.limits[1])).all(axis=1)
            value[~(within & (np.abs(weights.sum(axis=1) - 1) <= HOLDS / 1000))] = np.nan
        bound = stacked_absolute_bound(design, errors, dual, rates, self.limits)
        # This slower bound allows for the rounding in the slope of a forecast with huge errors.
        for n in np.flatnonzero(value - bound > CLOSED * value).tolist() if self.limits else ():
            bound[n] = absolute_bound(
                design[n], errors[n], dual[n], (rates[n, 0], rates[n, 1]), weights[n], self.limits
            )
        return weights, value, bound, dual

    def _crossings(
        self, start: int, ends: Ints, sides: Floats, errors: Floats, weights: Floats, negligible: float
    ) -> Floats:
        """The most that summed rows add to each origin's loss by having changed sides."""
        design, target, rates, periods, discount = self.rows
        # No origin moves an error by more than all of them do together.
        most = (
            column_norms(triangle(np.nan_to_num(weights - self.latest)) @ design[start : ends[-1]].T) - sides * errors
        )
        may_cross = np.flatnonzero((most > 0) & (sides != 0))
        rows = start + may_cross
        whole = (
            most[may_cross]
            * discount ** (periods[ends[0] - 1] - periods[rows]).clip(min=0)
            @ rates[:, rows].sum(axis=0)
        )
        if whole <= negligible:  # As where the weights stand still and many rows are fitted exactly.
            return np.full(len(ends), whole)
        added = np.zeros(len(ends))
        for some in np.array_split(may_cross, len(may_cross) * len(ends) // STACK_CELLS + 1):
            past = (-sides[some] * (weights @ design[start + some].T - target[start + some])).clip(min=0.0)
            rows = start + some[crossed := past.any(axis=0)]
            added += (past[:, crossed] * importance_at(periods, rows, ends, discount)) @ rates[:, rows].sum(axis=0)
        return added


def _leading(weights: Floats) -> int:
    """How many origins are proved before the first that is not."""
    return int(np.logical_and.accumulate(~np.isnan(weights).any(axis=1)).sum())


def _longest_run(ends: Ints) -> int:
    """Origins that share one pass over all the rows. The more rows they add, the further the weights move."""
    origins = max(128, math.isqrt(ends[0]) // 2)
    added = min(max(origins, ends[0] // 16), STACK_CELLS // origins)
    return min(origins, int(np.searchsorted(ends, ends[0] + added)))


def expanding_least_absolute(
    rows: LinearRows, limits: tuple[Floats, Floats] | None, ends: Ints, near: Floats | None = None, step: str = "origin"
) -> tuple[Floats, Floats]:
    """Weights and summed losses from the rows before each of the rising `ends`; NaN where the check failed.

    With `limits`, which are not negative, the weights sum to one and the target is zero. Without, they are free.
    `near` are weights close to the first answer, if any are known. Progress counts each `step`.
    """
    search, count = _Search(rows, limits), rows.design.shape[1]
    weights, losses = np.full((len(ends), count), np.nan), np.full(len(ends), np.nan)
    place, run, keep = 0, 1, int(ends[0])
    if near is not None:
        search.latest, run, keep = near, len(ends), min(2 * _KEPT * count, keep)
    with progress.doing("backtesting") as say:
        while place < len(ends):
            if (end := int(ends[place])) > 2 * search.measured or keep >= end:
                search.measure(end)
            run = min(run, _longest_run(ends[place:]), STACK_CELLS // (keep * count) + 1)
            fitted, values = search.solve(ends[place : place + run], keep)
            first = place == 0
            if proved := _leading(fitted):
                weights[place : place + proved], losses[place : place + proved] = fitted[:proved], values[:proved]
                search.accept(fitted[:proved], first)
            if proved == len(fitted):
                place += proved
                run, keep = 2 * run, max(0 if first else int(0.8 * keep), _KEPT * count)
            else:
                # An origin that fails with every row kept is given up.
                place += max(proved, int(keep >= end))
                run, keep = proved + 1, min(2 * keep, int(ends[-1]))
            say(f"{step} {place:,} of {len(ends):,}")
    return weights, losses
