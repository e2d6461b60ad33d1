"""Forecasts that are given as quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optcomb.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class Quantiles:
    names: tuple[str, ...]
    levels: tuple[float, ...]
    """Rising, between 0 and 1."""
    values: Floats
    """By row, level and source. In a row, a source has every level or none."""
    are_forecasts: bool = True
    """The table's forecasts are their medians. If not, they only stand beside point forecasts."""
    warnings: tuple[str, ...] = ()
    """For when they are used."""

    def take(self, rows: Any) -> "Quantiles":
        return replace(self, values=self.values[rows])

    def select(self, names: Sequence[str]) -> "Quantiles":
        kept = tuple(name for name in names if name in self.names)
        return replace(self, names=kept, values=self.values[..., [self.names.index(name) for name in kept]])

    @property
    def medians(self) -> Floats:
        return at_level(np.swapaxes(self.values, 1, 2), self.levels, 0.5)


def at_level(values: Floats, levels: Sequence[float], level: float) -> Floats:
    """From quantiles along the last axis: linear between two levels, and the outermost beyond them."""
    place = float(np.interp(round(level, 12), levels, np.arange(len(levels))))
    below, beyond = int(place), place % 1
    return values[..., below] + beyond * (values[..., below + 1] - values[..., below]) if beyond else values[..., below]


def interval(values: Floats, levels: Sequence[float], confidence: float) -> tuple[Floats, Floats] | None:
    """The central one; None if the levels do not reach so far."""
    tail = (1 - confidence) / 2
    if levels[0] > tail + 1e-12 or levels[-1] < 1 - tail - 1e-12:
        return None
    return at_level(values, levels, tail), at_level(values, levels, 1 - tail)


def central_pairs(levels: Sequence[float]) -> list[tuple[float, int, int]]:
    """Each interval that two of the levels bound: its probability and their places, widest first."""
    places = {round(level, 12): place for place, level in enumerate(levels)}
    pairs = ((level, place, places.get(round(1 - level, 12))) for level, place in places.items() if level < 0.5)
    return [(round(1 - 2 * level, 12), lower, upper) for level, lower, upper in pairs if upper is not None]


def level_name(level: float) -> str:
    return np.format_float_positional(level, 12, trim="-")
