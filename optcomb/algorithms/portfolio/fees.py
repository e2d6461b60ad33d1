"""Which series should pay which fees, when a limit on the whole stops each from choosing for itself.

It is a multiple-choice knapsack. The arrays have a row for each option and a column for each series, and a pick is the
option of one series. An option that a series cannot take has an infinite cost.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from optcomb.checking.tolerances import ROUNDING
from optcomb.core import clock
from optcomb.core.arrays import Floats, Ints

_MOST_STATES = 5_000_000
"""About a second's work. Past that, the rounded answer stands, with its gap."""


class Picks(NamedTuple):
    picks: Ints
    gap: float = 0.0
    """No other picks within the limits cost less by more than this."""


class Limit(NamedTuple):
    uses: Floats
    capacity: float


def total(values: Floats, picks: Ints) -> float:
    return float(values[picks, np.arange(len(picks))].sum())


def cheapest_within(costs: Floats, limits: Sequence[Limit]) -> Picks | None:
    """None if no picks keep to the limits, of which the first is on the fees and the second on the errors.

    One limit nearly always settles it, and the others then hold.
    """
    for limit in limits:
        if (found := knapsack(costs, limit)) is None:
            return None
        if all(total(other.uses, found.picks) <= other.capacity for other in limits):
            return found
    return _within_several(costs, limits)


def knapsack(costs: Floats, limit: Limit, exact: bool = True) -> Picks | None:
    """A rate on the limit's use gives a bound, and picks that are within one series of it."""
    uses, capacity = np.where(np.isfinite(costs), limit.uses, np.inf), limit.capacity
    if total(uses, free := costs.argmin(axis=0)) <= capacity:
        return Picks(free)
    lightest = np.where(uses == uses.min(axis=0), costs, np.inf).argmin(axis=0)
    if total(uses, lightest) > capacity:
        return None
    rate = (total(costs, lightest) - total(costs, free)) / (total(uses, free) - total(uses, lightest)) or 1e-300
    low, high, over, within = 0.0, np.inf, free, lightest
    for _ in range(64):
        picks = (costs + rate * uses).argmin(axis=0)
        if total(uses, picks) <= capacity:
            high, within = rate, picks
        else:
            low, over = rate, picks
        if (over != within).sum() <= 1 or high - low <= 1e-9 * low:
            break
        rate = 2 * rate if high == np.inf else (low + high) / 2
    picks = _filled(costs, uses, capacity, within, over)
    rate = max((total(costs, within) - total(costs, over)) / (total(uses, over) - total(uses, within)), 1e-300)
    rated = costs + rate * uses
    gap = max(total(costs, picks) - (float(rated.min(axis=0).sum()) - rate * capacity), 0.0)
    if not exact or (better := _exactly(costs, uses, capacity, rated - rated.min(axis=0), gap)) is None:
        return Picks(picks, gap)
    return Picks(better if total(costs, better) < total(costs, picks) and total(uses, better) <= capacity else picks)


def _filled(costs: Floats, uses: Floats, capacity: float, within: Ints, over: Ints) -> Ints:
    """Spend what is left: on the series that the rate only just held back, and then on the best change that fits."""
    every = np.arange(len(within))
    extra = np.cumsum(uses[over, every] - uses[within, every])
    picks = np.where(np.maximum.accumulate(extra) < (capacity - total(uses, within)) * (1 - 1e-9), over, within)
    for _ in range(50):
        fits = uses - uses[picks, every] <= capacity - total(uses, picks)
        gains = np.where(fits, costs[picks, every] - costs, 0.0)
        if gains.max() <= 0:
            break
        option, series = np.unravel_index(gains.argmax(), gains.shape)
        picks[series] = option
    return picks


def _exactly(costs: Floats, uses: Floats, capacity: float, regrets: Floats, gap: float) -> Ints | None:
    """Dynamic programming over the few series whose second choice is within the gap. None if that is too much work."""
    gap = gap * (1 + 1e-9) + ROUNDING * float(np.abs(costs.min(axis=0)).sum())
    is_open, picks = regrets <= gap, regrets.argmin(axis=0)
    core = np.flatnonzero(is_open.sum(axis=0) > 1)
    core = core[np.argsort(-np.sort(regrets[:, core], axis=0)[1], kind="stable")] if len(core) else core
    least = np.where(is_open, uses, np.inf).min(axis=0)
    spare = capacity - least.sum()
    (used, cost, regret), steps, states = np.zeros((3, 1)), [], 0
    for series in core.tolist():
        options, width = np.flatnonzero(is_open[:, series]), len(used)
        used = (used + (uses[options, series] - least[series])[:, None]).ravel()
        cost, regret = (cost + costs[options, series, None]).ravel(), (regret + regrets[options, series, None]).ravel()
        if (states := states + len(used)) > _MOST_STATES or clock.expired():
            return None
        kept = _non_dominated(used, np.where(regret <= gap, cost, np.inf), spare)
        if not len(kept):
            return None
        steps.append((options, width, kept))
        used, cost, regret = used[kept], cost[kept], regret[kept]
    picks[core] = _traced_back(steps, int(cost.argmin()))
    return np.asarray(picks)


def _within_several(costs: Floats, limits: Sequence[Limit]) -> Picks | None:
    """Every non-dominated pair of the sums of fees and errors is carried along, which is slow for many series."""
    every = [limit.uses for limit in limits] + [costs]
    sums, steps = np.zeros((len(every), 1)), []
    for series in range(costs.shape[1]):
        if clock.expired():
            raise clock.OutOfTimeError
        options, width = np.flatnonzero(np.isfinite(costs[:, series])), sums.shape[1]
        added = np.array([values[options, series] for values in every])
        sums = (sums[:, None] + added[..., None]).reshape(len(every), -1)
        if not len(kept := _non_dominated(sums[0], sums[1], limits[0].capacity)):
            return None
        steps.append((options, width, kept))
        sums = sums[:, kept]
    allowed = np.all([used <= limit.capacity for used, limit in zip(sums, limits, strict=False)], axis=0)
    return Picks(_traced_back(steps, int(np.where(allowed, sums[-1], np.inf).argmin()))) if allowed.any() else None


def _traced_back(steps: list[tuple[Ints, int, Ints]], state: int) -> Ints:
    picks = []
    for options, width, sources in reversed(steps):
        option, state = divmod(int(sources[state]), width)
        picks.append(options[option])
    return np.array(picks[::-1], dtype=np.int64)


def _non_dominated(paid: Floats, lost: Floats, slack: float) -> Ints:
    order = np.argsort(paid, kind="stable")
    order = order[paid[order] <= slack]
    order = order[lost[order] < np.minimum.accumulate(np.append(np.inf, lost[order]))[:-1]]
    # Of two sums that differ only by rounding, the later has the smaller errors.
    return np.asarray(order[np.diff(paid[order], append=np.inf) > ROUNDING / 10 * paid[order]])
