"""Origins whose validation rows are of like size, so that their fourth powers fit in a float in one unit."""

from collections.abc import Iterator

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.tables.expanding import forgotten_after

_WIDTH = 30
"""In powers of ten, as are the next two."""
_FAINTEST, _NEGLIGIBLE = 55, 8


def _largest_within(values: Floats, starts: Ints, ends: Ints) -> Floats:
    """Both must rise. Spans that share a row are taken outward from it."""
    found, first = np.empty(len(ends)), 0
    while first < len(ends):
        shared = ends[first] - 1
        some = slice(first, int(np.searchsorted(starts, shared, side="right")))
        before, after = np.maximum.accumulate(values[shared::-1]), np.maximum.accumulate(values[shared:])
        found[some] = np.maximum(before[shared - starts[some]], after[ends[some] - 1 - shared])
        first = some.stop
    return found


def bands(errors: Floats, periods: Ints, starts: Ints, ends: Ints, discount: float) -> Iterator[tuple[Mask, float]]:
    """Some origins, and their largest error. Left out are those whose rows the discount has faded beyond that unit."""
    sizes = np.abs(errors).max(axis=1)
    largest = _largest_within(sizes, starts, ends)
    with np.errstate(divide="ignore"):
        powers, fading = np.log10(sizes), -np.log10(discount) / 2 * (periods - periods[0])
    top = float(largest.max()) or 1.0
    band = (np.log10(top) - np.log10(np.where(largest > 0, largest, top))) // _WIDTH
    powers += fading
    faded, sound = _largest_within(powers, starts, ends), np.ones(len(ends), dtype=bool)
    if discount < 1:  # Old rows are skipped, which is wrong if they were so large that they still count.
        oldest = np.searchsorted(periods, periods[ends - 1] - forgotten_after(discount))
        sound = (oldest <= starts) | (np.maximum.accumulate(powers)[oldest - 1] <= faded - _NEGLIGIBLE)
    for number in np.unique(band):
        unit = float(largest[band == number].max()) or 1.0
        in_range = sound & (faded - fading[ends - 1] >= np.log10(unit) - _FAINTEST)
        if (own := (band == number) & (in_range | (largest == 0))).any():
            yield own, unit
