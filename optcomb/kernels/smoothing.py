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
    """Workspace for the later ones."""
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
            if loss == SQUARED:
                total = total + error * error
            else:
                total = total + _kinked(error, value, loss, model.over[step], model.under[step])
        else:
            level = level + trend
        place = place + 1 if place + 1 < period else 0
    return total


@exact_kernel
def _reset(model: Recursion, state: Any, totals: Any) -> None:
    period = len(model.start)
    for i in range(len(totals)):
        state[period, i], state[period + 1, i], totals[i] = model.level, model.trend, 0.0
        for season in range(period):
            state[season, i] = model.start[season]


@exact_kernel
def total_losses(model: Recursion, constants: Any, state: Any, totals: Any) -> None:
    """The same for a column of constants each, side by side in vector registers. `state` has period + 3 rows."""
    period, scales, loss = len(model.start), model.multiplicative, model.loss
    alpha, beta, gamma, phi = constants[0], constants[1], constants[2], constants[3]
    levels, trends, errors = state[period], state[period + 1], state[period + 2]
    _reset(model, state, totals)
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
    constants = near.constants
    if near.together:
        total: float = near.totals[lane]
    else:
        total = total_loss(model, constants[0][lane], constants[1][lane], constants[2][lane], constants[3][lane])
    return total if total < _DIVERGED else _DIVERGED


@exact_kernel
def _differences(model: Recursion, point: Any, value: float, width: float, workspace: Any, near: Neighbours) -> int:
    """Slopes go to workspace[0], and second derivatives to workspace[4:].

    A constant that presses on its bound gets neither.
    """
    slopes, ahead, count = workspace[0], workspace[1], len(point)
    _surround(model, point, width, near)
    for i in range(count):
        slopes[i], bends = 0.0, workspace[4 + i]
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
def _damped_step(workspace: Any, count: int, damping: float) -> bool:
    """Into workspace[3], by Cholesky's method. False if the damped matrix is not positive definite."""
    step = workspace[3]
    for i in range(count):
        factor_row, step[i] = workspace[4 + count + i], -workspace[0][i]
        for j in range(i + 1):
            entry = workspace[4 + i][j] + (damping if i == j else 0.0)
            for k in range(j):
                entry -= factor_row[k] * workspace[4 + count + j][k]
            if j < i:
                factor_row[j] = entry / workspace[4 + count + j][j]
                step[i] -= factor_row[j] * step[j]
            elif 0 < entry < math.inf:
                factor_row[i] = math.sqrt(entry)
            else:
                return False
        step[i] /= factor_row[i]
    for i in range(count - 1, -1, -1):
        step[i] /= workspace[4 + count + i][i]
        for j in range(i):
            step[j] -= workspace[4 + count + i][j] * step[i]
    return True


@exact_kernel
def newton_descent(model: Recursion, point: Any, width: float, most: int, workspace: Any, near: Neighbours) -> bool:
    """Damped Newton steps on differences of this width, for about `most` evaluations. True if it came to rest."""
    count, trial, value, damping = len(point), workspace[2], _at(model, point), 1e-3
    while most > 0:
        if not 1e-280 < value < _DIVERGED:
            return True
        most -= _differences(model, point, value, width, workspace, near)
        reached = value
        while not reached < value:
            if damping > 1e12:
                return True
            if _damped_step(workspace, count, damping):
                moved = 0.0
                for i in range(count):
                    trial[i] = min(max(point[i] + workspace[3][i], model.low[i]), model.high[i])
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
def _along(model: Recursion, workspace: Any, corners: int, worst: int, share: float, into: Any) -> float:
    """The point so far from the middle of the other corners toward the worst one. Its loss goes in its last place."""
    for i in range(len(into) - 1):
        middle = 0.0
        for corner in range(corners):
            middle += (workspace[corner][i] - workspace[worst][i]) / (corners - 1)
        into[i] = min(max(workspace[worst][i] + (1 - share) * middle, model.low[i]), model.high[i])
    into[-1] = _at(model, into)
    return float(into[-1])


@exact_kernel
def _first_corners(model: Recursion, point: Any, width: float, workspace: Any) -> int:
    """The point, and a step from it in each constant that is free. Returns how many that makes."""
    corners = 0
    for moved in range(-1, len(point)):
        if moved < 0 or model.low[moved] < model.high[moved]:
            for i in range(len(point)):
                inward = width if 2 * point[i] < model.low[i] + model.high[i] else -width
                workspace[corners][i] = point[i] + (inward if i == moved else 0.0)
            workspace[corners][-1] = _at(model, workspace[corners])
            corners += 1
    return corners


@exact_kernel
def _ranked_corners(workspace: Any, corners: int, count: int) -> tuple[int, int, float, float]:
    """The best and the worst, the second worst's loss, and how far any is from the best."""
    best, worst, second, extent = 0, 0, -math.inf, 0.0
    for corner in range(corners):
        if workspace[corner][-1] < workspace[best][-1]:
            best = corner
        if workspace[corner][-1] >= workspace[worst][-1]:
            worst = corner
    for corner in range(corners):
        if corner != worst:
            second = max(second, workspace[corner][-1])
        for i in range(count):
            extent = max(extent, abs(workspace[corner][i] - workspace[best][i]))
    return best, worst, second, extent


@exact_kernel
def _replacement(model: Recursion, workspace: Any, corners: int, best: int, worst: int, second: float) -> int:
    """The row that holds a point to take the worst corner's place: its reflection, or one further or nearer."""
    reflected = _along(model, workspace, corners, worst, -1.0, workspace[corners])
    if reflected < workspace[best][-1]:
        share = -2.0
    elif reflected < second:
        return corners
    elif reflected < workspace[worst][-1]:
        share = -0.5
    else:
        share = 0.5
    other = _along(model, workspace, corners, worst, share, workspace[corners + 1])
    return corners + 1 if other < reflected else corners


@exact_kernel
def simplex_descent(model: Recursion, point: Any, width: float, most: int, workspace: Any) -> None:
    """Nelder and Mead's search, for a loss with kinks. It starts from corners this far apart."""
    count, corners = len(point), _first_corners(model, point, width, workspace)
    while True:
        best, worst, second, extent = _ranked_corners(workspace, corners, count)
        if most <= 0 or extent < 1e-7 or workspace[worst][-1] - workspace[best][-1] <= 1e-12 * workspace[best][-1]:
            break
        chosen = workspace[_replacement(model, workspace, corners, best, worst, second)]
        most -= 2
        if chosen[-1] < workspace[worst][-1]:
            for i in range(count + 1):
                workspace[worst][i] = chosen[i]
            continue
        for corner in range(corners):
            for i in range(count):
                workspace[corner][i] = (workspace[corner][i] + workspace[best][i]) / 2
            workspace[corner][-1] = _at(model, workspace[corner])
        most -= corners
    for i in range(count):
        point[i] = workspace[best][i]
