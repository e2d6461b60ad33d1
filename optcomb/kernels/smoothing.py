"""The Holt-Winters loss, and a local search for the constants (α, β, γ, φ) within their bounds.

Uncompiled, these run on lists, and `total_loss` also on arrays of many models. The bits are the same either way.
"""

import math
from typing import Any, NamedTuple

from optcomb.kernels.compiling import exact_kernel

SQUARED, LINEAR, SYMMETRIC = range(3)
LANES = 16
"""Room for the 14 neighbours of four constants, in whole vector registers."""
_DIVERGED = 1e300
_TINY = 1e-300
"""Added to a divisor, it is lost in rounding unless that is zero. A test for zero would double the time."""


class Recursion(NamedTuple):
    values: Any
    """NaN in a gap."""
    over: Any
    under: Any
    """By value, for a linear loss."""
    loss: int
    multiplicative: bool
    level: float
    trend: float
    start: Any
    """The first seasons."""
    seasons: Any
    """Room for the later ones."""
    low: Any
    high: Any
    """By constant; equal for one that is fixed."""


@exact_kernel
def _multiplied(value: Any, level: Any, trend: Any, old: Any, alpha: Any, beta: Any, gamma: Any) -> Any:
    """The error, and the new level, trend and season. `trend` is already damped."""
    level = level + trend
    error, surprise = level * old - value, value / (old + _TINY) - level
    level = level + alpha * surprise
    return error, level, trend + alpha * beta * surprise, old + gamma * (value / (level + _TINY) - old)


@exact_kernel
def _added(value: Any, level: Any, trend: Any, old: Any, alpha: Any, beta: Any, gamma: Any) -> Any:
    level = level + trend
    error = level + old - value
    return error, level - alpha * error, trend - alpha * beta * error, old - gamma * (1 - alpha) * error


@exact_kernel
def _kinked(error: Any, value: float, loss: int, over: float, under: float) -> Any:
    if loss == LINEAR:
        return (over * (abs(error) + error) + under * (abs(error) - error)) / 2
    size = abs(error + value) + abs(value)
    return abs(error) / (size + (size == 0))


@exact_kernel
def total_loss(model: Recursion, alpha: Any, beta: Any, gamma: Any, phi: Any) -> Any:
    """A sum over the known values, of which the loss is an increasing function."""
    values, seasons, scales, loss = model.values, model.seasons, model.multiplicative, model.loss
    level, trend, total, period, place = model.level, model.trend, 0.0 * alpha, len(seasons), 0
    for season in range(period):
        seasons[season] = model.start[season]
    for step in range(len(values)):
        value, trend = values[step], phi * trend
        if value == value:
            if scales:
                error, level, trend, seasons[place] = _multiplied(
                    value, level, trend, seasons[place], alpha, beta, gamma
                )
            else:
                error, level, trend, seasons[place] = _added(value, level, trend, seasons[place], alpha, beta, gamma)
            total = total + (
                error * error if loss == SQUARED else _kinked(error, value, loss, model.over[step], model.under[step])
            )
        else:
            level = level + trend
        place = place + 1 if place + 1 < period else 0
    return total


@exact_kernel
def total_losses(model: Recursion, constants: Any, state: Any, totals: Any) -> None:
    """The same for a column of constants each, side by side in vector registers. `state` has period + 3 rows."""
    period, scales, loss = len(model.start), model.multiplicative, model.loss
    alpha, beta, gamma, phi = constants[0], constants[1], constants[2], constants[3]
    levels, trends, errors = state[period], state[period + 1], state[period + 2]
    for i in range(len(totals)):
        levels[i], trends[i], totals[i] = model.level, model.trend, 0.0
        for season in range(period):
            state[season, i] = model.start[season]
    for step in range(len(model.values)):
        value, seasons, over, under = model.values[step], state[step % period], model.over[step], model.under[step]
        if value != value:
            for i in range(len(totals)):
                trends[i] *= phi[i]
                levels[i] += trends[i]
            continue
        # With a choice inside a loop, vector code would work out both sides.
        if scales:
            for i in range(len(totals)):
                errors[i], levels[i], trends[i], seasons[i] = _multiplied(
                    value, levels[i], phi[i] * trends[i], seasons[i], alpha[i], beta[i], gamma[i]
                )
        else:
            for i in range(len(totals)):
                errors[i], levels[i], trends[i], seasons[i] = _added(
                    value, levels[i], phi[i] * trends[i], seasons[i], alpha[i], beta[i], gamma[i]
                )
        if loss == SQUARED:
            for i in range(len(totals)):
                totals[i] += errors[i] * errors[i]
        else:
            for i in range(len(totals)):
                totals[i] += _kinked(errors[i], value, loss, over, under)


