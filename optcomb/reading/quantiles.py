"""Quantile forecasts: a row for each level as hubs keep them, or a column for each, such as q0.1 or A-lo-80."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.names import find, key, plain
from optcomb.reading import roles
from optcomb.reading.dates import as_text
from optcomb.reading.grid import Grid
from optcomb.reading.horizons import names_horizon
from optcomb.reading.labels import count_of, holds_labels, is_whole, row_ids
from optcomb.reading.numbers import read_numbers
from optcomb.reading.options import ReadOptions
from optcomb.tables import limits
from optcomb.tables.quantiles import Quantiles, at_level, level_name

_SHARE = re.compile(r"(?:(.*?)[ _-]+)??(?:q(?:uantile)?[ _-]?)?(0[.,]\d+)", re.IGNORECASE)
_PERCENT = re.compile(r"(?:(.*?)[ _-]+)??[pq](\d\d?(?:\.\d)?)", re.IGNORECASE)
_BOUND = re.compile(r"(.*)-(lo|hi)-(\d+(?:\.\d+)?)")
_VALUES = (*roles.VALUE, "predicted")
Levels = dict[float, str]
"""A source's column for each level."""


def take_quantiles(grid: Grid, options: ReadOptions, insist: bool = False) -> None:
    """Put them in `grid.quantiles`, and, unless there are point forecasts too, their medians in their columns' place.

    With `insist` the medians also take the place of the point forecasts.
    """
    turned = _turn_levels_across(grid, options)
    if options.residuals or not (sources := _columns_by_source(list(grid.columns))):
        return
    columns = [name for own in sources.values() for name in own.values()]
    if insist:  # The other sources are never read.
        sources = {
            name: own for name, own in sources.items() if not name or find(name, options.forecasts or ())
        } or sources
    if any(find(name, columns) for name in (*(options.forecasts or ()), options.value_column, options.actual) if name):
        return
    if insist or turned or not _has_points(grid, sources, columns, options):
        _read(grid, sources, options)
        for name in (*columns, *(find(f"{source}-median", grid.columns) for source in sources)):
            grid.columns.pop(name or "", None)
        for name, values in grid.quantiles.items():
            grid.columns[name] = pd.Series(at_level(values, grid.levels, 0.5))
        grid.notes.append(
            f"Read quantiles at {counted(len(grid.levels), 'level')}, from {level_name(grid.levels[0])} to "
            f"{level_name(grid.levels[-1])}. A source's point forecast is its median."
        )
        grid.warnings += grid.quantile_warnings
        grid.only_quantiles, grid.quantile_warnings = True, []
        return
    with suppress(InputError):  # A fault in columns that may never be used must not stop the point forecasts.
        _read(grid, sources, options, replace(grid, notes=[], warnings=[]))


def gathered(grid: Grid, names: Sequence[str], options: ReadOptions) -> Quantiles | None:
    """Those of the table's forecasts, or else all that stand beside them."""
    if not grid.quantiles:
        return None
    if not grid.only_quantiles:
        names = [name for name in grid.quantiles if options.forecasts is None or find(name, options.forecasts)]
    if not names:
        return None
    absent = np.full((len(grid.rows), len(grid.levels)), np.nan)
    values = np.stack([grid.quantiles.get(find(name, grid.quantiles) or "", absent) for name in names], axis=-1)
    return Quantiles(tuple(names), grid.levels, values, grid.only_quantiles, tuple(grid.quantile_warnings))


