"""Weights by inverse squared error (Bates and Granger 1969)."""

from optcomb.models.base.formula import Formula, inverse_shares
from optcomb.results.fits import Weights
from optcomb.tables.sample import Sample


class BatesGranger(Formula):
    """w ∝ 1/Σe². With `seasons` it is Perzyńska's modified method, with `discount` Stock and Watson's."""

    method: str = "bates_granger"

    def weigh(self, sample: Sample) -> Weights:
        return Weights(inverse_shares(sample.squared_errors))