@exact_kernel
def _at(model: Recursion, point: Any) -> float:
    total: float = total_loss(model, point[0], point[1], point[2], point[3])
    return total if total < _DIVERGED else _DIVERGED


class Neighbours(NamedTuple):
    """The points around one, whose losses give its differences."""

    constants: Any
    """A column for each of the LANES."""
    state: Any
    totals: Any
    together: bool
    """Compiled, they are all scored side by side. Plain Python scores only those that it needs."""


@exact_kernel
def _lane(i: int, j: int) -> int:
    """Of the point that is ahead in constants i and j < i; with j = i, in that one only. The next is behind in it."""
    return i * (i + 3) // 2 + j


@exact_kernel
def _surround(model: Recursion, point: Any, width: float, near: Neighbours) -> None:
    for i in range(len(point)):
        for lane in range(LANES):
            near.constants[i][lane] = point[i]
    for i in range(len(point)):
        near.constants[i][_lane(i, i + 1)] = point[i] - width
        for j in range(i + 1):
            near.constants[i][_lane(i, j)], near.constants[j][_lane(i, j)] = point[i] + width, point[j] + width
    if near.together:
        total_losses(model, near.constants, near.state, near.totals)


@exact_kernel
def _in_lane(model: Recursion, near: Neighbours, lane: int) -> float:
    own = near.constants
    total: float = (
        near.totals[lane]
        if near.together
        else total_loss(model, own[0][lane], own[1][lane], own[2][lane], own[3][lane])
    )
    return total if total < _DIVERGED else _DIVERGED


@exact_kernel
def _differences(model: Recursion, point: Any, value: float, width: float, room: Any, near: Neighbours) -> int:
    """Slopes go to room[0], and second derivatives to room[4:]. A constant that presses on its bound gets neither."""
    slopes, ahead, count = room[0], room[1], len(point)
    _surround(model, point, width, near)
    for i in range(count):
        slopes[i], bends = 0.0, room[4 + i]
        for j in range(count):
            bends[j] = 0.0
        if model.low[i] < model.high[i]:
            ahead[i], behind = _in_lane(model, near, _lane(i, i)), _in_lane(model, near, _lane(i, i + 1))
            slope = (ahead[i] - behind) / (2 * width * value)
            if not ((point[i] <= model.low[i] and slope >= 0) or (point[i] >= model.high[i] and slope <= 0)):
                slopes[i], bends[i] = slope, (ahead[i] + behind - 2 * value) / (width * width * value)
            for j in range(i):
                if slopes[i] != 0 and slopes[j] != 0:
                    both = _in_lane(model, near, _lane(i, j))
                    bends[j] = (both - ahead[i] - ahead[j] + value) / (width * width * value)
    return count * (count + 3) // 2


@exact_kernel
def _damped_step(room: Any, count: int, damping: float) -> bool:
    """Into room[3], by Cholesky's method. False if the damped matrix is not positive definite."""
    step = room[3]
    for i in range(count):
        own, step[i] = room[4 + count + i], -room[0][i]
        for j in range(i + 1):
            entry = room[4 + i][j] + (damping if i == j else 0.0)
            for k in range(j):
                entry -= own[k] * room[4 + count + j][k]
            if j < i:
                own[j] = entry / room[4 + count + j][j]
                step[i] -= own[j] * step[j]
            elif 0 < entry < math.inf:
                own[i] = math.sqrt(entry)
            else:
                return False
        step[i] /= own[i]
    for i in range(count - 1, -1, -1):
        step[i] /= room[4 + count + i][i]
        for j in range(i):
            step[j] -= room[4 + count + i][j] * step[i]
    return True


