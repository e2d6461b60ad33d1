"""Depth-first search over what to buy, in short runs. It logs why it leaves each node, and proves nothing itself."""

import math
from typing import NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.kernels.absolute import Tableau, new_tableau
from optcomb.kernels.compiling import inlined_kernel, kernel
from optcomb.kernels.node_bounds import Charges, Errors, States, linear_bound, set_charges, squared_bound
from optcomb.kernels.quadratic import Point, make_feasible, new_point
from optcomb.kernels.search_log import (
    BOUND,
    BRANCH_IN,
    BRANCH_OUT,
    BUY,
    CLOSE,
    DROP,
    IN,
    OPEN,
    OUT,
    SelectionData,
    Target,
)
from optcomb.kernels.targets import cost_cutoff, edge_rate, error_cost, reach

LOW, HIGH, RATE, FEE, SIZE, SOLVED = range(6)
"""A node's figures: its range of sizes, its multipliers of cost and of number, and its weights' size and standing."""
DEPTH, LOGGED, WORK, NODES = range(4)
_CLOSED, _LEAF = -1, -2
_ROUNDS = 8
_SLACK = 0.2


class SelectionTree(NamedTuple):
    """A stack of nodes, the log, and a workspace."""

    states: States
    figures: Floats
    weights: Floats
    counts: Ints
    log: Floats
    members: Floats
    point: Point
    due: Charges
    table: Tableau


def new_tree(forecasts: int, items: int, rows: int, log: int) -> SelectionTree:
    """`rows` is 0 for a squared loss. The log takes `log` numbers, and then one more node."""
    return SelectionTree(
        np.zeros((items + 2, items), dtype=np.int8),
        np.zeros((items + 2, 6)),
        np.zeros((items + 2, forecasts)),
        np.zeros(4, dtype=np.int64),
        np.empty(log + 2 * log_of_node(forecasts, items, rows)),
        np.zeros(items),
        new_point(forecasts),
        Charges(*np.zeros((4, forecasts))),
        new_tableau(forecasts, rows),
    )


@kernel
def log_of_node(forecasts: int, items: int, rows: int) -> int:
    return _ROUNDS * (5 + 2 * max(forecasts, rows)) + 2 * items + 4


@kernel
def _write(tree: SelectionTree, first: float, second: float) -> None:
    place = tree.counts[LOGGED]
    tree.log[place], tree.log[place + 1], tree.counts[LOGGED] = first, second, place + 2


@kernel
def _write_bound(tree: SelectionTree, count: int, rate: float, fee: float, level: float) -> None:
    start, point = tree.counts[LOGGED], tree.point
    tree.log[start], tree.log[start + 2], tree.log[start + 3], tree.log[start + 4] = BOUND, rate, fee, level
    tree.counts[LOGGED] += 5
    for t in range(len(tree.table.dual)):
        _write(tree, float(t), tree.table.dual[t])
    for place in range(0 if len(tree.table.dual) else count):
        if point.weights[point.columns[place]] > 0:
            _write(tree, float(point.columns[place]), point.weights[point.columns[place]])
    tree.log[start + 1] = (tree.counts[LOGGED] - start - 5) // 2


@kernel
def _decide(selection: SelectionData, states: States, item: int, buy: bool) -> None:
    states[item] = IN if buy else OUT
    if item < len(selection.least):
        if buy and selection.bundle_of[item] >= 0:
            states[selection.bundle_of[item]] = IN
    elif not buy:
        for i in range(len(selection.least)):
            if selection.bundle_of[i] == item:
                states[i] = OUT


@kernel
def spending(selection: SelectionData, states: States) -> tuple[float, int]:
    cost, bought = selection.fixed_cost, 0
    for item in range(len(states)):
        if states[item] == IN:
            cost += selection.prices[item]
            bought += item < len(selection.least)
    return cost, bought


