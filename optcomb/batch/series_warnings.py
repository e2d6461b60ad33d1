"""What the single series of a run warn of, counted."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from optcomb.batch.chunks import Part
from optcomb.errors import counted, listed
from optcomb.tables.sample import few_rows_warning

_MOST_KINDS = 8


def counted_warnings(parts: Sequence[Part], estimates: bool) -> list[str]:
    """One for each kind, in the words of its first series. Of those fitted in bulk, only too few rows are counted."""
    kinds: dict[str, tuple[str, dict[Any, None]]] = {}

    def add(text: str, ids: Sequence[Any]) -> None:
        kinds.setdefault(re.sub(r"[\d,]+ ?(row|forecast)?s?|'[^']*'", "", text), (text, {}))[1].update(
            dict.fromkeys(ids)
        )

    for part in parts:
        if estimates and "has" in part.arrays:
            rows, forecasts = part.arrays["rows"], part.arrays["has"].sum(axis=1)
            if short := np.flatnonzero(part.arrays["settled"] & (rows < forecasts)).tolist():
                add(few_rows_warning(rows[short[0]], forecasts[short[0]]), [part.ids[index] for index in short])
        for index, result in part.data["results"].items():
            for text in result["warnings"]:
                add(text, [part.ids[int(index)]])
    common = sorted(kinds.values(), key=lambda kind: -len(kind[1]))
    said = [f"{counted(len(ids), 'series')} ({listed(ids, 3)}): {text}" for text, ids in common[:_MOST_KINDS]]
    rest = len(common) - _MOST_KINDS
    return said + ([f"The series' own results have {counted(rest, 'further kind')} of warning."] if rest > 0 else [])
