"""Which series should pay which fees, when a limit on the whole stops each from choosing for itself."""

import numpy as np

from optcomb.checking.tolerances import ROUNDING
from optcomb.core import clock
from optcomb.core.arrays import Floats, Ints


def cheapest_within(fees: Floats, errors: Floats, slack: float, bar: float, thrifty: float | None) -> Ints | None:
    """A choice (a row) for each series (a column), exactly: every non-dominated pair of sums is carried along."""
    paid, lost, steps = np.zeros(1), np.zeros(1), []
    for series_fees, series_errors in zip(fees.T, errors.T, strict=True):
        if clock.expired():
            raise clock.OutOfTimeError
        options = _non_dominated(series_fees, series_errors, np.inf)
        paid, lost = (paid + series_fees[options, None]).ravel(), (lost + series_errors[options, None]).ravel()
        if not len(kept := _non_dominated(paid, lost, slack)):
            return None
        steps.append((options, len(paid) // len(options), kept.astype(np.int32)))
        paid, lost = paid[kept], lost[kept]
    values = np.where(lost <= bar, paid + lost, np.inf)
    values = values if thrifty is None else np.where(np.isfinite(values) & (values <= thrifty), paid, np.inf)
    if not np.isfinite(values.min()):
        return None
    place, picks = int(values.argmin()), []
    for options, width, sources in reversed(steps):
        option, place = divmod(int(sources[place]), width)
        picks.append(options[option])
    return np.array(picks[::-1])


def _non_dominated(paid: Floats, lost: Floats, slack: float) -> Ints:
    order = np.argsort(paid, kind="stable")
    order = order[paid[order] <= slack]
    order = order[lost[order] < np.minimum.accumulate(np.append(np.inf, lost[order]))[:-1]]
    # Of two sums that differ only by rounding, the later has the smaller errors.
    return np.asarray(order[np.diff(paid[order], append=np.inf) > ROUNDING / 10 * paid[order]])
