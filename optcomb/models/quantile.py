"""Weights for quantile forecasts."""

from typing import ClassVar, Literal

from optcomb.models.min_loss import MinLoss


class Quantile(MinLoss):
    """With qₜᵢ(τ) the quantile at level τ of source i in row t, and eₜ(τ) = Σ wᵢqₜᵢ(τ) − yₜ:

    minimise    the mean over t and τ of (1 − τ)·max(e, 0) + τ·max(−e, 0)
    subject to  Σw = 1,   w ≥ 0

    One w serves every level, so the combined quantiles never cross.
    """

    method: str = "quantile"
    loss: Literal["pinball"] = "pinball"
    """The loss of quantile forecasts. There is no other."""

    _inapplicable: ClassVar[tuple[str, ...]] = ("debias",)
