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
from optcomb.kernels.compiling import kernel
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
FLOOR, TOP, CUT_RATE, CUT = range(4)
"""A node's selections of interest have sizes from FLOOR to TOP, and size + CUT_RATE·cost ≥ CUT."""
HEIGHT, LEFT = range(2)
_ULP = 1.2e-16


class VerifierData(NamedTuple):
    rows: Floats
    """S, or for a linear loss the errors E."""
    own: Floats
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


def squared_facts(factor: Floats, own: Floats) -> VerifierData:
    """Of one factor or, with d = 0, a stack of them."""
    squares = np.swapaxes(factor, -1, -2) @ factor
    norms = np.sqrt(np.einsum("...ii->...i", squares) + np.abs(own))
    return VerifierData(squares, own, norms, np.zeros((*factor.shape[:-2], 2, 0)))


def linear_facts(errors: Floats, rates: Floats) -> VerifierData:
    norms = np.einsum("...t,...tm->...m", rates.max(axis=-2), np.abs(errors))
    return VerifierData(
        np.array(errors, order="C"), np.zeros(errors.shape[-1]), np.array(norms, order="C"), rates.copy("C")
    )


def stays_convex(squares: Floats, own: Floats) -> bool:
    """Whether that much may be set apart."""
    sizes = np.sqrt(np.diag(squares) + SUM_PENALTY)
    rest = (squares + SUM_PENALTY - np.diag(own)) / np.outer(sizes, sizes)
    return bool(np.isfinite(rest).all() and np.linalg.eigvalsh(rest)[0] > 4 * _ULP * len(own) ** 2)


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
def _most_of(target: Target, rate: float, cost: float, floor: float, top: float) -> float:
    """The most of size + rate·cost within the target. It lies at an end, a bend, or where the edge has that slope."""
    most, corner, top = -math.inf, _corners_below(target, floor), min(top, _size_at(target, cost))
    while floor <= top and corner < len(target.costs) and target.costs[corner] >= cost:
        cap, end = target.costs[corner], min(top, target.sizes[corner])
        most = max(most, end + rate * min(cap, _money_left(target, end)))
        if target.total < math.inf:
            touch = (1 - rate * target.linear) / (2 * rate * target.square) if rate * target.square > 0 else floor
            for size in (min(max(_size_at(target, cap), floor), end), min(max(touch, floor), end)):
                most = max(most, size + rate * min(cap, _money_left(target, size)))
        corner = corner + 1 if end < top else len(target.costs)
    return most


@kernel
def _totals(market: SelectionData, states: States) -> tuple[float, int, bool]:
    """The cost so far, the number bought, and whether any weights can sum to one."""
    cost, number, lowest, highest, crossed = market.fixed_cost, 0, 0.0, 0.0, False
    for item in range(len(states)):
        cost += market.prices[item] * (states[item] == IN)
    for i in range(len(market.least)):
        number += states[i] == IN
        lowest += market.least[i] * (states[i] == IN)
        highest += market.most[i] * (states[i] != OUT)
        crossed |= (states[i] == IN) & (market.least[i] > market.most[i])
    return cost, number, not crossed and lowest <= 1 + 1.5e-12 and highest >= 1 - 1.5e-12


@kernel
def _set(market: SelectionData, states: States, item: int, state: int) -> None:
    states[item] = state
    if item < len(market.least):
        if state == IN and market.bundle_of[item] >= 0:
            states[market.bundle_of[item]] = IN
    elif state == OUT:
        for i in range(len(market.least)):
            states[i] = OUT if market.bundle_of[i] == item else states[i]


@kernel
def _bound(facts: VerifierData, market: SelectionData, states: States, entry: Floats, terms: Floats) -> float:
    """On size + rate·(cost not yet spent) + fee·(number not yet bought). `terms` takes each open forecast's part."""
    rate, fee, level, forecasts = entry[2], entry[3], entry[4], len(market.least)
    squared, total, spread, base = facts.rates.shape[1] == 0, 0.0, 0.0, 0.0
    for item in range(len(terms)):
        terms[item] = 0.0
    for place in range(5, len(entry), 2):
        index, value = int(entry[place]), entry[place + 1]
        if not 0 <= index < len(facts.rows):
            return -math.inf
        if squared:
            total, spread, value = total + value, spread + abs(value) * facts.norms[index], 2 * value
            terms[index] -= value * facts.own[index]
        else:
            value = min(max(value, -facts.rates[1, index]), facts.rates[0, index])
        row = facts.rows[index]
        for i in range(forecasts):
            terms[i] += value * row[i]
    blur = 4 * _ULP * (facts.rates.shape[1] + forecasts + 8)
    if squared:
        for place in range(5, len(entry), 2):
            base -= entry[place + 1] * terms[int(entry[place])] / 2
        base -= SUM_PENALTY * (total - 1) ** 2 + blur * spread * spread
    base += level - (0.0 if squared else blur * abs(level))
    blur *= spread if squared else 1.0
    for i in range(forecasts):
        if states[i] == OPEN and market.bundle_of[i] >= 0:
            terms[market.bundle_of[i]] += 1
    for i in range(forecasts):
        if states[i] == OUT:
            continue
        slope, bend, bundle = terms[i] - level - blur * facts.norms[i], facts.own[i], market.bundle_of[i]
        low, high = market.least[i], market.most[i]
        term = min(low * (slope + bend * low), high * (slope + bend * high))
        if 2 * bend * low < -slope < 2 * bend * high:
            term = -slope * slope / (4 * bend)
        if states[i] == OPEN:
            shared = market.prices[bundle] / terms[bundle] if bundle >= 0 and states[bundle] != IN else 0.0
            terms[i] = term + rate * (market.prices[i] + shared) + fee
            term = min(terms[i], 0.0)
        base += term
    return base if rate >= 0 and fee >= 0 and math.isfinite(base) else -math.inf


