"""Replay the log of a compiled search, and hand back every part of the tree that it fails to rule out.

The log only suggests multipliers. The tree, its bounds and their rounding are worked out here from the data. With
Q = S − diag(d), any x gives w'Sw ≥ 2x'Qw − x'Qx + Σ dᵢwᵢ²; for a linear loss any θ within the rates gives θ'Ew.
With multipliers for the cost, the number bought and the weights' sum, either is then least forecast by forecast.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.compiling import inlined_kernel, kernel
from optcomb.kernels.search_log import (
    BOUND,
    BRANCH_IN,
    BUY,
    CLOSE,
    DROP,
    IN,
    OPEN,
    OUT,
    SUM_PENALTY,
    SelectionData,
    Target,
)

States = NDArray[np.int8]
LOW, HIGH, CUT_RATE, CUT = range(4)
"""A node's selections of interest have sizes from LOW to HIGH, and size + CUT_RATE·cost ≥ CUT."""
HEIGHT, LEFT = range(2)
_ULP = 1.2e-16


class VerifierData(NamedTuple):
    rows: Floats
    """S, or for a linear loss the errors E."""
    diagonal: Floats
    """d."""
    norms: Floats
    """By forecast, a bound on the size of the terms in its slope."""
    rates: Floats
    """Over and under by row; no rows for a squared loss."""


class VerifierState(NamedTuple):
    states: States
    known: Floats
    counts: Ints
    left: States
    """Nodes that were not ruled out. counts[LEFT] goes on counting when it is full."""
    terms: Floats


def new_verifier_state(items: int) -> VerifierState:
    states, left = np.zeros((items + 2, items), dtype=np.int8), np.zeros((32, items), dtype=np.int8)
    return VerifierState(states, np.zeros((items + 2, 4)), np.zeros(2, dtype=np.int64), left, np.zeros(items))


def squared_verifier_data(factor: Floats, diagonal: Floats) -> VerifierData:
    """Of one factor or, with d = 0, a stack of them."""
    squares = np.swapaxes(factor, -1, -2) @ factor
    norms = np.sqrt(np.einsum("...ii->...i", squares) + np.abs(diagonal))
    return VerifierData(squares, diagonal, norms, np.zeros((*factor.shape[:-2], 2, 0)))


def linear_verifier_data(errors: Floats, rates: Floats) -> VerifierData:
    norms = np.einsum("...t,...tm->...m", rates.max(axis=-2), np.abs(errors))
    return VerifierData(
        np.array(errors, order="C"), np.zeros(errors.shape[-1]), np.array(norms, order="C"), rates.copy("C")
    )


def stays_convex(squares: Floats, diagonal: Floats) -> bool:
    """Whether that much may be set apart."""
    sizes = np.sqrt(np.diag(squares) + SUM_PENALTY)
    rest = (squares + SUM_PENALTY - np.diag(diagonal)) / np.outer(sizes, sizes)
    return bool(np.isfinite(rest).all() and np.linalg.eigvalsh(rest)[0] > 4 * _ULP * len(diagonal) ** 2)


@kernel
def _money_left(target: Target, size: float) -> float:
    return target.total - target.root * math.sqrt(size) - target.linear * size - target.square * size * size


@kernel
def _size_at(target: Target, cost: float) -> float:
    """Where the money left falls to this cost."""
    money = target.total - cost
    if money <= 0:
        return 0.0 if money < 0 or target.root + target.linear + target.square > 0 else math.inf
    if money == math.inf:
        return money
    if target.root > 0:
        return float((money / (target.root / 2 + math.sqrt(target.root**2 / 4 + target.linear * money))) ** 2)
    return money / (target.linear / 2 + math.sqrt(target.linear**2 / 4 + target.square * money))


@kernel
def _corners_below(target: Target, size: float) -> int:
    below, reaches = -1, len(target.sizes)
    while reaches - below > 1:
        probe = (below + reaches) >> 1
        below, reaches = (probe, reaches) if target.sizes[probe] < size else (below, probe)
    return reaches


@kernel
def _most_cost(target: Target, size: float) -> float:
    corner = _corners_below(target, size)
    return float(min(target.costs[corner], _money_left(target, size))) if corner < len(target.costs) else -math.inf


@kernel
def _most_of(target: Target, rate: float, cost: float, low: float, high: float) -> float:
    """The most of size + rate·cost within the target. It lies at an end, a bend, or where the edge has that slope."""
    most, corner, high = -math.inf, _corners_below(target, low), min(high, _size_at(target, cost))
    while low <= high and corner < len(target.costs) and target.costs[corner] >= cost:
        cap, end = target.costs[corner], min(high, target.sizes[corner])
        most = max(most, end + rate * min(cap, _money_left(target, end)))
        if target.total < math.inf:
            touch = (1 - rate * target.linear) / (2 * rate * target.square) if rate * target.square > 0 else low
            for size in (min(max(_size_at(target, cap), low), end), min(max(touch, low), end)):
                most = max(most, size + rate * min(cap, _money_left(target, size)))
        corner = corner + 1 if end < high else len(target.costs)
    return most


