"""A series that several columns name together has one id: their values, joined."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

SEPARATOR = "/"
ONLY_SERIES = "all"
"""The id of the series of a table that has no key."""


def id_text(series_id: Any) -> str:
    """From an id, or from a tuple with a value per key."""
    return SEPARATOR.join(map(str, series_id)) if isinstance(series_id, tuple) else str(series_id)


def key_columns(
    name: str, keys: Sequence[str], key_values: Mapping[str, Sequence[str]], ids: Iterable[Any]
) -> dict[str, list[Any]]:
    """A column per key. `key_values` has the ids that cannot simply be split, as a value holds the separator."""
    if not keys:
        return {name: list(ids)}
    values = [key_values.get(series_id) or series_id.split(SEPARATOR) for series_id in ids]
    return {key: [parts[place] for parts in values] for place, key in enumerate(keys)}


def loosely(series_id: str) -> str:
    """Without letter case or leading zeros: a spreadsheet may have made the number 6 of the code 06."""
    return re.sub(r"(?:^|(?<=/))0+(?=\d+(?:/|$))", "", series_id.casefold())
