"""Minimise Σ over·e⁺ + under·e⁻ for e = Ax − b, by a simplex method that passes many rows in one step.

Each line of the tableau is a direction, in the errors and then in the weights. It frees one row or weight that the
other directions all leave as it is.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.compiling import inlined_kernel, kernel
from optcomb.kernels.quadratic import Point, begin, make_feasible

_NOISE = 1e-12
_NUDGE = 1e-12
"""Errors are moved by so much of their size, so that no vertex has more zero errors than it needs."""


class Tableau(NamedTuple):
    lines: Floats
    held: Ints
    """By line: its row, or the number of rows plus its weight's place."""
    sizes: Floats
    """By place: the loss of that column alone."""
    errors: Floats
    dual: Floats
    """By row. At the end, the certificate θ."""
    crossings: Floats
    heap: NDArray[np.uint32]


def new_tableau(columns: int, rows: int) -> Tableau:
    errors, dual, crossings = np.zeros((3, rows))
    lines, held = np.zeros((columns, rows + columns)), np.zeros(columns, dtype=np.int64)
    return Tableau(lines, held, np.zeros(columns), errors, dual, crossings, np.zeros(rows, dtype=np.uint32))


@kernel
def _errors_of(columns: Floats, target: Floats, point: Point, count: int, errors: Floats) -> None:
    for t in range(len(errors)):
        errors[t] = -target[t]
    for place in range(count):
        weight, column = point.weights[point.columns[place]], columns[point.columns[place]]
        if weight != 0:
            for t in range(len(errors)):
                errors[t] += weight * column[t]


@inlined_kernel
def _in_sum(point: Point, count: int, summed: bool) -> int:
    """How many of the columns have weights that sum to one. A last one that has no bounds is an intercept."""
    if not summed:
        return 0
    return count - 1 if point.low[point.columns[count - 1]] == -math.inf else count


@kernel
def _start(columns: Floats, rates: Floats, point: Point, count: int, summed: bool, table: Tableau) -> int:
    """A direction for each weight, against the largest one if they have a sum. Returns how many."""
    rows, largest, lines, in_sum = columns.shape[1], 0, 0, _in_sum(point, count, summed)
    for place in range(count):
        column, size = columns[point.columns[place]], 0.0
        for t in range(rows):
            size += (rates[0, t] + rates[1, t]) * abs(column[t])
        table.sizes[place] = size
        if place < in_sum and point.weights[point.columns[place]] > point.weights[point.columns[largest]]:
            largest = place
    against = columns[point.columns[largest]]
    for place in range(count):
        if not (summed and place == largest):
            line, column, share = table.lines[lines], columns[point.columns[place]], 1.0 if place < in_sum else 0.0
            for t in range(rows):
                line[t] = column[t] - share * against[t]
            for other in range(count):
                line[rows + other] = 0.0
            line[rows + largest] = -share
            line[rows + place], table.held[lines] = 1.0, rows + place
            lines += 1
    for t in range(rows):
        nudge = _NUDGE * (0.5 + (t * 0.6180339887498949) % 1.0)
        table.errors[t] += nudge * (summed * abs(against[t]) + abs(table.errors[t]) + 1e-3)
        table.dual[t] = rates[0, t] if table.errors[t] > 0 else -rates[1, t]
    return lines


@kernel
def _steepest(rates: Floats, point: Point, count: int, lines: int, table: Tableau) -> tuple[int, float, float]:
    """The line to follow, or −1; its sign; and the loss's slope along it. Each line's own slope goes to point.step."""
    rows, dual = len(table.dual), table.dual
    chosen, sign, slope, steepest = -1, 0.0, 0.0, 0.0
    for number in range(lines):
        line, held, change, length = table.lines[number], table.held[number], 0.0, 0.0
        for t in range(rows):
            change += dual[t] * line[t]
            length += abs(dual[t] * line[t])
        point.step[number] = change
        if held < rows:
            up, down, length = change + rates[0, held], rates[1, held] - change, length + rates[0, held]
        else:
            i = point.columns[held - rows]
            up = change if point.weights[i] < point.high[i] else math.inf
            down = -change if point.weights[i] > point.low[i] else math.inf
        if min(up, down) < steepest * length:
            terms = 0.0
            for place in range(count):
                terms += abs(line[rows + place]) * table.sizes[place]
            if min(up, down) < -_NOISE * terms:
                chosen, sign, slope = number, 1.0 if up < down else -1.0, min(up, down)
                steepest = slope / length
    return chosen, sign, slope


@kernel
def _sink(heap: NDArray[np.uint32], keys: Floats, place: int, size: int) -> None:
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and keys[heap[child + 1]] < keys[heap[child]]:
            child += 1
        if keys[heap[place]] <= keys[heap[child]]:
            return
        heap[place], heap[child], place = heap[child], heap[place], child


@inlined_kernel
def _first_bound_met(
    point: Point, count: int, table: Tableau, line: Floats, sign: float, terms: float
) -> tuple[float, int, float]:
    """How far the move goes until a weight meets a bound; that weight's entry in the line, or −1; and the bound."""
    rows, length, stopped, stop = len(table.dual), math.inf, -1, 0.0
    for place in range(count):
        i, speed = point.columns[place], sign * line[rows + place]
        limit = point.high[i] if speed > 0 else point.low[i]
        if abs(speed) > 1e-11 or abs(speed) * table.sizes[place] > 1e-11 * terms:
            reach = max((limit - point.weights[i]) / speed, 0.0)
            if reach < length:
                length, stopped, stop = reach, rows + place, limit
    return length, stopped, stop