@kernel
def _totals(selection: SelectionData, states: States) -> tuple[float, int, bool]:
    """The cost so far, the number bought, and whether any weights can sum to one."""
    cost, number, lowest, highest, crossed = selection.fixed_cost, 0, 0.0, 0.0, False
    for item in range(len(states)):
        cost += selection.prices[item] * (states[item] == IN)
    for i in range(len(selection.least)):
        number += states[i] == IN
        lowest += selection.least[i] * (states[i] == IN)
        highest += selection.most[i] * (states[i] != OUT)
        crossed |= (states[i] == IN) & (selection.least[i] > selection.most[i])
    return cost, number, not crossed and lowest <= 1 + 1.5e-12 and highest >= 1 - 1.5e-12


@kernel
def _set(selection: SelectionData, states: States, item: int, state: int) -> None:
    states[item] = state
    if item < len(selection.least):
        if state == IN and selection.bundle_of[item] >= 0:
            states[selection.bundle_of[item]] = IN
    elif state == OUT:
        for i in range(len(selection.least)):
            states[i] = OUT if selection.bundle_of[i] == item else states[i]


@inlined_kernel
def _sum_slopes(data: VerifierData, forecasts: int, entry: Floats, terms: Floats) -> tuple[bool, float, float]:
    """Put each forecast's slope, 2Qx or θ'E, in `terms`.

    Returns whether the entry makes sense and, for a squared loss, Σx and the size of x's terms.
    """
    squared, total, spread = data.rates.shape[1] == 0, 0.0, 0.0
    for item in range(len(terms)):
        terms[item] = 0.0
    for place in range(5, len(entry), 2):
        index, value = int(entry[place]), entry[place + 1]
        if not 0 <= index < len(data.rows):
            return False, total, spread
        if squared:
            total, spread, value = total + value, spread + abs(value) * data.norms[index], 2 * value
            terms[index] -= value * data.diagonal[index]
        else:
            value = min(max(value, -data.rates[1, index]), data.rates[0, index])
        row = data.rows[index]
        for i in range(forecasts):
            terms[i] += value * row[i]
    return True, total, spread


@inlined_kernel
def _least_of_parabola(slope: float, bend: float, low: float, high: float) -> float:
    """Of slope·w + bend·w², for w from low to high."""
    if 2 * bend * low < -slope < 2 * bend * high:
        return -slope * slope / (4 * bend)
    return min(low * (slope + bend * low), high * (slope + bend * high))


@kernel
def _bound(data: VerifierData, selection: SelectionData, states: States, entry: Floats, terms: Floats) -> float:
    """On size + rate·(cost not yet spent) + fee·(number not yet bought). `terms` takes each open forecast's part."""
    rate, fee, level, forecasts = entry[2], entry[3], entry[4], len(selection.least)
    squared, base = data.rates.shape[1] == 0, 0.0
    valid, total, spread = _sum_slopes(data, forecasts, entry, terms)
    if not valid:
        return -math.inf
    blur = 4 * _ULP * (data.rates.shape[1] + forecasts + 8)
    if squared:
        for place in range(5, len(entry), 2):
            base -= entry[place + 1] * terms[int(entry[place])] / 2
        base -= SUM_PENALTY * (total - 1) ** 2 + blur * spread * spread
    base += level - (0.0 if squared else blur * abs(level))
    blur *= spread if squared else 1.0
    for i in range(forecasts):  # A bundle's term counts the open forecasts that share its price.
        if states[i] == OPEN and selection.bundle_of[i] >= 0:
            terms[selection.bundle_of[i]] += 1
    for i in range(forecasts):
        if states[i] == OUT:
            continue
        slope, bundle = terms[i] - level - blur * data.norms[i], selection.bundle_of[i]
        term = _least_of_parabola(slope, data.diagonal[i], selection.least[i], selection.most[i])
        if states[i] == OPEN:
            shared = selection.prices[bundle] / terms[bundle] if bundle >= 0 and states[bundle] != IN else 0.0
            terms[i] = term + rate * (selection.prices[i] + shared) + fee
            term = min(terms[i], 0.0)
        base += term
    return base if rate >= 0 and fee >= 0 and math.isfinite(base) else -math.inf


@kernel
def rules_out(selection: SelectionData, target: Target, states: States, known: Floats) -> bool:
    """Whether what is known of a node leaves nothing of interest in it."""
    cost, number, possible = _totals(selection, states)
    if not possible or number > selection.most_bought or cost > _most_cost(target, known[LOW]):
        return True
    return bool(known[CUT] > _most_of(target, known[CUT_RATE], cost, known[LOW], known[HIGH]))


@kernel
def _hand_back(selection: SelectionData, verifier: VerifierState, states: States, item: int, state: int) -> None:
    place = min(verifier.counts[LEFT], len(verifier.left) - 1)
    for other in range(len(states)):
        verifier.left[place, other] = states[other]
    if item >= 0:
        _set(selection, verifier.left[place], item, state)
    verifier.counts[LEFT] += 1


