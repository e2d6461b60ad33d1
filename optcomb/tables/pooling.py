"""The arithmetic of partial pooling, and the times at which a replay of history fits its weights again.

    final = (n·own + k·pooled) / (n + k)

n counts the origins that a set of weights was fitted on, and k is the strength of the pooling. Coefficients are the
weights followed by the intercept, along the last axis. They are NaN where there was nothing to fit them on.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask

STRENGTHS = (math.inf, 108.0, 36.0, 12.0, 4.0, 0.0)
"""Those that "auto" tries. The strongest comes first, so that it wins a tie."""
USUAL_STRENGTH = 36.0
"""For as long as no forecast has been scored."""
PORTFOLIO_ROWS = 100_000
"""So many rows settle a few weights. A larger portfolio is represented by evenly spaced series."""
_FIRST_ROWS = 20


def strengths_of(pooling: float | str) -> tuple[float, ...]:
    """Those to choose from, for a value of the option."""
    return STRENGTHS if pooling == "auto" else (math.inf if pooling == "full" else float(pooling),)


def best_choice(losses: Floats) -> Any:
    """Along the first axis: the first that is as good as any, give or take rounding."""
    return (losses <= losses.min(axis=0) + 1e-10 * np.abs(losses.min(axis=0))).argmax(axis=0)


def leaning(own: Floats, origins: Ints, pooled: Floats | None, strength: Any) -> Floats:
    if pooled is None:
        return own
    share = (origins / np.maximum(origins + strength, 1))[..., None]
    return np.asarray(
        np.where(np.isnan(own), pooled, np.where(np.isnan(pooled), own, share * own + (1 - share) * pooled))
    )


class Levels(NamedTuple):
    """For each cell. A horizon leans on its series, and a series on the portfolio."""

    own: Floats
    origins: Ints
    portfolio: Floats | None = None
    """None if there is one series."""
    series: Floats | None = None
    """Fitted on all its horizons. None if the cell is the whole series."""
    series_origins: Ints | None = None

    def pooled(self, strength: Any) -> Floats | None:
        """What the cell leans on."""
        if self.series is None or self.series_origins is None:
            return self.portfolio
        return leaning(self.series, self.series_origins, self.portfolio, strength)

    def final(self, strength: Any) -> Floats:
        return leaning(self.own, self.origins, self.pooled(strength), strength)


def evenly_spaced(series: Ints, most_rows: int = PORTFOLIO_ROWS) -> Mask:
    """By row: whether its series is among those that stand for the portfolio."""
    if len(series) <= most_rows:
        return np.ones(len(series), dtype=bool)
    numbers = np.unique(series, return_inverse=True)[1]
    return np.asarray(numbers % min(math.ceil(len(series) / most_rows), max((numbers.max() + 1) // 2, 1)) == 0)


def refit_times(stamps: Ints, latest: Ints, separate_fits: int = 1) -> Ints:
    """From each row's target time, and the latest time that was known at its origin.

    The replay starts once each of the `separate_fits` has some rows to learn from. At first it fits at every origin,
    and later whenever the history has grown by a quarter.
    """
    ordered = np.sort(stamps)
    known = np.unique(np.searchsorted(ordered, latest, side="right"))
    known = known[known > 0]
    counts, count = [int(np.searchsorted(known, min(_FIRST_ROWS * separate_fits, len(stamps) / 3))) + 1], 1
    while count <= len(known):
        counts += [count] * (count > counts[0])
        count += 1 if count < 4 else max(count // 4, 2)
    return np.asarray(ordered[known[[count - 1 for count in counts if count <= len(known)]] - 1])
