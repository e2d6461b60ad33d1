"""Purchases to compare one by one, where no bound can rule any out."""

from collections.abc import Iterable

import numpy as np

from optcomb.algorithms.portfolio.search import with_free
from optcomb.core.arrays import Mask
from optcomb.problems.weights import Purchase


def within_limits(purchase: Purchase, mask: Mask) -> bool:
    return bool(
        mask.sum() <= purchase.max_forecasts and purchase.input_cost(mask) <= purchase.input_budget * (1 + 1e-12)
    )


def distinct(purchase: Purchase, masks: Iterable[Mask]) -> list[Mask]:
    """Each with the rules' musts and with what is free, if it is then within the limits."""
    whole = (with_free(purchase, (mask | purchase.must_use) & ~purchase.never_use) for mask in masks)
    return [mask for mask in {mask.tobytes(): mask for mask in whole}.values() if within_limits(purchase, mask)]


def every_purchase(purchase: Purchase, most: int) -> list[Mask] | None:
    """None if there are more."""
    masks = distinct(purchase, [purchase.must_use])
    for this in np.eye(len(purchase.prices), dtype=bool):
        if len(masks := distinct(purchase, [*masks, *(mask | this for mask in masks)])) > most:
            return None
    return masks


def beside(purchase: Purchase, mask: Mask, swaps: bool = False) -> list[Mask]:
    """With one source or bundle more or fewer, or one of each."""
    bundles = purchase.bundle_of == np.arange(len(purchase.bundle_prices))[:, None]
    steps = [*np.eye(len(mask), dtype=bool), *bundles]
    fewer = [mask, *(mask & ~step for step in steps if (mask & step).any())]
    more = (base | step for base in fewer[: None if swaps else 1] for step in steps if (step & ~mask).any())
    return distinct(purchase, [*fewer, *more])