@inlined_kernel
def _record_cut(
    selection: SelectionData, target: Target, known: Floats, entry: Floats, bound: float, cost: float, number: int
) -> float:
    """Add an entry's bound to what is known of its node. Returns the gap, which is negative if that rules it out."""
    rate, fee, most = entry[2], entry[3], _most_cost(target, known[LOW])
    cut = bound + rate * cost - fee * (selection.most_bought - number)
    cut -= 2e-14 * (rate * max(most, cost) + fee * selection.most_bought)
    if not cut > -math.inf:
        return math.inf
    gap = _most_of(target, rate, cost, known[LOW], known[HIGH]) - cut
    known[LOW] = max(known[LOW], cut - rate * max(most, cost))
    known[CUT_RATE], known[CUT] = rate, cut
    return float(gap)


@inlined_kernel
def _replay_fixing(
    selection: SelectionData,
    target: Target,
    verifier: VerifierState,
    item: int,
    buy: bool,
    gap: float,
    cost: float,
    number: int,
) -> tuple[float, int]:
    """Buy or drop a forecast, and hand back the other choice unless it is ruled out. Returns the cost and number."""
    node, bundle = verifier.counts[HEIGHT] - 1, selection.bundle_of[item]
    states, term = verifier.states[node], verifier.terms[item]
    price = selection.prices[item] + (selection.prices[bundle] if bundle >= 0 and states[bundle] != IN else 0.0)
    if buy:
        free = price == 0 and selection.least[item] == 0 and selection.most_bought >= len(selection.least)
        holds, cost, number = free or -term > gap, cost + price, number + 1
    else:
        holds = term > gap or number >= selection.most_bought
        holds = holds or price > _most_cost(target, verifier.known[node, LOW]) - cost * (1 + 4 * _ULP)
    if not holds:
        _hand_back(selection, verifier, states, item, OUT if buy else IN)
    _set(selection, states, item, IN if buy else OUT)
    return cost, number


@inlined_kernel
def _replay_branch(selection: SelectionData, verifier: VerifierState, item: int, bought_on_top: bool) -> None:
    node = verifier.counts[HEIGHT] - 1
    for other in range(verifier.states.shape[1]):
        verifier.states[node + 1, other] = verifier.states[node, other]
    for other in range(verifier.known.shape[1]):
        verifier.known[node + 1, other] = verifier.known[node, other]
    bought, dropped = (node + 1, node) if bought_on_top else (node, node + 1)
    _set(selection, verifier.states[bought], item, IN)
    _set(selection, verifier.states[dropped], item, OUT)
    verifier.counts[HEIGHT] = node + 2


@kernel
def replay(data: VerifierData, selection: SelectionData, target: Target, verifier: VerifierState, log: Floats) -> None:
    """It stops at an entry that makes no sense, which leaves its nodes on the stack."""
    place, forecasts = 0, len(selection.least)
    cost, number, gap, fresh = 0.0, 0, math.inf, True
    while place + 1 < len(log) and verifier.counts[HEIGHT]:
        node, code, item = verifier.counts[HEIGHT] - 1, int(log[place]), int(log[place + 1])
        states, known = verifier.states[node], verifier.known[node]
        if fresh:
            cost, number, _ = _totals(selection, states)
            gap, fresh = math.inf, False
        if code == BOUND:
            if item < 0 or place + 5 + 2 * item > len(log):
                return
            entry, place = log[place : place + 5 + 2 * item], place + 5 + 2 * item
            bound = _bound(data, selection, states, entry, verifier.terms)
            gap = _record_cut(selection, target, known, entry, bound, cost, number)
            continue
        place += 2
        if code == CLOSE:
            if not (gap < 0 or rules_out(selection, target, states, known)):
                _hand_back(selection, verifier, states, -1, OUT)
            verifier.counts[HEIGHT], fresh = node, True
        elif not (0 <= item < (forecasts if code in (DROP, BUY) else len(states)) and states[item] == OPEN):
            return
        elif code in (DROP, BUY):
            cost, number = _replay_fixing(selection, target, verifier, item, code == BUY, gap, cost, number)
        else:
            _replay_branch(selection, verifier, item, code == BRANCH_IN)
            fresh = True


@kernel
def replay_each(
    stack: VerifierData,
    selection: SelectionData,
    root: States,
    targets: Floats,
    verifier: VerifierState,
    log: Floats,
    ends: Ints,
    proved: Ints,
) -> None:
    """For a stack: whether each one's log rules out all of its target, which is a row with one corner."""
    for series in range(len(ends)):
        for item in range(len(root)):
            verifier.states[0, item] = root[item]
        known, row = verifier.known[0], targets[series]
        known[LOW], known[HIGH], known[CUT_RATE], known[CUT] = 0.0, math.inf, 0.0, 0.0
        verifier.counts[HEIGHT], verifier.counts[LEFT] = 1, 0
        data = VerifierData(stack.rows[series], stack.diagonal, stack.norms[series], stack.rates[series])
        target = Target(row[:1], row[1:2], row[2], row[3], row[4], row[5])
        replay(data, selection, target, verifier, log[ends[series - 1] if series else 0 : ends[series]])
        proved[series] = verifier.counts[HEIGHT] + verifier.counts[LEFT] == 0
