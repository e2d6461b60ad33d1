"""What the single series of a run warn of, counted."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from optcomb.core.arrays import Ints
from optcomb.core.errors import counted, listed
from optcomb.fitting.assembly import cancel_out
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.results.stacked_results import result_from_arrays

_MOST_KINDS = 8


def _alike(part: ChunkResult) -> list[Ints]:
    """The series that were fitted in bulk, in groups that have the same kinds of warning."""
    arrays = part.arrays
    if not len(settled := np.flatnonzero(arrays["settled"])):
        return []
    count, has, future = len(part.ids), arrays["has"], arrays["future_series"]
    twins = (arrays["twins"] != has.cumsum(axis=1) - 1) & has
    signs = [has.all(axis=1), arrays["filled"], arrays["dropped"], arrays["rows"] < has.sum(axis=1), twins.any(axis=1)]
    signs += [values.any(axis=1) for key, values in arrays.items() if key.startswith("concern ")]
    signs.append(cancel_out(arrays["weights"]))
    signs += [arrays["bias"]] if "bias" in arrays else []
    for rows in (
        np.isnan(arrays["spread"][future, 0]),
        np.isnan(arrays["future_values"]),
        arrays["future_lacking"].any(axis=1),
    ):
        signs.append(np.bincount(future[rows], minlength=count))
    codes = (2 ** np.arange(len(signs)) @ (np.array(signs) != 0))[settled]
    return [settled[codes == code] for code in np.unique(codes)]


def _kind(text: str) -> str:
    numbers = r"-?\d[\d.]*(e[-+]\d+)?(?=\. )|[\d,]+ ?(row|forecast)?s?"
    return re.sub(rf"{numbers}|'[^']*'( and)?| (is|are) |\.$|; their weight is split equally", "", text).replace(
        " ", ""
    )


def _whose(text: str, ids: dict[Any, None]) -> str:
    return f" (The figures are those of {next(iter(ids))}.)" if len(ids) > 1 and re.search(r"\d", text) else ""


def counted_warnings(parts: Sequence[ChunkResult], spec: Any) -> list[str]:
    """One for each kind, in the words of one of its series."""
    kinds: dict[str, tuple[str, dict[Any, None]]] = {}

    def add(text: str, ids: Sequence[Any]) -> None:
        kinds.setdefault(_kind(text), (text, {}))[1].update(dict.fromkeys(ids))

    for part in parts:
        for members in _alike(part):
            for text in result_from_arrays(spec, part, int(members[0])).warnings:
                add(text, [part.ids[index] for index in members.tolist()])
        for index, result in part.data["results"].items():
            for text in result["warnings"]:
                add(text, [part.ids[int(index)]])
    common = sorted(kinds.values(), key=lambda kind: -len(kind[1]))
    said = [
        f"{counted(len(ids), 'series')} ({listed(ids, 3)}): {text}{_whose(text, ids)}"
        for text, ids in common[:_MOST_KINDS]
    ]
    rest = len(common) - _MOST_KINDS
    return said + ([f"The series' own results have {counted(rest, 'further kind')} of warning."] if rest > 0 else [])