@inlined_kernel
def _heap_of_crossings(table: Tableau, line: Floats, sign: float, length: float) -> int:
    """Heap up the rows whose errors change sign within this length, the nearest on top. Returns how many."""
    rows, dual, heap, size = len(table.dual), table.dual, table.heap, 0
    for t in range(rows):
        table.crossings[t] = -sign * table.errors[t] / line[t]
    for t in range(rows):
        heap[size] = t
        size += (sign * line[t] * dual[t] < 0) & (table.crossings[t] < length)
    for place in range(size // 2 - 1, -1, -1):
        _sink(heap, table.crossings, place, size)
    return size


@kernel
def _follow(rates: Floats, point: Point, count: int, table: Tableau, number: int, sign: float, slope: float) -> int:
    """Move for as long as the loss falls. Returns the row or weight that ends the move, or −1 if none does."""
    rows, line, dual, heap, terms = len(table.dual), table.lines[number], table.dual, table.heap, 0.0
    for place in range(count):
        terms += abs(line[rows + place]) * table.sizes[place]
    length, stopped, stop = _first_bound_met(point, count, table, line, sign, terms)
    size = _heap_of_crossings(table, line, sign, length)
    while size:
        t = heap[0]
        slope += (rates[0, t] + rates[1, t]) * abs(line[t])
        if slope >= -_NOISE * terms / 2:
            length, stopped = max(table.crossings[t], 0.0), t
            break
        dual[t] = -rates[1, t] if dual[t] > 0 else rates[0, t]
        size -= 1
        heap[0] = heap[size]
        _sink(heap, table.crossings, 0, size)
    if stopped < 0:
        return stopped
    for t in range(rows):
        table.errors[t] += sign * length * line[t]
    for place in range(count):
        point.weights[point.columns[place]] += sign * length * line[rows + place]
    if table.held[number] < rows:
        dual[table.held[number]] = rates[0, table.held[number]] if sign > 0 else -rates[1, table.held[number]]
    if stopped < rows:
        dual[stopped] = table.errors[stopped] = 0.0
    else:
        point.weights[point.columns[stopped - rows]] = stop
    return stopped


@kernel
def _pivot(table: Tableau, lines: int, width: int, number: int, entry: int) -> None:
    chosen = table.lines[number]
    scale = 1 / chosen[entry]
    for t in range(width):
        chosen[t] *= scale
    chosen[entry], table.held[number] = 1.0, entry
    for other in range(lines):
        line = table.lines[other]
        share = line[entry]
        if other != number and share != 0:
            for t in range(width):
                line[t] -= share * chosen[t]


@kernel
def least_absolute(
    columns: Floats, target: Floats, rates: Floats, point: Point, count: int, summed: bool, table: Tableau, most: int
) -> tuple[float, int]:
    """From feasible weights, in at most `most` steps. Returns the loss and the steps taken.

    `rates` holds over and under, both above zero; the columns are scaled so that errors are near 1.
    """
    rows, x, steps = columns.shape[1], point.weights, 0
    _errors_of(columns, target, point, count, table.errors)
    lines = _start(columns, rates, point, count, summed, table)
    while True:
        number, sign, slope = _steepest(rates, point, count, lines, table)
        entry = -1 if number < 0 or steps == most else _follow(rates, point, count, table, number, sign, slope)
        if entry < 0:
            break
        _pivot(table, lines, rows + count, number, entry)
        steps += 1
    # Undo the nudge, and with it the drift of the updates.
    _errors_of(columns, target, point, count, table.errors)
    for number in range(lines):
        t = table.held[number]
        if t < rows:
            table.dual[t] = min(max(-point.step[number], -rates[1, t]), rates[0, t])
            for place in range(count):
                x[point.columns[place]] -= table.errors[t] * table.lines[number, rows + place]
    for place in range(count):
        i = point.columns[place]
        x[i] = min(max(x[i], point.low[i]), point.high[i])
    _errors_of(columns, target, point, count, table.errors)
    loss = 0.0
    for t in range(rows):
        loss += max(rates[0, t] * table.errors[t], -rates[1, t] * table.errors[t])
    return loss, steps


@kernel
def least_absolute_each(
    stack: tuple[Floats, Floats, Floats],
    which: Ints,
    low: Floats,
    high: Floats,
    summed: bool,
    point: Point,
    table: Tableau,
    most: int,
    weights: Floats,
    duals: Floats,
) -> int:
    """For these of a stack of columns, targets and rates, from `weights`. Returns the most steps that one took."""
    longest = 0
    for job in range(len(which)):
        count, sample = begin(point, low[job], high[job], weights[job]), which[job]
        if summed:
            make_feasible(point, _in_sum(point, count, summed))
        columns, target, rates = stack[0][sample], stack[1][sample], stack[2][sample]
        steps = least_absolute(columns, target, rates, point, count, summed, table, most)[1]
        longest = max(longest, steps)
        for i in range(len(point.weights)):
            weights[job, i] = point.weights[i]
        for t in range(len(table.dual)):
            duals[job, t] = table.dual[t]
    return longest
