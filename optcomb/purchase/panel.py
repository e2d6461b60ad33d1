"""A table of many series as the parts of one purchase."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from optcomb.algorithms.portfolio.cells import Cell, Cells, Executor, here
from optcomb.algorithms.portfolio.costs import SeriesCosts
from optcomb.algorithms.portfolio.padded import FOLDS
from optcomb.algorithms.portfolio.solver import PortfolioSolver
from optcomb.core.arrays import Floats, Mask
from optcomb.core.errors import InputError, counted, listed, nearest
from optcomb.core.names import find, key
from optcomb.kernels.compiling import jit_in_use
from optcomb.problems.weights import WeightProblem, purchase_of
from optcomb.purchase.options import Priced
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.keys import ONLY_SERIES, loosely
from optcomb.tables.sample import Sample, Training, empty_columns_warning, require_one_series, training
from optcomb.tables.table import Table

_PLAIN_FITS, _PLAIN_PROGRAMS = 10_000, 300
"""About so many small fits take as long as loading the kernels."""


@dataclass(eq=False)
class Panel:
    spec: Priced
    names: tuple[str, ...]
    ids: list[Any] = field(default_factory=list)
    parts: list[Cell] = field(default_factory=list)
    fitted: list[Training] = field(default_factory=list)
    """By part."""
    failures: dict[tuple[Any, int | None], InputError] = field(default_factory=dict)
    """By series and horizon. A series with no part is not among the `ids`."""
    warnings: list[str] = field(default_factory=list)
    values: Floats = field(default_factory=lambda: np.ones(1))
    current_is_whole: bool = True

    @classmethod
    def of(cls, spec: Priced, table: Table, series: dict[Any, Table] | None = None) -> "Panel":
        """`series` has each one's rows to fit on, if not all."""
        spec.require_columns(table.names, table.warnings)
        spec.require_horizons_in(table)
        if table.residuals:
            spec.require_fit_for_residuals()
        present = np.asarray((~np.isnan(table.forecasts) & ~np.isnan(table.actual)[:, None]).any(axis=0))
        panel = cls(spec, tuple(name for name, has in zip(table.names, present, strict=True) if has))
        empty = np.array(table.names)[~present & ~spec.among(spec.never_use, table.names)].tolist()
        panel.warnings += [empty_columns_warning(empty)] if empty else []
        panel.current_is_whole = not (spec.among(spec.current or (), table.names) & ~present).any()
        for series_id, own in (each_series(table) if series is None else series).items():
            panel._add(series_id, own, np.cumsum(present) - 1)
        if not panel.parts:
            raise InputError(
                f"No series can be fitted. {next(iter(panel.failures.values()), 'Add rows with actuals.')}"
            )
        panel.values = panel._values(table)
        lone = dict.fromkeys(panel.ids[part.series] for part in panel.parts if part.stamps[0] == part.stamps[-1])
        if spec.validate and lone:
            named = f"{counted(len(lone), 'series')} ({listed(lone, 3)})"
            panel.warnings.append(
                f"With one period there is nothing to hold out, so the fitted loss counts in {named}."
            )
        return panel

    @classmethod
    def of_one(cls, spec: Priced, sample: Sample) -> "Panel":
        sample = spec.measure.rows_of(sample)
        periods = np.arange(sample.rows) // (len(sample.levels) if spec.measure.of_quantiles else 1)
        return cls(spec, sample.names, [None], [Cell(0, None, sample, np.arange(len(sample.names)), periods)])

    def _add(self, series_id: Any, table: Table, places: Any) -> None:
        spec, before = self.spec, len(self.parts)
        horizons = table.origins.horizons if spec.by_horizon and table.origins else None
        for horizon in [None] if horizons is None else np.unique(horizons).tolist():
            own = table if horizons is None else table.take(horizons == horizon)
            try:
                require_one_series(table)
                fitted = training(own, spec.window, spec.discount)
                spec.measure.on(fitted.sample).require_defined(fitted.sample.actual, fitted.sample.place)
            except InputError as error:
                self.failures[series_id, horizon] = error
                continue
            self.warnings += [text for text in spec.fill_warnings(fitted.sample) if text not in self.warnings]
            fitted = replace(fitted, sample=spec.refilled(fitted.sample))
            rows = spec.measure.rows_of(fitted.sample)
            self.parts.append(Cell(len(self.ids), horizon, rows, places[fitted.columns], rows.when.time.stamps))
            # A source that covers only some series is usual here.
            absent = empty_columns_warning([name for name in own.names if name not in fitted.sample.names])
            self.fitted.append(replace(fitted, warnings=tuple(text for text in fitted.warnings if text != absent)))
        self.ids += [series_id] * (len(self.parts) > before)

    def _values(self, table: Table) -> Floats:
        if (given := self.spec.series_value) is None:
            return np.ones(len(self.ids))
        known = _from_column(table, given) if isinstance(given, str) else _by_id(table, given)
        values = np.array([known.get(series_id, np.nan) for series_id in self.ids])
        if (wrong := (values < 0) | np.isinf(values)).any():
            raise InputError(f"series_value: that of {self.ids[int(wrong.argmax())]} must be a number of 0 or more.")
        if lacking := [one for one, value in zip(self.ids, values, strict=True) if np.isnan(value)]:
            named = f"{counted(len(lacking), 'series')} ({listed(lacking, 3)})"
            self.warnings.append(f"series_value has none for {named}; took 1.")
        return np.where(np.isnan(values), 1.0, values)

    @cached_property
    def rules(self) -> WeightProblem:
        return self.spec.rules_for(self.names)

    @property
    def fees(self) -> Floats:
        return self.spec.fees_for(self.names)

    @property
    def current(self) -> Mask | None:
        return None if self.spec.current is None else self.spec.among(self.spec.current, self.names)

    @property
    def baseline(self) -> Mask | None:
        """Today's purchase, if the table can say how it would do."""
        return self.current if self.current_is_whole else None

    def buyer(self, settings: SolverSettings, spread: Executor = here, searches: bool = True) -> PortfolioSolver:
        purchase, loss, count = purchase_of(self.rules), self.spec.measure, len(self.names)
        decided = (purchase.prices + self.fees + purchase.min_weight > 0).sum() + len(purchase.bundle_prices)
        purchases = 2 ** min(count if purchase.max_forecasts < count else int(decided), count, 9) if searches else 1
        fits = len(self.parts) * (purchases * (1 + FOLDS * self.spec.validate) + 2 * FOLDS)
        plain = loss.squared and not (self.spec.bounds or purchase.min_weight)
        on_kernels = jit_in_use() or fits > (_PLAIN_FITS if plain else _PLAIN_PROGRAMS)
        parts = Cells(self.parts, self.names, loss.on(self.parts[0].sample), on_kernels and loss.convex, spread)
        return PortfolioSolver(SeriesCosts(parts, self.rules, self.values, self.fees), self.spec.validate, settings)