@kernel
def _prepare(
    selection: SelectionData, tree: SelectionTree, states: States, budget_slack: float, places: int
) -> tuple[int, int, bool]:
    """Drop what costs too much, take what is free, and list the rest.

    Returns how many are listed (0 if they cannot sum to one) and open, and whether the weights still stand.
    """
    point, forecasts = tree.point, len(selection.least)
    count, undecided, stands, least, most = 0, 0, True, 0.0, 0.0
    for item in range(forecasts, len(states)):
        tree.members[item] = 0.0
    for i in range(forecasts):
        bundle = selection.bundle_of[i]
        unpaid = bundle >= 0 and states[bundle] != IN
        if states[i] == OPEN:
            price = selection.prices[i] + (selection.prices[bundle] if unpaid else 0.0)
            if price > budget_slack or places == 0:
                _write(tree, float(DROP), float(i))
                states[i] = OUT
            elif price == 0 and selection.least[i] == 0 and selection.most_bought >= forecasts:
                _write(tree, float(BUY), float(i))
                _decide(selection, states, i, True)
            else:
                undecided += 1
                tree.members[bundle if unpaid else i] += 1
        low = selection.least[i] if states[i] == IN else 0.0
        if states[i] == OUT:
            stands, point.weights[i] = stands and point.weights[i] == 0, 0.0
        else:
            point.columns[count], point.low[i], point.high[i] = i, low, selection.most[i]
            stands = stands and point.weights[i] >= low
            count, least, most = count + 1, least + low, most + selection.most[i]
            least += 2.0 * (low > selection.most[i])
    for place in range(count):
        i = point.columns[place]
        bundle = selection.bundle_of[i]
        unpaid = bundle >= 0 and states[bundle] != IN
        tree.due.prices[i] = selection.prices[i] + (selection.prices[bundle] / tree.members[bundle] if unpaid else 0.0)
    return count if least <= 1 + 2e-12 and most >= 1 - 2e-12 else 0, undecided, stands


@kernel
def _adjust(
    errors: Errors, tree: SelectionTree, node: int, count: int, base: float, budget_slack: float, places: int
) -> bool:
    """Move the multipliers toward spending just the slack and the places. True if that is worth another bound."""
    point, due, figures = tree.point, tree.due, tree.figures[node]
    spent, taken, separable = 0.0, 0.0, 0.0
    for place in range(count):
        i = point.columns[place]
        x = point.weights[i]
        if tree.states[node, i] == OPEN and x > 0:
            share = x / due.knees[i] if x < due.knees[i] else 1.0
            spent, taken = spent + share * due.prices[i], taken + share
            separable += max(errors.diagonal[i], 0.0) * x * x
    if taken == 0:
        return False
    rate, fee, price = figures[RATE], figures[FEE], spent / taken
    charge = rate * price + fee
    # A share falls as the root of its charge.
    by_cost, by_number = (spent / budget_slack) ** 2 if budget_slack > 0 else 0.0, (taken / places) ** 2
    start = charge if charge > 0 else separable / taken
    if price > 0 and (by_cost > 1 or rate > base):
        figures[RATE] = max(rate + (start * min(max(by_cost, 0.4), 4.0) - charge) / price, base)
    if by_number > max(1.0, by_cost) or fee > 0:
        figures[FEE] = max(fee + start * min(max(by_number, 0.4), 4.0) - charge, 0.0)
    return bool(abs(figures[RATE] - rate) * price + abs(figures[FEE] - fee) > 0.15 * charge)


@kernel
def _fix(selection: SelectionData, tree: SelectionTree, states: States, count: int, gap: float) -> bool:
    """Decide each forecast whose other choice would add more than the gap. True if the weights no longer stand."""
    changed = False
    for place in range(count):
        i = tree.point.columns[place]
        term, x = tree.due.terms[i], tree.point.weights[i]
        if states[i] == OPEN and abs(term) > gap:
            _write(tree, float(DROP if term > 0 else BUY), float(i))
            _decide(selection, states, int(i), term < 0)
            changed = changed or term < 0 or x > 0
    return changed


