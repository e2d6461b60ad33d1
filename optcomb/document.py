"""What there is to say about a result, whatever it is then shown in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

import pandas as pd

from optcomb.arrays import Mask
from optcomb.errors import listed

MOST_POINTS = 3000
"""Of a line in a chart."""
STATUS = {
    "optimal": "optimal (proved)",
    "feasible": "feasible (not proved optimal)",
    "formula": "formula (closed form)",
    "infeasible": "infeasible",
    "failed": "failed",
}


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    lines: list[str] = field(default_factory=list)
    table: pd.DataFrame | None = None
    most_rows: int = 30
    """For the terminal. Pages show more, and workbooks all."""
    brief: bool = True
    """False leaves it out of the terminal."""


@dataclass(frozen=True, eq=False)
class Document:
    title: str
    headline: str
    sections: list[Section] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Line:
    name: str
    values: Any
    role: Literal["actual", "observed", "fitted", "marked", "single", "named"]
    at: Mask | None = None
    """Which of the chart's positions have a value, if not all."""


@dataclass(frozen=True, eq=False)
class Fan:
    levels: Sequence[float]
    values: Any
    """By position and level."""


@dataclass(frozen=True, eq=False)
class Chart:
    """Lines over time, which the result's forecast continues; or over numbers, if their `axis` is named."""

    title: str
    positions: Sequence[Any]
    lines: list[Line]
    axis: str = ""
    unit: str = ""
    """Of lines over time that are not in the actual's unit, and so have no forecast to continue them."""
    fan: Fan | None = None


def is_empty(value: Any) -> bool:
    return value is None or value is pd.NA or (isinstance(value, float) and math.isnan(value))


def show(value: Any, digits: int = 6) -> str:
    """A cell as text."""
    if is_empty(value):
        return ""
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        number = float(value)
        if 10**digits <= abs(number) < 1e13:
            return f"{number:.0f}"
        return f"{number:.{digits}g}"
    return str(value)


def money(amount: float) -> str:
    return f"{amount:.3f}" if 1 <= abs(amount) < 1e6 and amount != round(amount) else show(amount, 7)


def share(weight: float) -> str:
    return f"{weight:.5f}" if weight and abs(weight) < 1e5 else show(weight)


def mix(weights: dict[str, float]) -> str:
    used = sorted((pair for pair in weights.items() if pair[1]), key=lambda pair: -abs(pair[1]))
    return listed((f"{name} {share(weight)}" for name, weight in used), 6)


def residual(name: str, value: float) -> str:
    return f"{name} {value:.0e}" if value else f"{name} 0"


def cells(table: pd.DataFrame, most: int) -> tuple[list[str], list[bool], list[list[str]]]:
    """Headings, which columns are numbers, and the first rows as text."""
    headings = [str(name) for name in table.columns]
    numeric = [dtype.kind in "fiu" for dtype in table.dtypes]
    weights = [name == "weight" or name.startswith("weight_") for name in headings]
    rows = [
        [
            share(value) if is_weight and not is_empty(value) else show(value)
            for value, is_weight in zip(row, weights, strict=True)
        ]
        for row in table.head(most).itertuples(index=False)
    ]
    return headings, numeric, rows