def for_sharing(spec: Priced, table: Table) -> Table:
    """Without the column of values; and without a source in never_use wherever its gaps would cost a series rows."""
    table = spec.table_for(table)
    if isinstance(column := spec.series_value, str):
        about = [text for text in table.warnings if text.startswith("Left out") and text.count("'") == 2]
        said = tuple(text for text in table.warnings if not (text in about and f"'{key(column)}'" in key(text)))
        table = table.select([name for name in table.names if key(name) != key(column)])
        table = replace(
            table, warnings=said, notes=(*table.notes, f"Took '{column}' as each series' value, and as no forecast.")
        )
    missing, starts = np.isnan(table.forecasts), table.series_bounds[:-1]
    gappy = np.logical_or.reduceat(missing & ~np.isnan(table.actual)[:, None], starts) & spec.among(
        spec.never_use, table.names
    )
    hidden = np.repeat(gappy, np.diff(table.series_bounds), axis=0) & ~missing
    if not hidden.any():
        return table
    names = listed(map(repr, np.array(table.names)[hidden.any(axis=0)].tolist()))
    text = f"Ignored {names} in the series where it has gaps, as it is in never_use."
    matters = spec.current is not None or spec.beat_best
    said = (f"{text} There it counts for nothing in beat_best, and no saving is stated against it.",) * matters
    notes = (*table.notes, *[text] * (not matters))
    return replace(
        table, forecasts=np.where(hidden, np.nan, table.forecasts), notes=notes, warnings=(*table.warnings, *said)
    )


def _from_column(table: Table, column: str) -> Mapping[Any, float]:
    constants = table.constants or {}
    if not (found := find(column, constants)):
        raise InputError(
            f"series_value: no column '{column}' of numbers is the same in every row of each series. Add one to the "
            "forecasts, or give a value for each series by its name."
        )
    return constants[found]


def _by_id(table: Table, given: Mapping[str, float]) -> dict[Any, float]:
    exact = {str(series_id): series_id for series_id in table.ids_present()}
    loose = {loosely(text): series_id for text, series_id in exact.items()}
    if unknown := [name for name in given if name not in exact and loosely(name) not in loose]:
        raise InputError(f"series_value: there is no series '{unknown[0]}'. {nearest(unknown[0], exact)}")
    return {exact[name] if name in exact else loose[loosely(name)]: value for name, value in given.items()}


def each_series(table: Table) -> dict[Any, Table]:
    return dict(zip(table.ids_present() or [ONLY_SERIES], table.each_series(), strict=True))
