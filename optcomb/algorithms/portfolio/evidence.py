"""How much the difference between two purchases varies from origin to origin, and so how sure a replay is of it."""

import math
from typing import NamedTuple

from scipy.special import stdtrit

from optcomb.core.arrays import Floats

LEAST_ORIGINS = 3
"""Fewer say nothing of how much a difference varies."""
_MOST_PERSISTENCE = 0.7


class Spread(NamedTuple):
    variance: float
    """Of one origin's difference."""
    persistence: float
    """Its correlation with the next one's."""
    origins: int

    @classmethod
    def of(cls, deviations: Floats) -> "Spread":
        """From each origin's deviation from the mean. A few of them understate both figures, so both are corrected."""
        count, squares = len(deviations), float(deviations @ deviations)
        lagged = float(deviations[1:] @ deviations[:-1]) / (squares or 1.0)
        persistence = min(max(lagged + (1 + 3 * lagged) / count, 0.0), _MOST_PERSISTENCE)
        return cls(squares / count / (1 - _variance_of_mean(persistence, count)), persistence, count)

    def margin(self, probability: float, ahead: float = math.inf) -> float:
        """The mean over so many origins `ahead` exceeds the past mean by less than this, with that probability."""
        both = _variance_of_mean(self.persistence, self.origins) + _variance_of_mean(self.persistence, ahead)
        return float(stdtrit(self.origins - 1, probability)) * math.sqrt(self.variance * both)


def _variance_of_mean(persistence: float, count: float) -> float:
    """Of so many values of variance 1, each correlated with the one before it."""
    if count <= 1:
        return 1 / count
    left = 1 - persistence
    return ((1 + persistence) / left - 2 * persistence * (1 - math.pow(persistence, count)) / (count * left**2)) / count