def _columns_by_source(columns: list[str]) -> dict[str, Levels]:
    """The source is "" for bare levels, as in a long table."""
    found: dict[str, Levels] = {}
    percents: dict[str, Levels] = {}
    for name in columns:
        if (match := _BOUND.fullmatch(name)) and 0 < float(match[3]) < 100:
            level = 0.5 + float(match[3]) / (200 if match[2] == "hi" else -200)
            found.setdefault(match[1], {})[round(level, 12)] = name
        elif (match := _SHARE.fullmatch(name)) and (level := float(match[2].replace(",", "."))):
            # Without a q, a number after a name is more likely a constant of that model, as in ses_0.3.
            if not match[1] or re.search(r"q(uantile)?[ _-]?0", name, re.IGNORECASE):
                found.setdefault(match[1] or "", {})[level] = name
        elif match := _PERCENT.fullmatch(name):
            percents.setdefault(match[1] or "", {})[round(float(match[2]) / 100, 12)] = name
    for source, own in percents.items():  # Numbered forecasters and quarters have such names too.
        if len(own) > 1 and 0 not in own and all(round(1 - level, 12) in own for level in own) and 0.49 not in own:
            found.setdefault(source, {}).update(own)
    return {source: own for source, own in found.items() if len(own) > 1}


def _has_points(grid: Grid, sources: dict[str, Levels], columns: list[str], options: ReadOptions) -> bool:
    others = [name for name in grid.columns if name not in columns]
    if any(find(name, others) for source in sources if source for name in (source, f"{source}-median")):
        return True
    if options.value_column or roles.first_named(others, roles.VALUE):
        return True
    if "" in sources and (options.model_column or roles.first_named(others, roles.MODEL)):
        return False
    series = (options.series,) if isinstance(options.series, str) else options.series or ()
    named = [*series, *(options.time or ()), options.origin_column or "", options.horizon_column or ""]
    numeric = [
        name
        for name in others
        if not (holds_labels(cells := grid.columns[name], options) or roles.holds_times(cells) or find(name, named))
        and not (is_whole(cells) and _names_a_label(name))
    ]
    return len(numeric) > bool(not options.has_separate_actuals or roles.named_actual(numeric, options))


def _names_a_label(name: str) -> bool:
    known = (*roles.TIME, *roles.SERIES, "year", "quarter", "month", "week", "day", "period", "cutoff", "origin")
    return plain(name) in known or roles.names_series(name) or names_horizon(name) or roles.is_unnamed(name)


def _read(grid: Grid, sources: dict[str, Levels], options: ReadOptions, quiet: Grid | None = None) -> None:
    middles = {
        source: middle
        for source, own in sources.items()
        if source
        and 0.5 not in own
        and (middle := find(f"{source}-median", grid.columns) or find(source, grid.columns))
    }
    sources = {source: ({0.5: middles[source]} if source in middles else {}) | own for source, own in sources.items()}
    numbers = read_numbers(quiet or grid, [name for own in sources.values() for name in own.values()], options)
    levels = tuple(sorted({level for own in sources.values() for level in own}))
    limits.refuse_past(len(grid.rows) * len(levels) * len(sources), limits.TABLE_CELLS, "Cells", "Use fewer levels.")
    absent = np.full(len(grid.rows), np.nan)
    value = options.value_column or roles.first_named(list(grid.columns), roles.VALUE) or "forecast"
    found = {
        source or value: np.column_stack([numbers[own[level]] if level in own else absent for level in levels])
        for source, own in sources.items()
    }
    grid.quantiles, grid.levels, grid.quantile_warnings = _made_regular(found, levels, grid.levels)
    if points := [name for name in middles.values() if not key(name).endswith("-median")]:
        grid.quantile_warnings.append(f"Took the point forecast of {listed(points)} as its median.")