@kernel
def _choose(selection: SelectionData, tree: SelectionTree, states: States, count: int, separable: bool) -> int:
    chosen, best = -1, -math.inf
    for place in range(count):
        i = tree.point.columns[place]
        if states[i] == OPEN:
            x, knee = tree.point.weights[i], tree.due.knees[i]
            score = x / knee if separable and knee > 0 else x * (tree.due.prices[i] + 1e-300)
            if score > best:
                chosen, best = i, score
    bundle = selection.bundle_of[chosen]
    return int(bundle) if bundle >= 0 and states[bundle] == OPEN and best > 0 else chosen


@inlined_kernel
def _multipliers(target: Target, figures: Floats, cost: float) -> tuple[float, float, float]:
    """The rate along the target's edge, that rate plus what a budget adds, and the fee. The node keeps the second."""
    base = edge_rate(target, cost, figures[LOW], figures[HIGH], figures[SIZE])
    figures[RATE] = base + max(figures[RATE], 0.0)
    return base, figures[RATE], figures[FEE]


@inlined_kernel
def _solve_node(
    errors: Errors,
    selection: SelectionData,
    tree: SelectionTree,
    states: States,
    count: int,
    separable: bool,
    enough: float,
    slack: float,
) -> tuple[float, float, float]:
    """The bound on size plus charges, the multiplier of the weights' sum, and their size. The work is counted."""
    if len(errors.zeros):
        bound, level, size, work = linear_bound(errors, selection, states, tree.point, count, tree.due, tree.table)
    else:
        bound, level, size, work = squared_bound(
            errors, selection, states, tree.point, count, tree.due, separable, enough, slack
        )
    tree.counts[WORK] += int(work)
    return bound, level, size


@kernel
def _examine(
    errors: Errors, selection: SelectionData, target: Target, tree: SelectionTree, node: int, separable: bool
) -> int:
    """The item to branch on, or _CLOSED, or _LEAF for a single selection that may be of interest."""
    states, figures, point = tree.states[node], tree.figures[node], tree.point
    rounds, adjusted = 0, 0
    while True:
        cost, bought = spending(selection, states)
        most_cost, places = cost_cutoff(target, figures[LOW]), selection.most_bought - bought
        if cost > most_cost or places < 0 or figures[LOW] > figures[HIGH]:
            return _CLOSED
        count, undecided, stands = _prepare(selection, tree, states, most_cost - cost, places)
        tree.counts[WORK] += 10 * len(states) + 100
        if count == 0:
            return _CLOSED
        if not stands or (undecided == 0 and figures[SOLVED] < 2):
            figures[SOLVED] = 0
        if figures[SOLVED] > 0 or rounds == _ROUNDS:
            return _choose(selection, tree, states, count, separable) if undecided else _LEAF
        cost, bought = spending(selection, states)
        perspective = separable and undecided > 0
        base, rate, fee = _multipliers(target, figures, cost) if perspective else (0.0, 0.0, 0.0)
        most = reach(target, rate, cost, figures[LOW], figures[HIGH])
        paid = rate * cost - fee * (selection.most_bought - bought)
        paid -= 1e-13 * (rate * abs(most_cost) + fee * selection.most_bought)
        set_charges(errors, states, point, count, tree.due, rate, fee)
        make_feasible(point, count)
        slack = _SLACK if perspective else 0.0
        bound, level, size = _solve_node(errors, selection, tree, states, count, separable, most - paid, slack)
        _write_bound(tree, count, rate, fee, level)
        bound, rounds = bound + paid, rounds + 1
        if bound > most:
            return _CLOSED
        figures[LOW], figures[SIZE] = max(figures[LOW], bound - rate * most_cost), size
        figures[SOLVED] = 1 if undecided else 2
        if perspective:
            if _adjust(errors, tree, node, count, base, most_cost - cost, max(places, 1)) and adjusted < 3:
                figures[SOLVED], adjusted = 0, adjusted + 1
            figures[RATE] -= base  # A child inherits only what a budget adds.
        if _fix(selection, tree, states, count, (most - bound) * (1 + 1e-9)) and separable:
            figures[SOLVED] = 0


