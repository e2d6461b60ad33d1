"""The cells of a backtest: for each row, the rows that were known when it was forecast."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from optcomb.core.arrays import Ints, Mask
from optcomb.tables.batch import Batch, DataNeeds, Labels, all_rows
from optcomb.tables.groups import Groups
from optcomb.tables.sample import Sample
from optcomb.tables.splits import Design
from optcomb.tables.table import Table
from optcomb.tables.training import Refusals, lack_of_rows, too_few_left, training_rows, with_repeated_times


def _by_horizon(table: Table, groups: Groups) -> tuple[Groups, Ints]:
    """Each group divided by horizon, and the group that each part comes from."""
    assert table.origins is not None
    horizons, codes = np.unique(table.origins.horizons[groups.rows], return_inverse=True)
    keys, labels = np.unique(groups.labels * len(horizons) + codes, return_inverse=True)
    return Groups.of(groups.rows, labels, len(keys)), keys // max(len(horizons), 1)


class CommonRows:
    """All methods are scored on the same rows of a series.

    Those are the complete rows. Where too few are complete, they are the rows with any forecast, and the methods
    that need complete ones are refused for that series.
    """

    def __init__(self, table: Table, needs_complete: bool, by_horizon: bool) -> None:
        series = Groups.by_series(table)
        lenient = training_rows(table, series, None, fills=True)
        self.columns, self.with_actual = lenient.columns, lenient.with_actual
        forecasts, rows = self.columns.sum(axis=1), lenient.with_actual.sizes
        empty = np.flatnonzero(lenient.groups.sizes == 0).tolist()
        self.refused: Refusals = {number: lack_of_rows(table, 0, rows[number], forecasts[number]) for number in empty}
        self.refused |= with_repeated_times(table, series)
        self.too_ragged: Refusals = {}
        keep = ~np.isin(lenient.groups.labels, list(self.refused))
        if needs_complete and table.missing != "fill":
            parts = _by_horizon(table, series)[0] if by_horizon else series
            complete = np.zeros(len(table), dtype=bool)
            complete[training_rows(table, parts, None, fills=False).groups.rows] = True
            counts = series.count(complete)
            ragged = too_few_left(counts, rows, forecasts)
            for number in np.flatnonzero(ragged).tolist():
                self.too_ragged[number] = lack_of_rows(table, counts[number], rows[number], forecasts[number])
            keep &= complete[lenient.groups.rows] | ragged[lenient.groups.labels]
        self.groups = lenient.groups.where(keep)
        self.dropped = lenient.dropped + lenient.groups.sizes - self.groups.sizes
        self.filled = lenient.filled


class InformationSet:
    """What was known at the origin of each common row. The arrays have a value for each entry of `rows`."""

    def __init__(self, table: Table, common: CommonRows, gap: int) -> None:
        """`gap` withholds the latest so many periods."""
        self.table, self.common, self.rows = table, common, common.groups
        rows, series, stamps = self.rows.rows, self.rows.labels, table.time.stamps
        every = Groups.by_series(table)
        self.periods = every.periods(table.time)
        """By row of the table."""
        latest = self.periods[rows] - 1
        if table.cutoffs is not None:
            ends = every.search(stamps, series, table.cutoffs[rows])
            latest = np.minimum(np.where(ends > every.bounds[series], self.periods[ends - 1], -1), latest)
        self.latest = latest - gap
        """The last period whose actual was known."""
        self.ahead = np.where((latest >= 0) | (table.cutoffs is None), self.periods[rows] - self.latest, gap + 1)
        ends = every.search(self.periods, series, self.latest)
        self.known_by = np.where(ends > every.bounds[series], stamps[ends - 1], stamps[every.bounds[series]] - 1)
        """The same as a time."""
        self.known_rows = self.rows.search(stamps[rows], series, self.known_by) - self.rows.bounds[series]
        self.horizons = np.zeros(len(rows), dtype=np.int64) if table.origins is None else table.origins.horizons[rows]
        self._gap = gap

    @cached_property
    def source(self) -> Sample:
        source = all_rows(self.table)
        if not self._gap:
            return source
        cutoffs = self.table.time.stamps - 1
        cutoffs[self.rows.rows] = self.known_by
        return replace(source, dating=replace(source.when, cutoffs=cutoffs))


class RollingOrigins:
    """One method's view of a backtest. Its rows fall into histories: a series', or one horizon's or season's of it."""

    def __init__(self, known: InformationSet, design: Design, needs: DataNeeds) -> None:
        self.known, self.design = known, design
        table, common = known.table, known.rows
        seasons = np.zeros(len(common.rows), dtype=np.int64)
        if design.seasons:
            seasons = table.time.calendar.seasons(table.time.stamps[common.rows], design.seasons)
        horizons, codes = np.unique(known.horizons * design.by_horizon, return_inverse=True)
        shape = len(common), max(len(horizons), 1), design.seasons or 1
        keys, self.history = np.unique(
            np.ravel_multi_index((common.labels, codes, seasons), shape), return_inverse=True
        )
        self.histories = Groups.of(common.rows, self.history, len(keys))
        self._series, codes, self._season = np.unravel_index(keys, shape)
        self._horizon = horizons[codes]
        self.unit = np.unique(keys // shape[2], return_inverse=True)[1][self.history]
        """For each common row: its series, or its horizon of that series."""
        self._columns = known.common.columns[self._series]
        if design.by_horizon and (design.looks_ahead or not needs.allows_missing):
            self._columns = self.histories.reduce(np.logical_or, ~np.isnan(table.forecasts[self.histories.rows]), False)
        self._least_rows = needs.least_rows_for(known.common.columns)[self._series]

    def _spans(self, history: Ints, known_by: Ints) -> tuple[Ints, Ints]:
        """The entries of `histories` at which the rows to fit on start and end."""
        stamps = self.known.table.time.stamps[self.histories.rows]
        ends = self.histories.search(stamps, history, known_by)
        if not self.design.window:
            return self.histories.bounds[history], ends
        return self.histories.search(stamps, history, self._oldest(history, known_by, self.design.window), "left"), ends

    def _oldest(self, history: Ints, known_by: Ints, window: int) -> Ints:
        """The window counts periods with an actual, complete or not."""
        table, counted = self.known.table, self.known.common.with_actual
        if self.design.by_horizon:
            counted = _by_horizon(table, counted)[0]
        group_of_row = np.zeros(len(table), dtype=np.int64)
        group_of_row[counted.rows] = counted.labels
        groups = group_of_row[self.histories.rows[self.histories.bounds[history]]]
        counted = counted.where(counted.changes(table.time.stamps[counted.rows]))
        stamps = table.time.stamps[counted.rows]
        return np.asarray(stamps[np.maximum(counted.search(stamps, groups, known_by) - window, counted.bounds[groups])])

    @cached_property
    def _own_spans(self) -> tuple[Ints, Ints]:
        return self._spans(self.history, self.known.known_by)

    def can_fit(self) -> Mask:
        """For each common row: whether enough rows were known to fit on."""
        starts, ends = self._own_spans
        return np.asarray(ends - starts >= self._least_rows[self.history])

    def batch(self, wanted: Ints, coupled: bool, times: Ints | None = None) -> tuple[Batch, Ints]:
        """The cells that these common rows need, and each row's cell.

        Where the series are `coupled`, every origin has a cell for every history, whether or not it is forecast then.
        With `times`, each row is forecast from what was known by its own, and has a cell of just that time.
        """
        history, known_by = self.history[wanted], self.known.known_by[wanted] if times is None else times
        if coupled:
            distinct, places = np.unique(known_by, return_inverse=True)
            cell_of_row = history * len(distinct) + places
            history, known_by = (
                np.repeat(np.arange(len(self.histories)), len(distinct)),
                np.tile(distinct, len(self.histories)),
            )
            starts, ends = self._spans(history, known_by)
        else:
            if times is None:
                starts, ends = (side[wanted] for side in self._own_spans)
                keys = ends * (len(self.histories.rows) + 1) + starts
            else:
                starts, ends = self._spans(history, times)
                keys = history * len(times) + np.unique(times, return_inverse=True)[1]
            _, first, cell_of_row = np.unique(keys, return_index=True, return_inverse=True)
            starts, ends, history, known_by = starts[first], ends[first], history[first], known_by[first]
        batch = Batch(
            self.known.table,
            self.known.source,
            self.histories.rows,
            starts,
            np.maximum(ends, starts),
            self._columns[history],
            Labels(self._series[history], self._horizon[history], self._season[history], known_by),
            ends - starts >= self._least_rows[history],
            self.design.discount,
            self.known.periods,
        )
        return batch, cell_of_row