def _made_regular(
    found: dict[str, Floats], levels: tuple[float, ...], wanted: tuple[float, ...]
) -> tuple[dict[str, Floats], tuple[float, ...], list[str]]:
    """The levels that hardly any forecast lacks; in each row all of them or none, and in rising order."""
    present = np.concatenate([~np.isnan(values) for values in found.values()])
    present = present[present.any(axis=1)]
    given = bool(wanted) and set(wanted) <= set(levels)
    kept = np.isin(levels, wanted) if given else present.sum(axis=0) >= 0.9 * max(len(present), 1)
    if not kept.any():
        raise InputError("The quantile forecasts have no level in common. Choose sources that share some.")
    said, lacking, crossed, regular = [], int((~present[:, kept].all(axis=1)).sum()), 0, {}
    if dropped := [level_name(level) for level, keep in zip(levels, kept, strict=True) if not (keep or given)]:
        said.append(f"Left out the quantile level {listed(dropped)}, which over a tenth of the forecasts lack.")
    for name, values in found.items():
        values = np.where(np.isnan(values[:, kept]).any(axis=1, keepdims=True), np.nan, values[:, kept])
        crossed += int((np.diff(values, axis=1) < 0).any(axis=1).sum())
        regular[name] = np.sort(values, axis=1)
    if lacking:
        said.append(f"Took {counted(lacking, 'forecast')} as missing, for lack of some quantile levels.")
    if crossed:
        said.append(f"Sorted the quantiles of {counted(crossed, 'forecast')}, in which they crossed.")
    return regular, tuple(level for level, keep in zip(levels, kept, strict=True) if keep), said


def _turn_levels_across(grid: Grid, options: ReadOptions) -> bool:
    """From a row for each level to a column for each, if the table is such."""
    names = list(grid.columns)
    column = roles.first_named(names, ("outputtypeid", "quantile", "quantilelevel"))
    value = find(options.value_column, names) if options.value_column else roles.first_named(names, _VALUES)
    series = (options.series,) if isinstance(options.series, str) else options.series or ()
    if column is None or value is None or find(column, [part for name in series for part in name.split(",")]):
        return False
    if kind := roles.first_named(names, ("outputtype", "type")):
        codes, labels = pd.factorize(grid.columns[kind])
        kinds = [key(as_text(label)) for label in labels]
        if "quantile" not in kinds:
            return False
        wanted = np.isin(codes, [code for code, name in enumerate(kinds) if name == "quantile"])
        if grid.columns[column][wanted].nunique() < 2:
            return False
        grid.keep(wanted)
        if others := sorted(set(kinds) - {"quantile"}):
            point = next((name for name in ("median", "mean", "point") if name in others), "NAME")
            grid.warnings.append(
                f"Took the quantiles in '{kind}', and left out its {listed(others)}. For point forecasts use --set "
                f"data.where.{kind}={point}."
            )
    if not kind and holds_labels(grid.columns[column], options):
        return False
    numbers = read_numbers(grid, [column, value], options)
    levels, places = np.unique(numbers[column].round(12), return_inverse=True)
    if len(levels) < 2:
        return False
    if (wrong := ~((numbers[column] > 0) & (numbers[column] < 1))).any():
        index = int(wrong.argmax())
        raise InputError(
            f"{grid.place(index, column)}: a quantile level lies between 0 and 1, as in 0.9. Correct it"
            f"{grid.way_out(index)}."
        )
    others = [name for name in names if name not in (column, value) and not roles.is_unnamed(name)]
    groups = row_ids(
        [np.zeros(len(places)), *(_spelt_alike(own) for name in others if not (own := grid.columns[name]).is_unique)]
    )
    if count_of(cells := row_ids([groups, places])) < len(cells):
        index = int(pd.Series(cells).duplicated().to_numpy().argmax())
        raise InputError(
            f"{grid.place(index, column)}: this level is given twice. Name each row's source in a column, "
            f"remove one{grid.way_out(index)}."
        )
    limits.refuse_past(count_of(groups) * len(levels), limits.TABLE_CELLS, "Cells", "Use fewer levels.")
    wide = np.full((len(levels), count_of(groups)), np.nan)
    wide[places, groups] = numbers[value]
    grid.keep(~pd.Series(groups).duplicated().to_numpy())
    for name in (column, value, *filter(None, [kind])):
        del grid.columns[name]
    grid.columns |= {f"q{level_name(level)}": pd.Series(own) for level, own in zip(levels, wide, strict=True)}
    return True


def _spelt_alike(cells: "pd.Series[Any]") -> Ints:
    """A code for each cell, whatever its stray spaces."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.asarray(pd.factorize(pd.Index([as_text(cell) for cell in distinct]))[0][codes], dtype=np.int64)
