"""What there is to say about a result, whatever it is then shown in."""

import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import pandas as pd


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
