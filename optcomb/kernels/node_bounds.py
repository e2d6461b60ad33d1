"""The bound of one node of the search over purchases.

The mean square is split into x'Qx + Σ dᵢxᵢ². An open forecast then costs its charge plus dᵢxᵢ² from some weight on, and
the chord from zero below that (the perspective bound). With d = 0, and for a linear loss, the open forecasts are free.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optcomb.core.arrays import Floats
from optcomb.kernels.absolute import Tableau, least_absolute
from optcomb.kernels.compiling import kernel
from optcomb.kernels.quadratic import Point, exchange, newton, refresh, worst_pair
from optcomb.kernels.search_log import IN, SelectionData

States = NDArray[np.int8]
_MOST_WORK = 2e8
_ROUNDING = 4e-16
"""For each term of a sum. It is over three times what the check takes off, so that the check agrees."""


class Errors(NamedTuple):
    matrix: Floats
    """Q; or for a linear loss, a row of errors for each forecast."""
    diagonal: Floats
    """d."""
    sizes: Floats
    """Each forecast's root mean square, or the most that its errors could cost."""
    rates: Floats
    """Over and under, by row. A squared loss has no rows."""
    zeros: Floats


class Charges(NamedTuple):
    """By forecast."""

    prices: Floats
    """With its share of a bundle that is not yet paid."""
    charges: Floats
    """The same in units of size."""
    knees: Floats
    """The weight at which the whole charge is paid."""
    terms: Floats
    """What buying it would add to the bound."""


@kernel
def set_charges(
    errors: Errors, states: States, point: Point, count: int, due: Charges, rate: float, fee: float
) -> None:
    for place in range(count):
        i = point.columns[place]
        due.charges[i], due.knees[i], point.chord[i] = 0.0, 0.0, -1e300
        if states[i] != IN:
            charge, diagonal = rate * due.prices[i] + fee, errors.diagonal[i]
            knee = min(math.sqrt(charge / diagonal), point.high[i]) if diagonal > 0 else point.high[i]
            due.charges[i], due.knees[i] = charge, knee
            point.chord[i] = charge / knee + diagonal * knee if knee > 0 else 0.0


@kernel
def _dual(
    errors: Errors,
    selection: SelectionData,
    states: States,
    point: Point,
    count: int,
    due: Charges,
    level: float,
    blur: float,
) -> float:
    """The least of the tangent plus the separable part, where the weights' sum has the multiplier `level`."""
    total = level
    for place in range(count):
        i = point.columns[place]
        slope, diagonal = point.slopes[i] - level - blur * errors.sizes[i], errors.diagonal[i]
        low, high = selection.least[i], selection.most[i]
        weight = high if slope + diagonal * (low + high) < 0 else low
        if diagonal > 0:
            weight = min(max(-slope / (2 * diagonal), low), high)
        term = due.charges[i] + weight * (slope + diagonal * weight)
        due.terms[i] = term
        total += term if states[i] == IN else min(term, 0.0)
    return total


@kernel
def _level(point: Point, count: int, separable: bool) -> float:
    weighted, mass = 0.0, 0.0
    for place in range(count):
        i = point.columns[place]
        if point.low[i] < point.weights[i] < point.high[i]:
            weighted += point.weights[i] * (point.slopes[i] + point.rising[i])
            mass += point.weights[i]
    if mass > 0 and separable:
        return weighted / mass
    _, _, least, most = worst_pair(point, count)
    if least < math.inf:
        return least
    return most if most > -math.inf else 0.0


@kernel
def squared_bound(
    errors: Errors,
    selection: SelectionData,
    states: States,
    point: Point,
    count: int,
    due: Charges,
    separable: bool,
    enough: float,
    slack: float,
) -> tuple[float, float, float, float]:
    """A bound on size plus charges, the multiplier of the sum, the weights' own size, and the work done.

    It stops once the bound passes `enough`, or is within `slack` of its distance from it.
    """
    x, diagonal = point.weights, errors.diagonal
    used = refresh(errors.matrix, diagonal, point, count)
    work, credit, bound, level, size = used * len(x) / 4, 0.0, 0.0, 0.0, 0.0
    steps = 4 + used // 3 if separable else 2
    for turn in range(60 + 4 * count):
        done = exchange(errors.matrix, diagonal, point, count, steps)
        credit += steps * (2 * count + len(x) / 2)
        if not done and credit > used * (used * used / 6 + 8 * used) * (1.0 if separable else 0.1):
            work += credit + newton(errors.matrix, diagonal, point, count, 3 if separable else count)
            credit = 0.0
        common, size, value, spread, used = 0.0, 0.0, 0.0, 0.0, 0
        for place in range(count):
            i = point.columns[place]
            if x[i] > 0:
                common, size = common + x[i] * point.slopes[i] / 2, size + diagonal[i] * x[i] * x[i]
                value += point.chord[i] * x[i] if x[i] < due.knees[i] else due.charges[i] + diagonal[i] * x[i] * x[i]
                spread, used = spread + x[i] * errors.sizes[i], used + 1
        size, value, level = size + common, value + common, _level(point, count, separable)
        blur = 4 * _ROUNDING * (len(x) + 8) * spread
        bound = _dual(errors, selection, states, point, count, due, level, blur) - common - blur * spread
        work += 10 * count
        if done or bound > enough or value - bound < slack * (enough - value):
            break
        if work > _MOST_WORK or (turn > 1 and value - bound < 4 * blur * spread):
            break
    return bound, level, size, work + credit


@kernel
def linear_bound(
    errors: Errors, selection: SelectionData, states: States, point: Point, count: int, due: Charges, table: Tableau
) -> tuple[float, float, float, float]:
    """The same for a linear loss, with no charges."""
    rows = len(table.dual)
    size, steps = least_absolute(errors.matrix, errors.zeros, errors.rates, point, count, True, table, 50 + 20 * count)
    for place in range(count):
        i = point.columns[place]
        column, slope = errors.matrix[i], 0.0
        for t in range(rows):
            slope += table.dual[t] * column[t]
        point.slopes[i] = slope
        point.rising[i] = 0.0 if point.weights[i] < point.high[i] else math.inf
        point.falling[i] = 0.0 if point.weights[i] > point.low[i] else -math.inf
    level, blur = _level(point, count, False), 4 * _ROUNDING * (rows + len(point.weights) + 8)
    bound = _dual(errors, selection, states, point, count, due, level, blur) - blur * abs(level)
    return bound, level, size, (steps + 3) * (count + 10) * (rows + count) / 2
