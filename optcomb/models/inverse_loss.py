"""Weights by inverse loss."""

import numpy as np

from optcomb.algorithms.expanding.weights import loss_by_row
from optcomb.core.arrays import Ints
from optcomb.models.base.formula import Formula, inverse_shares
from optcomb.results.fits import Weights
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.expanding import factors_at
from optcomb.tables.sample import Sample


class InverseLoss(Formula):
    """w ∝ 1/loss."""

    method: str = "inverse_loss"

    @property
    def sequential(self) -> bool:
        return self.measure.squared

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        if (loss := loss_by_row(self, sample, ends)) is None:
            return super().weigh_growing(sample, periods, ends, settings)
        rows, shape = loss.rows_of(sample.take(slice(ends[-1]))), (ends[-1], 1, -1)
        errors = rows.errors.reshape(ends[-1], -1, len(sample.names)).mT
        roots = np.sqrt(loss(errors, rows.actual.reshape(shape)))
        factors = factors_at(roots, periods, np.zeros_like(ends), ends, self.discount or 1.0)
        return Weights(inverse_shares(np.vstack([(some**2).sum(axis=1) for _, some in factors])))

    def weigh(self, sample: Sample) -> Weights:
        return Weights(inverse_shares(self.measure.of_each(sample)))
