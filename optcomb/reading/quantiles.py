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
from optcomb.core.messages import Message, option
from optcomb.core.names import find, key, plain
from optcomb.reading import roles
from optcomb.reading.dates import as_text
from optcomb.reading.grid import Grid
from optcomb.reading.horizons import names_horizon
from optcomb.reading.labels import count_of, holds_labels, is_whole, row_ids
from optcomb.reading.numbers import read_numbers
from optcomb.reading.options import ReadOptions
from optcomb.tables import limits
from optcomb.tables.codes import TableCode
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
    columns = [name for by_level in sources.values() for name in by_level.values()]
    if insist:  # The other sources are never read.
        wanted = [name for name in sources if not name or find(name, options.forecasts or ())]
        sources = {name: sources[name] for name in wanted or sources}
    if any(find(name, columns) for name in (*(options.forecasts or ()), options.value_column, options.actual) if name):
        return
    if insist or turned or not _has_points(grid, sources, columns, options):
        _read(grid, sources, options)
        for name in (*columns, *(find(f"{source}-median", grid.columns) for source in sources)):
            grid.columns.pop(name or "", None)
        for name, values in grid.quantiles.items():
            grid.columns[name] = pd.Series(at_level(values, grid.levels, 0.5))
        grid.notes.append(
            Message(
                TableCode.QUANTILES_READ,
                "Read quantiles at {levels}, from {lowest} to {highest}. A source's point forecast is its median.",
                levels=counted(len(grid.levels), "level"),
                lowest=level_name(grid.levels[0]),
                highest=level_name(grid.levels[-1]),
            )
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
    sources: dict[str, Levels] = {}
    percents: dict[str, Levels] = {}
    for name in columns:
        if (match := _BOUND.fullmatch(name)) and 0 < float(match[3]) < 100:
            level = 0.5 + float(match[3]) / (200 if match[2] == "hi" else -200)
            sources.setdefault(match[1], {})[round(level, 12)] = name
        elif (match := _SHARE.fullmatch(name)) and (level := float(match[2].replace(",", "."))):
            # Without a q, a number after a name is more likely a constant of that model, as in ses_0.3.
            if not match[1] or re.search(r"q(uantile)?[ _-]?0", name, re.IGNORECASE):
                sources.setdefault(match[1] or "", {})[level] = name
        elif match := _PERCENT.fullmatch(name):
            percents.setdefault(match[1] or "", {})[round(float(match[2]) / 100, 12)] = name
    for source, by_level in percents.items():  # Numbered forecasters and quarters have such names too.
        if (
            len(by_level) > 1
            and 0 not in by_level
            and all(round(1 - level, 12) in by_level for level in by_level)
            and 0.49 not in by_level
        ):
            sources.setdefault(source, {}).update(by_level)
    return {source: by_level for source, by_level in sources.items() if len(by_level) > 1}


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
    has_actual = not options.has_separate_actuals or roles.named_actual(numeric, options)
    return len(numeric) > (1 if has_actual else 0)


def _names_a_label(name: str) -> bool:
    known = (*roles.TIME, *roles.SERIES, "year", "quarter", "month", "week", "day", "period", "cutoff", "origin")
    return plain(name) in known or roles.names_series(name) or names_horizon(name) or roles.is_unnamed(name)


def _read(grid: Grid, sources: dict[str, Levels], options: ReadOptions, quiet: Grid | None = None) -> None:
    middles = {
        source: middle
        for source, by_level in sources.items()
        if source
        and 0.5 not in by_level
        and (middle := find(f"{source}-median", grid.columns) or find(source, grid.columns))
    }
    sources = {
        source: ({0.5: middles[source]} if source in middles else {}) | by_level for source, by_level in sources.items()
    }
    numbers = read_numbers(
        quiet or grid, [name for by_level in sources.values() for name in by_level.values()], options
    )
    levels = tuple(sorted({level for by_level in sources.values() for level in by_level}))
    limits.refuse_past(len(grid.rows) * len(levels) * len(sources), limits.TABLE_CELLS, "Cells", "Use fewer levels.")
    absent = np.full(len(grid.rows), np.nan)
    value = options.value_column or roles.first_named(list(grid.columns), roles.VALUE) or "forecast"
    quantiles = {
        source or value: np.column_stack(
            [numbers[by_level[level]] if level in by_level else absent for level in levels]
        )
        for source, by_level in sources.items()
    }
    grid.quantiles, grid.levels, grid.quantile_warnings = _made_regular(quantiles, levels, grid.levels)
    if points := [name for name in middles.values() if not key(name).endswith("-median")]:
        template = "Took the point forecast of {sources} as its median."
        grid.quantile_warnings.append(Message(TableCode.POINT_AS_MEDIAN, template, sources=listed(points)))


def _made_regular(
    quantiles: dict[str, Floats], levels: tuple[float, ...], wanted: tuple[float, ...]
) -> tuple[dict[str, Floats], tuple[float, ...], list[str]]:
    """The levels that hardly any forecast lacks; in each row all of them or none, and in rising order."""
    present = np.concatenate([~np.isnan(values) for values in quantiles.values()])
    present = present[present.any(axis=1)]
    given = bool(wanted) and set(wanted) <= set(levels)
    kept = np.isin(levels, wanted) if given else present.sum(axis=0) >= 0.9 * max(len(present), 1)
    if not kept.any():
        raise InputError("The quantile forecasts have no level in common. Choose sources that share some.")
    warnings: list[str] = []
    lacking, crossed, regular = int((~present[:, kept].all(axis=1)).sum()), 0, {}
    if dropped := [level_name(level) for level, keep in zip(levels, kept, strict=True) if not (keep or given)]:
        template = "Left out the quantile level {levels}, which over a tenth of the forecasts lack."
        warnings.append(Message(TableCode.RARE_LEVELS, template, levels=listed(dropped)))
    for name, values in quantiles.items():
        values = np.where(np.isnan(values[:, kept]).any(axis=1, keepdims=True), np.nan, values[:, kept])
        crossed += int((np.diff(values, axis=1) < 0).any(axis=1).sum())
        regular[name] = np.sort(values, axis=1)
    if lacking:
        template = "Took {forecasts} as missing, for lack of some quantile levels."
        warnings.append(Message(TableCode.LEVELS_LACKING, template, forecasts=counted(lacking, "forecast")))
    if crossed:
        template = "Sorted the quantiles of {forecasts}, in which they crossed."
        warnings.append(Message(TableCode.QUANTILES_CROSSED, template, forecasts=counted(crossed, "forecast")))
    return regular, tuple(level for level, keep in zip(levels, kept, strict=True) if keep), warnings


def _turn_levels_across(grid: Grid, options: ReadOptions) -> bool:
    """From a row for each level to a column for each, if the table is such."""
    names = list(grid.columns)
    column = roles.first_named(names, ("outputtypeid", "quantile", "quantilelevel"))
    value = find(options.value_column, names) if options.value_column else roles.first_named(names, _VALUES)
    series = (options.series,) if isinstance(options.series, str) else options.series or ()
    if column is None or value is None or find(column, [part for name in series for part in name.split(",")]):
        return False
    kind = roles.first_named(names, ("outputtype", "type"))
    if kind and not _keep_quantile_rows(grid, kind, column):
        return False
    if not kind and holds_labels(grid.columns[column], options):
        return False
    numbers = read_numbers(grid, [column, value], options)
    levels, places = np.unique(numbers[column].round(12), return_inverse=True)
    if len(levels) < 2:
        return False
    if (wrong := ~((numbers[column] > 0) & (numbers[column] < 1))).any():
        index = int(wrong.argmax())
        raise InputError(
            Message(
                TableCode.BAD_LEVEL,
                "{place}: a quantile level lies between 0 and 1, as in 0.9. Correct it{way_out}.",
                place=grid.place(index, column),
                way_out=grid.way_out(index),
            )
        )
    others = [name for name in names if name not in (column, value) and not roles.is_unnamed(name)]
    labels = [_spelt_alike(grid.columns[name]) for name in others if not grid.columns[name].is_unique]
    groups = row_ids([np.zeros(len(places)), *labels])
    if count_of(cells := row_ids([groups, places])) < len(cells):
        index = int(pd.Series(cells).duplicated().to_numpy().argmax())
        raise InputError(
            Message(
                TableCode.DUPLICATE_LEVEL,
                "{place}: this level is given twice. Name each row's source in a column, remove one{way_out}.",
                place=grid.place(index, column),
                way_out=grid.way_out(index),
            )
        )
    limits.refuse_past(count_of(groups) * len(levels), limits.TABLE_CELLS, "Cells", "Use fewer levels.")
    wide = np.full((len(levels), count_of(groups)), np.nan)
    wide[places, groups] = numbers[value]
    grid.keep(~pd.Series(groups).duplicated().to_numpy())
    for name in (column, value, *filter(None, [kind])):
        del grid.columns[name]
    grid.columns |= {f"q{level_name(level)}": pd.Series(values) for level, values in zip(levels, wide, strict=True)}
    return True


def _keep_quantile_rows(grid: Grid, kind_column: str, level_column: str) -> bool:
    """Of a hub's kinds of output, if they hold two levels or more. Returns whether they do."""
    codes, labels = pd.factorize(grid.columns[kind_column])
    kinds = [key(as_text(label)) for label in labels]
    if "quantile" not in kinds:
        return False
    wanted = np.isin(codes, [code for code, name in enumerate(kinds) if name == "quantile"])
    if grid.columns[level_column][wanted].nunique() < 2:
        return False
    grid.keep(wanted)
    if others := sorted(set(kinds) - {"quantile"}):
        point = next((name for name in ("median", "mean", "point") if name in others), "NAME")
        grid.warnings.append(
            Message(
                TableCode.ONLY_QUANTILES_TAKEN,
                "Took the quantiles in '{column}', and left out its {others}. For point forecasts use {where}.",
                column=kind_column,
                others=listed(others),
                where=option(f"data.where.{kind_column}", point),
            )
        )
    return True


def _spelt_alike(cells: "pd.Series[Any]") -> Ints:
    """A code for each cell, whatever its stray spaces."""
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    return np.asarray(pd.factorize(pd.Index([as_text(cell) for cell in distinct]))[0][codes], dtype=np.int64)