@exact_kernel
def newton_descent(model: Recursion, point: Any, width: float, most: int, room: Any, near: Neighbours) -> bool:
    """Damped Newton steps on differences of this width, for about `most` evaluations. True if it came to rest."""
    count, trial, value, damping = len(point), room[2], _at(model, point), 1e-3
    while most > 0:
        if not 1e-280 < value < _DIVERGED:
            return True
        most -= _differences(model, point, value, width, room, near)
        reached = value
        while not reached < value:
            if damping > 1e12:
                return True
            if _damped_step(room, count, damping):
                moved = 0.0
                for i in range(count):
                    trial[i] = min(max(point[i] + room[3][i], model.low[i]), model.high[i])
                    moved = max(moved, abs(trial[i] - point[i]))
                if moved < 1e-3 * width:
                    return True
                reached, most = _at(model, trial), most - 1
            damping = max(damping / 8, 1e-9) if reached < value else max(4 * damping, 1e-3)
        for i in range(count):
            point[i] = trial[i]
        if value - reached < 1e-13 * value:
            return True
        value = reached
    return False


@exact_kernel
def _along(model: Recursion, room: Any, corners: int, worst: int, share: float, into: Any) -> float:
    """The point so far from the middle of the other corners toward the worst one. Its loss goes in its last place."""
    for i in range(len(into) - 1):
        middle = 0.0
        for corner in range(corners):
            middle += (room[corner][i] - room[worst][i]) / (corners - 1)
        into[i] = min(max(room[worst][i] + (1 - share) * middle, model.low[i]), model.high[i])
    into[-1] = _at(model, into)
    return float(into[-1])


@exact_kernel
def simplex_descent(model: Recursion, point: Any, width: float, most: int, room: Any) -> None:
    """Nelder and Mead's search, for a loss with kinks. It starts from corners this far apart."""
    count, corners, best = len(point), 0, 0
    for moved in range(-1, count):
        if moved < 0 or model.low[moved] < model.high[moved]:
            for i in range(count):
                inward = width if 2 * point[i] < model.low[i] + model.high[i] else -width
                room[corners][i] = point[i] + (inward if i == moved else 0.0)
            room[corners][-1], corners = _at(model, room[corners]), corners + 1
    while True:
        best, worst, second, extent = 0, 0, -math.inf, 0.0
        for corner in range(corners):
            best = corner if room[corner][-1] < room[best][-1] else best
            worst = corner if room[corner][-1] >= room[worst][-1] else worst
        for corner in range(corners):
            second = second if corner == worst else max(second, room[corner][-1])
            for i in range(count):
                extent = max(extent, abs(room[corner][i] - room[best][i]))
        if most <= 0 or extent < 1e-7 or room[worst][-1] - room[best][-1] <= 1e-12 * room[best][-1]:
            break
        chosen, other, most = room[corners], room[corners + 1], most - 2
        reached = _along(model, room, corners, worst, -1.0, chosen)
        if reached < room[best][-1] or reached >= second:
            share = -2.0 if reached < room[best][-1] else -0.5 if reached < room[worst][-1] else 0.5
            chosen = other if _along(model, room, corners, worst, share, other) < reached else chosen
        if chosen[-1] < room[worst][-1]:
            for i in range(count + 1):
                room[worst][i] = chosen[i]
            continue
        for corner in range(corners):
            for i in range(count):
                room[corner][i] = (room[corner][i] + room[best][i]) / 2
            room[corner][-1], most = _at(model, room[corner]), most - 1
    for i in range(count):
        point[i] = room[best][i]