@kernel
def rules_out(market: SelectionData, target: Target, states: States, known: Floats) -> bool:
    """Whether what is known of a node leaves nothing of interest in it."""
    cost, number, possible = _totals(market, states)
    if not possible or number > market.most_bought or cost > _most_cost(target, known[FLOOR]):
        return True
    return bool(known[CUT] > _most_of(target, known[CUT_RATE], cost, known[FLOOR], known[TOP]))


@kernel
def _hand_back(market: SelectionData, ledger: VerifierState, states: States, item: int, state: int) -> None:
    place = min(ledger.counts[LEFT], len(ledger.left) - 1)
    for other in range(len(states)):
        ledger.left[place, other] = states[other]
    if item >= 0:
        _set(market, ledger.left[place], item, state)
    ledger.counts[LEFT] += 1


@kernel
def replay(facts: VerifierData, market: SelectionData, target: Target, ledger: VerifierState, log: Floats) -> None:
    """It stops at an entry that makes no sense, which leaves its nodes on the stack."""
    place, forecasts, terms = 0, len(market.least), ledger.terms
    cost, number, gap, cut, fresh = 0.0, 0, math.inf, -math.inf, True
    while place + 1 < len(log) and ledger.counts[HEIGHT]:
        node, code, item = ledger.counts[HEIGHT] - 1, int(log[place]), int(log[place + 1])
        states, known = ledger.states[node], ledger.known[node]
        if fresh:
            cost, number, _ = _totals(market, states)
            gap, cut, fresh = math.inf, -math.inf, False
        if code == BOUND:
            if item < 0 or place + 5 + 2 * item > len(log):
                return
            entry, place = log[place : place + 5 + 2 * item], place + 5 + 2 * item
            rate, fee, most = entry[2], entry[3], _most_cost(target, known[FLOOR])
            cut = _bound(facts, market, states, entry, terms) + rate * cost - fee * (market.most_bought - number)
            cut -= 2e-14 * (rate * max(most, cost) + fee * market.most_bought)
            gap = math.inf
            if cut > -math.inf:
                gap = _most_of(target, rate, cost, known[FLOOR], known[TOP]) - cut
                known[FLOOR] = max(known[FLOOR], cut - rate * max(most, cost))
                known[CUT_RATE], known[CUT] = rate, cut
            continue
        place += 2
        if code == CLOSE:
            if not (gap < 0 or rules_out(market, target, states, known)):
                _hand_back(market, ledger, states, -1, OUT)
            ledger.counts[HEIGHT], fresh = node, True
        elif not (0 <= item < (forecasts if code in (DROP, BUY) else len(states)) and states[item] == OPEN):
            return
        elif code in (DROP, BUY):
            bundle = market.bundle_of[item]
            price = market.prices[item] + (market.prices[bundle] if bundle >= 0 and states[bundle] != IN else 0.0)
            if code == DROP:
                holds = terms[item] > gap or number >= market.most_bought
                holds = holds or price > _most_cost(target, known[FLOOR]) - cost * (1 + 4 * _ULP)
            else:
                holds = price == 0 and market.least[item] == 0 and market.most_bought >= forecasts
                holds, cost, number = holds or -terms[item] > gap, cost + price, number + 1
            if not holds:
                _hand_back(market, ledger, states, item, IN if code == DROP else OUT)
            _set(market, states, item, OUT if code == DROP else IN)
        else:
            for other in range(len(states)):
                ledger.states[node + 1, other] = states[other]
            for other in range(len(known)):
                ledger.known[node + 1, other] = known[other]
            bought, spurned = (node + 1, node) if code == BRANCH_IN else (node, node + 1)
            _set(market, ledger.states[bought], item, IN)
            _set(market, ledger.states[spurned], item, OUT)
            ledger.counts[HEIGHT], fresh = node + 2, True


@kernel
def replay_each(
    stack: VerifierData,
    market: SelectionData,
    root: States,
    targets: Floats,
    ledger: VerifierState,
    log: Floats,
    ends: Ints,
    proved: Ints,
) -> None:
    """For a stack: whether each one's log rules out all of its target, which is a row with one corner."""
    for series in range(len(ends)):
        for item in range(len(root)):
            ledger.states[0, item] = root[item]
        known, row = ledger.known[0], targets[series]
        known[FLOOR], known[TOP], known[CUT_RATE], known[CUT] = 0.0, math.inf, 0.0, 0.0
        ledger.counts[HEIGHT], ledger.counts[LEFT] = 1, 0
        facts = VerifierData(stack.rows[series], stack.own, stack.norms[series], stack.rates[series])
        target = Target(row[:1], row[1:2], row[2], row[3], row[4], row[5])
        replay(facts, market, target, ledger, log[ends[series - 1] if series else 0 : ends[series]])
        proved[series] = ledger.counts[HEIGHT] + ledger.counts[LEFT] == 0
