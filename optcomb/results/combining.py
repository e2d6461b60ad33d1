"""Apply fitted weights, or a rule such as the median, to rows of forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.errors import counted, listed


@dataclass(frozen=True)
class OrderStatistic:
    """The mean of the forecasts present in a row, less the share `trim` at each end. A half gives the median."""

    trim: float
    winsorize: bool = False
    """Move them to the nearest one kept, in place of leaving them out."""

    def apply(self, forecasts: Floats) -> Floats:
        ordered = np.sort(forecasts, axis=-1)
        count = (~np.isnan(ordered)).sum(axis=-1, keepdims=True)
        middle = np.maximum(count - 1, 0) // 2
        cut = np.minimum(np.floor(count * self.trim + 1e-9).astype(int), middle)
        place = np.arange(ordered.shape[-1])
        if self.winsorize:
            ordered = np.take_along_axis(ordered, np.clip(place, cut, np.maximum(count - 1 - cut, 0)), axis=-1)
            cut = np.zeros_like(cut)
        kept = (place >= cut) & (place < count - cut)
        with np.errstate(invalid="ignore"):
            return np.asarray(np.where(kept, ordered, 0.0).sum(axis=-1) / kept.sum(axis=-1))

    def details(self, names: Sequence[str]) -> dict[str, Any]:
        """What a result keeps of it, beside the `trim` in its specification."""
        return {"combines": list(names), **({"winsorize": True} if self.winsorize else {})}


@dataclass(frozen=True, eq=False)
class Combiner:
    weights: Floats
    """A row per season. Under a row rule, a non-zero weight only marks a forecast as taking part."""
    intercepts: Floats
    rule: OrderStatistic | None = None
    shares_out: bool = False
    """An absent forecast's weight goes to those present, in proportion to theirs."""

    @property
    def uses_present(self) -> bool:
        return self.shares_out or self.rule is not None

    def apply(self, forecasts: Floats, seasons: Ints | None = None) -> tuple[Floats, Mask]:
        """The combined forecasts, and which cells were needed but missing."""
        chosen = 0 if seasons is None else seasons
        weights = self.weights[chosen]
        if self.rule is not None:
            used = self.weights[0] != 0
            return self.rule.apply(forecasts[:, used]) + self.intercepts[0], np.isnan(forecasts) & used
        if self.shares_out:
            values = (renormalised(weights, forecasts) * np.nan_to_num(forecasts)).sum(axis=-1)
            return values + self.intercepts[chosen], np.isnan(forecasts) & (weights != 0)
        if seasons is None and not np.isnan(values := forecasts @ weights).any():
            return values + self.intercepts[0], np.zeros(forecasts.shape, dtype=bool)
        values, lacking = weighted_sum(forecasts, weights)
        return values + self.intercepts[chosen], lacking


def renormalised(weights: Floats, forecasts: Floats) -> Floats:
    """Each row's weights over the forecasts present: equal if none of them has any, and NaN if there are none."""
    present = ~np.isnan(forecasts)
    own = weights * present
    own = np.where(own.any(axis=-1, keepdims=True), own, present)
    with np.errstate(invalid="ignore"):
        return np.asarray(own / own.sum(axis=-1, keepdims=True))


def weighted_sum(forecasts: Floats, weights: Floats) -> tuple[Floats, Mask]:
    """A missing forecast with weight is replaced by the mean of the row's other forecasts with weight."""
    used = weights != 0
    present = used & ~np.isnan(forecasts)
    lacking = used & ~present
    known = np.where(present, forecasts, 0.0)
    with np.errstate(invalid="ignore"):
        stand_in = known.sum(axis=-1, keepdims=True) / present.sum(axis=-1, keepdims=True)
    return (np.where(lacking, stand_in, known) * weights).sum(axis=-1), lacking


def missing_warnings(names: tuple[str, ...], values: Floats, lacking: Mask, by_row_rule: bool) -> list[str]:
    warnings = []
    replaced = lacking.any(axis=1) & ~np.isnan(values)
    if replaced.any():
        absent = listed(repr(names[column]) for column in np.flatnonzero(lacking[replaced].any(axis=0)))
        rule = "used the forecasts present" if by_row_rule else "used the mean of the other weighted forecasts"
        warnings.append(f"Forecast {absent} is missing in {counted(int(replaced.sum()), 'row')}; {rule} there.")
        warnings[-1] += "" if by_row_rule else " Any interval there may be far too narrow."
    if np.isnan(values).any():
        rows = counted(int(np.isnan(values).sum()), "row")
        warnings.append(f"No combined forecast for {rows}: every forecast with weight is missing there.")
    return warnings