@kernel
def advance(
    errors: Errors, selection: SelectionData, target: Target, tree: SelectionTree, separable: bool, work: int
) -> bool:
    """Until the stack is empty, the log full or `work` done. True if it stopped at a selection of interest.

    That selection then lies just above the top of the stack.
    """
    counts, x = tree.counts, tree.point.weights
    work += counts[WORK]
    log_limit = len(tree.log) - log_of_node(len(x), len(selection.prices), len(errors.zeros))
    while counts[DEPTH] and counts[WORK] < work and counts[LOGGED] < log_limit:
        node = counts[DEPTH] - 1
        counts[NODES] += 1
        for i in range(len(x)):
            x[i] = tree.weights[node, i]
        item = _examine(errors, selection, target, tree, node, separable)
        if item < 0:
            _write(tree, float(CLOSE), 0.0)
            counts[DEPTH] -= 1
            if item == _LEAF:
                return True
            continue
        if separable:
            tree.figures[node, SOLVED] = 0
        for i in range(len(x)):
            tree.weights[node, i] = tree.weights[node + 1, i] = x[i]
        for i in range(len(selection.prices)):
            tree.states[node + 1, i] = tree.states[node, i]
        for i in range(tree.figures.shape[1]):
            tree.figures[node + 1, i] = tree.figures[node, i]
        buy = item >= len(x) or x[item] > 0
        _write(tree, float(BRANCH_IN if buy else BRANCH_OUT), float(item))
        _decide(selection, tree.states[node + 1], item, buy)
        _decide(selection, tree.states[node], item, not buy)
        counts[DEPTH] += 1
    return False


@inlined_kernel
def _start_at_root(tree: SelectionTree, root: States, sizes: Floats) -> None:
    """With all the weight on the best forecast that is allowed."""
    best = 0
    for i in range(len(root)):
        tree.states[0, i] = root[i]
    for i in range(len(sizes)):
        tree.weights[0, i] = 0.0
        if root[best] == OUT or (root[i] != OUT and sizes[i] < sizes[best]):
            best = i
    for i in range(tree.figures.shape[1]):
        tree.figures[0, i] = 0.0
    tree.figures[0, HIGH], tree.weights[0, best], tree.counts[DEPTH] = math.inf, 1.0, 1


@kernel
def search_each(
    stack: Errors,
    selection: SelectionData,
    root: States,
    targets: Floats,
    tree: SelectionTree,
    work: int,
    weights: Floats,
    ends: Ints,
) -> int:
    """The least total for each of a stack, with d = 0, until the log or the work runs out. Returns how many are done.

    A row of `targets` is a Target with one corner. `ends` takes where each one's log ends.
    """
    counts, x = tree.counts, tree.point.weights
    counts[LOGGED] = counts[WORK] = 0
    for series in range(len(targets)):
        errors = Errors(stack.matrix[series], stack.diagonal, stack.sizes[series], stack.rates[series], stack.zeros)
        row, total = targets[series], targets[series, 2]
        _start_at_root(tree, root, errors.sizes)
        while True:
            target = Target(row[:1], row[1:2], total, row[3], row[4], row[5])
            if not advance(errors, selection, target, tree, False, work - counts[WORK]):
                break
            size = max(tree.figures[counts[DEPTH], SIZE], 0.0)
            value = spending(selection, tree.states[counts[DEPTH]])[0] + error_cost(target, size)
            if value <= total and size <= row[1]:
                total = value * (1 - 1e-13) - 1e-300
                for i in range(len(x)):
                    weights[series, i] = x[i]
        if counts[DEPTH]:
            return series
        ends[series] = counts[LOGGED]
    return len(targets)
