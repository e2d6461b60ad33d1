"""Weights at a run of forecast origins, each from the rows known by then."""

import numpy as np

from optcomb.arrays import Floats, Ints
from optcomb.models.base.combination import Combination
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample, triangle

_STACK_CELLS = 2_000_000


def weights_at_origins(
    spec: Combination, sample: Sample, periods: Ints, starts: Ints, ends: Ints, settings: SolverSettings
) -> tuple[Floats, Floats]:
    """Weights and intercepts from rows start:end for each pair; `periods` dates the rows for the discount."""
    spans, which = np.unique(np.column_stack([ends, starts]), axis=0, return_inverse=True)
    discount = spec.discount or 1.0

    def rows(start: int, end: int) -> Sample:
        return sample.take(slice(start, end)).aged(-periods[start:end].astype(float), discount)

    count = len(sample.names)
    weights, intercepts = np.empty((len(spans), count)), np.empty(len(spans))
    if not spec.sequential:
        for index, (end, start) in enumerate(spans.tolist()):
            weights[index], intercepts[index] = spec.weigh_one(rows(start, end), settings)
        return weights[which], intercepts[which]
    # The triangular factor stands for all earlier rows, so an expanding window only folds in the new ones.
    same_weights = spec.replace(loss="mse" if spec.loss == "mse" else "rmse", over=1.0, under=1.0)
    factor, held, size = np.zeros((count, count)), (0, 0), max(_STACK_CELLS // count**2, 1)
    for first in range(0, len(spans), size):
        factors = []
        for end, start in spans[first : first + size].tolist():
            if start != held[0]:
                factor, held = np.zeros((count, count)), (start, start)
            fading = discount ** (float(periods[end - 1] - periods[max(held[1] - 1, 0)]) / 2)
            new = rows(held[1], end)
            factor, held = triangle(np.vstack([fading * factor, new.weighted(new.errors)])), (start, end)
            factors.append(factor)
        stack = Sample(sample.names, np.array(factors), np.zeros((len(factors), count)))
        weights[first : first + size], intercepts[first : first + size] = same_weights.weigh_many(stack, settings)
    return weights[which], intercepts[which]
