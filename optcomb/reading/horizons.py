"""Which column, if any, says how far ahead each row's forecasts were made."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from optcomb.core.arrays import Ints, distinct
from optcomb.core.names import plain
from optcomb.reading.dates import as_text
from optcomb.reading.grid import Grid
from optcomb.reading.labels import count_of, row_ids
from optcomb.tables.calendars import Timeline

_HORIZON = re.compile(r"horizon|horyzont")
_MAYBE_HORIZON = re.compile(r"h|fh|lags?|steps?|.*lead.*|.*ahead")
_STEPS = re.compile(r"([^\d+-]*)([-+]?) ?(\d{1,4})(?:\.0+)?(\D*)")


def names_horizon(column: str) -> bool:
    return _HORIZON.search(plain(column)) is not None


def steps_in(grid: Grid, column: str) -> Ints | None:
    """Small whole numbers, which may all be written in one way such as M+1, Lag 2 or 3 wk ahead."""
    cells = grid.columns[column]
    if not all(_STEPS.fullmatch(as_text(cell)) for cell in cells.head(20)):
        return None
    codes, labels = pd.factorize(cells)
    matches = [match for label in labels if (match := _STEPS.fullmatch(as_text(label)))]
    if (codes < 0).any() or len(matches) < len(labels) or len({(m[1], m[4].replace("s", "")) for m in matches}) > 1:
        return None
    steps = np.array([int(match[2] + match[3]) for match in matches])
    counts_back = matches[0][1].strip() and (steps <= 0).all()  # M-2 was made two months before.
    return np.asarray((-steps if counts_back else steps)[codes], dtype=np.int64)


def beside_origins(grid: Grid, free: Sequence[str], ahead: Ints) -> str | None:
    """One that equals the periods `ahead`; or, under a name that says so, one that counts them in its own way."""
    for name in sorted(free, key=lambda name: not names_horizon(name)):
        if (steps := steps_in(grid, name)) is None:
            continue
        follows = np.ptp(ahead) and count_of(row_ids([ahead, steps])) == len(distinct(ahead)) == len(distinct(steps))
        if (names_horizon(name) and _repeat(steps)) or (follows and (_is_hinted(name) or np.array_equal(steps, ahead))):
            return name
    return None


def beside_times(grid: Grid, free: Sequence[str], time: Timeline) -> str | None:
    """With no origins to compare it to. Steps from a single origin only number the rows."""
    for name in sorted(filter(_is_hinted, free), key=lambda name: not names_horizon(name)):
        if (steps := steps_in(grid, name)) is None or not _repeat(steps):
            continue
        explains = count_of(row_ids([time.stamps, steps])) > len(distinct(time.stamps))
        if names_horizon(name) and (explains or np.ptp(time.calendar.advance(time.stamps, -steps))):
            return name
        if explains and _run_unbroken(steps):
            return name
    return None


def _is_hinted(column: str) -> bool:
    return names_horizon(column) or _MAYBE_HORIZON.fullmatch(plain(column)) is not None


def _repeat(steps: Ints) -> bool:
    return 2 * len(distinct(steps)) <= len(steps)


def _run_unbroken(steps: Ints) -> bool:
    """From 0 or 1 to some last horizon, each about as often: no forecast of counts looks so."""
    horizons, counts = np.unique(steps, return_counts=True)
    return bool(horizons[0] in (0, 1) and (np.diff(horizons) == 1).all() and 2 * counts.min() >= max(counts.max(), 3))
