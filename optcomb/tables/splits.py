"""How a table's rows are put into cells: by series, horizon and season, pooled or not, with some held out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optcomb.core.arrays import Ints, Mask
from optcomb.core.errors import InputError, listed
from optcomb.tables.batch import ALL_KNOWN, Batch, DataNeeds, Labels, all_rows
from optcomb.tables.groups import Groups
from optcomb.tables.holdout import Holdout, hold_out
from optcomb.tables.sample import Sample
from optcomb.tables.table import Table
from optcomb.tables.training import Refusals, training_rows, unfit_groups, with_repeated_times


@dataclass(frozen=True)
class Design:
    """Which rows share a set of weights, and which of them count."""

    by_horizon: bool = False
    seasons: int | None = None
    window: int | None = None
    discount: float | None = None
    pooled: bool = False
    """All series share their weights."""
    holdout: Holdout | None = None
    together: bool = False
    """One decision is made for all the series, so they hold out the same origins."""
    borrows: bool = False
    """A cell with too few rows, or with none, can take its weights from others."""
    looks_ahead: bool = False
    """A source covers a cell even if it has forecasts only for the cell's later rows."""


class Split:
    """A table's rows by their use.

    A unit is what gets a result: a series, or one horizon of a series. A group is what gets weights: a unit, or with
    pooling the units of one horizon. A group has a cell for each season.
    """

    def __init__(self, table: Table, design: Design, needs: DataNeeds, impute: Callable[[Sample], Sample]) -> None:
        self.table, self.design, self.needs, self._impute = table, design, needs, impute
        self.series = Groups.by_series(table)
        self.refused_series: Refusals = {} if design.pooled else with_repeated_times(table, self.series)
        self.earlier, self.held = np.ones(len(table), dtype=bool), np.zeros(len(table), dtype=bool)
        """By row: whether it may be fitted on, and whether it is held out."""
        if design.holdout is not None:
            self._hold_out(design.holdout)
        last_known = self.series.reduce(np.maximum, np.where(np.isnan(table.actual), -1, self.series.rows), -1)
        self.future = np.flatnonzero(self.series.rows > last_known[self.series.labels])
        """The rows after each series' last actual."""
        self._number_units()
        self._select_rows()

    def _hold_out(self, holdout: Holdout) -> None:
        together = self.design.together or self.design.pooled
        self.earlier, self.held, too_short = hold_out(self.table, self.series, holdout, together)
        # Pooled weights still serve a series that is too short to be scored.
        if not self.design.pooled or len(too_short) == len(self.series):
            self.refused_series = too_short | self.refused_series

    def _number_units(self) -> None:
        series = self.series.labels
        if not self.design.by_horizon:
            self.unit_of_row, self.unit_series = series, np.arange(len(self.series))
            self.unit_horizon = np.zeros(len(self.series), dtype=np.int64)
            return
        assert self.table.origins is not None
        horizons, codes = np.unique(self.table.origins.horizons, return_inverse=True)
        keys, in_use = series * len(horizons) + codes, self.earlier | self.design.pooled
        in_use[self.future] = True
        starts_later = (self.series.count(in_use) == 0)[series]
        in_use |= starts_later & ~np.isin(series, list(self.refused_series))
        units = np.unique(keys[in_use])
        self.unit_series, self.unit_horizon = units // len(horizons), horizons[units % len(horizons)]
        self.unit_of_row = np.where(in_use, np.searchsorted(units, keys), -1)

    def _select_rows(self) -> None:
        table, design = self.table, self.design
        rows = np.flatnonzero(self.earlier)
        self.units = Groups.of(rows, self.unit_of_row[rows], len(self.unit_series))
        """Each unit's rows that may be fitted on."""
        if design.pooled:
            horizons, self.unit_group = np.unique(self.unit_horizon, return_inverse=True)
            rows = rows[np.argsort(table.time.stamps[rows], kind="stable")]
            self._groups = Groups.of(rows, self.unit_group[self.unit_of_row[rows]], len(horizons))
            self._group_labels = np.zeros(len(horizons), dtype=np.int64), horizons
        else:
            self.unit_group, self._groups = np.arange(len(self.units)), self.units
            self._group_labels = self.unit_series, self.unit_horizon
        fills = self.needs.allows_missing or table.missing == "fill"
        self._fitted_table = replace(table, is_pooled=True) if design.pooled else table
        self.training = training_rows(self._fitted_table, self._groups, design.window, fills)
        self.refused_groups = unfit_groups(table, self.training, fills)
        if design.seasons and design.seasons > self._groups.sizes.max(initial=0) + 1000:
            raise InputError(f"seasons = {design.seasons} is more than the table has rows. Use fewer seasons.")
        if design.looks_ahead:
            self._add_later_sources(np.ones(len(self.units), dtype=bool))
        if design.borrows:
            self._admit_new_groups()
        if design.seasons:
            self.refused_groups = self._short_seasons(design.seasons) | self.refused_groups

    def _add_later_sources(self, groups: Mask) -> None:
        """These groups gain the sources that any of their rows has, if some group has a history of them."""
        columns, rows = self.training.columns.copy(), np.flatnonzero(np.append(groups, False)[self.unit_of_row])
        by_group = Groups.of(rows, self.unit_of_row[rows], len(groups))
        present = by_group.reduce(np.logical_or, ~np.isnan(self.table.forecasts[by_group.rows]), False)
        columns |= present & columns.any(axis=0)
        self.training = replace(self.training, columns=columns)

    def _admit_new_groups(self) -> None:
        """Those with no actuals yet."""
        new = self.training.with_actual.sizes == 0
        self._add_later_sources(new)
        for group in np.flatnonzero(new & self.training.columns.any(axis=1)).tolist():
            del self.refused_groups[group]

    @property
    def season_count(self) -> int:
        return self.design.seasons or 1

    @cached_property
    def season_of_row(self) -> Ints:
        if not self.design.seasons:
            return np.zeros(len(self.table), dtype=np.int64)
        return self.table.time.calendar.seasons(self.table.time.stamps, self.design.seasons)

    @cached_property
    def units_with_future(self) -> Mask:
        return np.asarray(np.bincount(self.unit_of_row[self.future], minlength=len(self.units)) > 0)

    def cells_of(self, rows: Ints) -> Ints:
        """The cell whose weights apply to each of these rows."""
        groups = self.unit_group[self.unit_of_row[rows]]
        return groups * self.season_count + self.season_of_row[rows] if self.design.seasons else groups

    @cached_property
    def cells(self) -> Groups:
        fitted = self.training.groups
        if not self.design.seasons:
            return fitted
        return Groups.of(fitted.rows, self.cells_of(fitted.rows), len(fitted) * self.design.seasons)

    def _short_seasons(self, seasons: int) -> Refusals:
        names = self.table.time.calendar.season_names(seasons)
        counts, needed = self.cells.sizes.reshape(-1, seasons), self.needs.least_rows_for(self.training.columns)
        if self.design.borrows:  # A season then needs rows only in some series or horizon.
            counts = np.broadcast_to(counts.sum(axis=0), counts.shape)
        refusals = {}
        for group in np.flatnonzero(counts.min(axis=1) < needed).tolist():
            pairs = zip(names, counts[group], strict=True)
            short = listed(f"{name} ({count})" for name, count in pairs if count < needed[group])
            refusals[group] = InputError(
                f"Too few rows in season {short}: {self.needs.method} needs {needed[group]} in each. Add rows, or use "
                "fewer seasons."
            )
        return refusals

    @cached_property
    def group_batch(self) -> Batch:
        """With a cell for each group, whatever the seasons."""
        fitted, (series, horizon) = self.training.groups, self._group_labels
        active = np.ones(len(fitted), dtype=bool)
        active[list(self.refused_groups)] = False
        active &= ~np.isin(series, list(self.refused_series))
        return Batch(
            self.table,
            self._impute(all_rows(self._fitted_table)),
            fitted.rows,
            fitted.bounds[:-1],
            fitted.bounds[1:],
            self.training.columns,
            Labels(series, horizon, np.zeros_like(series), np.full(len(series), ALL_KNOWN)),
            active,
            self.design.discount,
            self._groups.periods(self.table.time) if self.design.discount else None,
            np.flatnonzero(self.held) if self.design.holdout else None,
        )

    @cached_property
    def batch(self) -> Batch:
        whole, seasons = self.group_batch, self.design.seasons
        if not seasons:
            return whole
        group, season = np.divmod(np.arange(len(whole) * seasons), seasons)
        labels = Labels(*(axis[group] for axis in whole.labels))._replace(season=season)
        return replace(
            whole,
            rows=self.cells.rows,
            starts=self.cells.bounds[:-1],
            ends=self.cells.bounds[1:],
            columns=whole.columns[group],
            labels=labels,
            active=whole.active[group],
        )

    def require_fit(self) -> None:
        """Raise why the first series, or else the first group, cannot be fitted."""
        for error in (*self.refused_series.values(), *self.refused_groups.values()):
            raise error
