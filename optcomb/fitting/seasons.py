"""The rows of each season, for methods that fit a set of weights per season."""

from typing import Any

import numpy as np

from optcomb.core.arrays import Ints
from optcomb.core.errors import InputError, listed
from optcomb.models.base.combination import Combination
from optcomb.tables.table import Table


def seasons_of(spec: Combination, table: Table, rows: Any = slice(None)) -> Ints | None:
    return table.time.calendar.seasons(table.time.stamps[rows], spec.seasons) if spec.seasons else None


def season_rows(spec: Combination, table: Table, rows: Ints, forecasts: int) -> tuple[list[Any], list[str]]:
    """Which of the rows each season is fitted on, and a warning for thin seasons."""
    seasons = seasons_of(spec, table, rows)
    if seasons is None or spec.seasons is None:
        return [slice(None)], []
    if spec.seasons > len(table) + 1000:
        raise InputError(f"seasons = {spec.seasons} is more than the table has rows. Use fewer seasons.")
    names = np.array(table.time.calendar.season_names(spec.seasons))
    counts = np.bincount(seasons, minlength=spec.seasons)
    needed = spec.least_rows(forecasts)
    if (counts < needed).any():
        short = listed(
            f"{name} ({count})" for name, count in zip(names[counts < needed], counts[counts < needed], strict=True)
        )
        raise InputError(
            f"Too few rows in season {short}: {spec.method} needs {needed} in each. Add rows, or use fewer seasons."
        )
    thin = counts <= spec.thin_rows(forecasts)
    warnings = [f"Season {listed(names[thin])} has too few rows for reliable weights."] if thin.any() else []
    return [np.flatnonzero(seasons == season) for season in range(spec.seasons)], warnings
