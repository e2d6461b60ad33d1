"""For each row of a backtest: which rows were known when it was forecast."""

import math
from dataclasses import replace

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.fitting.seasons import seasons_of
from optcomb.models.base.combination import Combination
from optcomb.results.comparison import Test
from optcomb.studies.significance import by_origin, diebold_mariano
from optcomb.tables.sample import Training
from optcomb.tables.table import Table


class InformationSet:
    """Every array has an entry for each of the `fitted` rows."""

    def __init__(self, table: Table, fitted: Training, gap: int) -> None:
        self.table, self.fitted = table, fitted
        rows, every = fitted.rows, table.time.periods()
        self.periods, self._with_actual = every[rows], np.unique(every[~np.isnan(table.actual)])
        latest = self.periods - 1
        if table.cutoffs is not None:
            ends = np.searchsorted(table.time.stamps, table.cutoffs[rows], side="right")
            latest = np.minimum(np.where(ends > 0, every[ends - 1], -1), latest)
        self.latest = latest - gap
        self._ahead = np.where((latest >= 0) | (table.cutoffs is None), self.periods - self.latest, gap + 1)
        self.ends = np.searchsorted(self.periods, self.latest, side="right")
        self.horizons = np.zeros(len(rows), dtype=np.int64) if table.origins is None else table.origins.horizons[rows]
        self.sample = sample = fitted.sample
        """Its rows know of the gap too."""
        if gap:
            stamps = sample.when.time.stamps
            cutoffs = np.where(self.ends > 0, stamps[self.ends - 1], stamps[0] - 1)
            self.sample = replace(sample, dating=replace(sample.when, cutoffs=cutoffs))

    def horizon_groups(self, spec: Combination) -> list[Ints]:
        groups = self.horizons * spec.by_horizon
        return [np.flatnonzero(groups == group) for group in np.unique(groups)]

    def spans(self, spec: Combination, window: int | None) -> list[tuple[Ints, Ints, Ints]]:
        """Per season and horizon: its rows, and where among them each one's training starts and ends."""
        seasons, spans = seasons_of(spec, self.table, self.fitted.rows), []
        for group in self.horizon_groups(spec):
            oldest = np.zeros(len(self.ends), dtype=np.int64)
            if length := spec.window or window:  # It counts periods with an actual, complete or not.
                counted = self._periods_with_actual(group) if spec.by_horizon else self._with_actual
                oldest = counted[np.maximum(np.searchsorted(counted, self.latest, side="right") - length, 0)]
            for own in [group] if seasons is None else [group[seasons[group] == s] for s in np.unique(seasons[group])]:
                periods = self.periods[own]
                ends = np.searchsorted(periods, self.latest[own], side="right")
                spans.append((own, np.searchsorted(periods, oldest[own]), ends))
        return spans

    def _periods_with_actual(self, group: Ints) -> Ints:
        table = self.table
        assert table.origins is not None
        own = (table.origins.horizons == self.horizons[group[0]]) & ~np.isnan(table.actual)
        return np.unique(table.time.periods()[own])

    def can_fit(self, spec: Combination, window: int | None) -> Mask:
        able = np.zeros(len(self.ends), dtype=bool)
        for own, starts, ends in self.spans(spec, window):
            able[own] = ends - starts >= spec.least_rows(len(self.fitted.columns))
        return able

    def test(self, rows: Ints, errors: Floats, mean_errors: Floats, one_horizon: bool) -> Test | None:
        """Against the plain mean. Errors overlap for as many periods as their origin lies before their target."""
        if self.table.is_pooled:
            return None
        ahead = int((self._ahead[rows] if one_horizon else self._ahead).max())
        overlap = self.table.origins is not None and (np.diff(self.periods[rows]) == 0).any()
        steps = np.diff(np.unique((self.latest if overlap else self.periods)[rows]))
        spaced = len(steps) and self.table.origins is not None
        horizon = math.ceil(ahead / float(np.median(steps.astype(float)))) if spaced else ahead
        if overlap:
            statistic, p_value = by_origin(errors, mean_errors, self.latest[rows], horizon)
        else:
            statistic, p_value = diebold_mariano(errors, mean_errors, horizon)
        if np.isnan(statistic):
            return None
        return {"statistic": statistic, "p_value": p_value, "against": "mean", "horizon": ahead}
