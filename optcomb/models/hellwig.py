"""Weights by Hellwig's capacities of information."""

from typing import ClassVar, TypedDict, cast

import numpy as np

from optcomb.algorithms.expanding.weights import by_moments
from optcomb.core.arrays import Ints
from optcomb.models.base import weights_report
from optcomb.models.base.formula import Formula, shares
from optcomb.results.document import Section, show
from optcomb.results.fits import Weights
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample


class HellwigDetails(TypedDict):
    capacities: dict[str, float]
    integral_capacity: float
    correlations: dict[str, float]


class Hellwig(Formula):
    """hᵢ = rᵢ² / (1 + Σ_{j≠i}|rᵢⱼ|), H = Σh, w = h/H, from the correlations of forecasts and actuals."""

    method: str = "hellwig"
    needs_actuals: ClassVar[bool] = True

    def least_rows(self, forecasts: int) -> int:
        return 3

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        return by_moments(self, sample, periods, ends, settings)

    def weigh(self, sample: Sample) -> Weights:
        centred = sample.weighted(sample.centred()[0])
        spread = np.sqrt((centred**2).sum(axis=-2))
        spread[constant := spread == 0] = np.inf
        unit = centred / spread[..., None, :]
        correlations = np.swapaxes(unit, -1, -2) @ unit
        with_actual = correlations[..., :-1, -1]
        capacity = with_actual**2 / np.maximum(np.abs(correlations[..., :-1, :-1]).sum(axis=-1), 1.0)
        integral = capacity.sum(axis=-1)
        uninformed = np.broadcast_to(integral[..., None] < 1e-24, capacity.shape)
        return Weights(
            shares(np.where(uninformed, 1.0, capacity)),
            details={"capacities": capacity, "integral_capacity": integral, "correlations": with_actual},
            concerns={
                "Forecast {} has a negative correlation with the actual; Hellwig weights ignore that sign.": (
                    with_actual < -1e-12
                ),
                "Forecast {} is constant, so its Hellwig weight is 0.": constant[..., :-1] & ~uninformed,
                "No forecast is correlated with the actual (H = 0), so the weights are equal.": uninformed,
            },
        )

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        if result.seasonal_weights:
            return super().sections(result)
        details = cast(HellwigDetails, result.details)
        columns = {"capacity h": details["capacities"], "correlation r": details["correlations"]}
        return weights_report.sections(
            result, [f"Integral capacity H = {show(details['integral_capacity'])}."], columns
        )
