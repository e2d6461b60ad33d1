"""What the compiled search and its check both read: the problem, and the codes of the log that one leaves the other.

A selection has an input cost and a size: its scaled mean square, or its scaled linear loss. The items are the
forecasts, then the bundles. A node holds each item's state, and a range of sizes.
"""

from typing import NamedTuple

from optcomb.core.arrays import Floats, Ints

OUT, OPEN, IN = 0, 1, 2

CLOSE, DROP, BUY, BRANCH_IN, BRANCH_OUT, BOUND = 0, 1, 2, 3, 4, 5
"""Each is followed by an item, and applies to the node on top of the stack. A branch names the child that goes on top.

BOUND is followed by a count instead, then by the multipliers of the cost, of the number bought and of the weights'
sum, and then by so many pairs: a forecast and its weight, or for a linear loss a row and its dual value.
"""

SUM_PENALTY = 100.0
"""S + SUM_PENALTY·11' − diag(d) must be positive definite, for the mean squares S and their separable part d."""


class SelectionData(NamedTuple):
    prices: Floats
    """By item."""
    bundle_of: Ints
    """By forecast: its bundle's item, or −1."""
    least: Floats
    most: Floats
    """The weight of a forecast that is bought."""
    most_bought: int
    fixed_cost: float


class Target(NamedTuple):
    """The selections that are still of interest: under one of the corners, and with cost + g(size) ≤ total."""

    costs: Floats
    sizes: Floats
    """The corners, by falling cost and rising size."""
    total: float
    root: float
    linear: float
    square: float
    """g(s) = root·√s + linear·s + square·s². Either root or square is zero."""
