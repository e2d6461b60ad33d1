"""A forecast has one colour in every chart, from its place among the table's columns."""

import colorsys
from collections.abc import Sequence

BLUE, ORANGE, INK, GREY = "#1f63b5", "#d9730d", "#1c2430", "#a9b2bf"
"""For a combination, its forecast, the actuals, and whatever is beside the point. No source has these."""
_SOURCES = (
    "#1a8f6b",
    "#a6479b",
    "#c7a100",
    "#4ab8d8",
    "#c23b3b",
    "#7a5c3e",
    "#e58fb8",
    "#86b23a",
    "#6b5fd3",
    "#5f8a8b",
)
OTHERS = [BLUE, ORANGE, INK, "#7fa9dc", "#efb377", "#6b7280", "#0f3a6d", "#8a4608"]
"""For methods and scenarios."""


def colours_of(names: Sequence[str]) -> dict[str, str]:
    return {name: _SOURCES[place] if place < len(_SOURCES) else _further(place) for place, name in enumerate(names)}


def _further(place: int) -> str:
    parts = colorsys.hls_to_rgb(place * 0.618034 % 1, 0.4 + 0.1 * (place % 3), 0.5)
    return "#" + "".join(f"{round(255 * part):02x}" for part in parts)


def see_through(colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(colour.removeprefix("#"))
    return f"rgba({red},{green},{blue},{opacity:.2f})"
