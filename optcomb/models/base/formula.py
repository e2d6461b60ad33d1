"""The base of the methods whose weights have a closed form."""

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.progress import Progress
from optcomb.models.base.combination import Combination
from optcomb.results.fits import Fit, Weights
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample


class Formula(Combination):
    """Weights in closed form."""

    def weigh(self, sample: Sample) -> Weights:
        """For one sample, or for a stack of them."""
        raise NotImplementedError

    @property
    def stacked(self) -> bool:
        return True

    def weigh_stack(self, stack: Sample) -> Weights:
        return self.weigh(stack)

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        return self.weigh(sample).as_fit(sample.names)


def shares(scores: Floats) -> Floats:
    return np.asarray(scores / scores.sum(axis=-1, keepdims=True))


def inverse_shares(losses: Floats) -> Floats:
    """w ∝ 1/loss. Forecasts with no loss share all the weight."""
    least = losses.min(axis=-1, keepdims=True)
    return shares(np.where(least <= 0, losses == least, least / np.where(losses > 0, losses, 1.0)))
