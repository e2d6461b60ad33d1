"""The plain mean."""

from typing import ClassVar

import numpy as np

from optcomb.models.base.formula import Formula
from optcomb.results.fits import Weights
from optcomb.tables.sample import Sample


class Mean(Formula):
    """Equal weights."""

    method: str = "mean"
    weighs_equally: ClassVar[bool] = True
    uses_present: ClassVar[bool] = True

    def weigh(self, sample: Sample) -> Weights:
        return Weights(np.full((*sample.actual.shape[:-1], len(sample.names)), 1 / len(sample.names)))
