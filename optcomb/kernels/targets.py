"""The shape of what a search still looks for, in the plane of cost and size."""

import math

from optcomb.kernels.compiling import kernel
from optcomb.kernels.search_log import Target


@kernel
def error_cost(target: Target, size: float) -> float:
    return target.root * math.sqrt(size) + (target.linear + target.square * size) * size


@kernel
def size_for(target: Target, money: float) -> float:
    """The largest size whose errors cost no more. −1 if there is none."""
    if money < 0:
        return -1.0
    if money == math.inf or target.root + target.linear + target.square == 0:
        return math.inf
    first, second = (target.root, target.linear) if target.root > 0 else (target.linear, target.square)
    solution = 2 * money / (first + math.sqrt(first * first + 4 * second * money)) if money > 0 else 0.0
    return solution * solution if target.root > 0 else solution


@kernel
def first_corner(target: Target, size: float) -> int:
    low, high = 0, len(target.sizes)
    while low < high:
        middle = (low + high) // 2
        if target.sizes[middle] < size:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def cost_cutoff(target: Target, size: float) -> float:
    """The most cost that is of interest at this size or more."""
    corner = first_corner(target, size)
    if corner == len(target.sizes):
        return -math.inf
    return float(min(target.costs[corner], target.total - error_cost(target, size)))


@kernel
def reach(target: Target, rate: float, cost: float, low: float, high: float) -> float:
    """The most of size + rate·cost that is of interest, from this cost on and for sizes from low to high."""
    top, most = min(high, size_for(target, target.total - cost)), -math.inf
    if top < low:
        return most
    for corner in range(first_corner(target, low), len(target.sizes)):
        cap, end = target.costs[corner], min(target.sizes[corner], top)
        if cap < cost:
            break
        if target.total == math.inf:
            most = max(most, end + rate * cap)
        else:
            level = (1 / rate - target.linear) / (2 * target.square) if rate * target.square > 0 else end
            for turn in (end, size_for(target, target.total - cap), level):
                size = min(max(turn, low), end)
                most = max(most, size + rate * min(cap, target.total - error_cost(target, size)))
        if end == top:
            break
    return most


@kernel
def edge_rate(target: Target, cost: float, low: float, high: float, guess: float) -> float:
    """The size that a unit of cost is worth along the target's edge; 0 at a lone corner. `guess` is a likely size."""
    top, first = min(high, size_for(target, target.total - cost)), first_corner(target, low)
    last = first
    while last + 1 < len(target.sizes) and target.costs[last + 1] >= cost and target.sizes[last] < top:
        last += 1
    top = min(top, target.sizes[last])
    if last > first:
        return float((top - target.sizes[first]) / (target.costs[first] - target.costs[last]))
    start = max(low, size_for(target, target.total - target.costs[first]))
    if start >= top:
        return 0.0
    slope = target.linear + 2 * target.square * min(max(guess, start), top)
    slope += target.root / (math.sqrt(start) + math.sqrt(top))
    return 1 / slope if slope > 0 else 0.0
