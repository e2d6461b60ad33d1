"""The backtest of one series, or of pooled ones."""

from bisect import insort
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.errors import InputError
from optcomb.fitting.intervals import conformal_rank, least_errors
from optcomb.fitting.seasons import seasons_of
from optcomb.losses import every_loss
from optcomb.models.base.combination import Combination
from optcomb.models.base.origins import weights_at_origins
from optcomb.progress import Progress, silent
from optcomb.solvers.protocol import SolverSettings
from optcomb.studies.comparison import Entry, Kind, Test, failed_entry, new_entry
from optcomb.studies.significance import diebold_mariano
from optcomb.tables.sample import training
from optcomb.tables.table import Table

_WARM_UP_ROWS = 100


@dataclass(frozen=True)
class Design:
    methods: dict[str, Combination]
    holdout: int | None
    window: int | None
    gap: int
    settings: SolverSettings


class _Origins:
    """For each complete row: which rows were known when it was forecast."""

    def __init__(self, design: Design, table: Table) -> None:
        if table.residuals:
            raise InputError("A backtest needs forecasts and actuals, not residuals alone.")
        self.table, self.fitted = table, training(table)
        rows = self.fitted.rows
        self.periods = table.time.periods()[rows]
        stamps = table.time.stamps[rows]
        latest = self.periods - 1
        self.horizon = design.gap + 1
        if table.cutoffs is not None:
            ends = np.searchsorted(stamps, table.cutoffs[rows], side="right")
            latest = np.where(ends > 0, self.periods[ends - 1], -1)
            self.horizon += int(np.maximum(self.periods - latest, 1)[ends > 0].max(initial=1)) - 1
        self.latest = np.minimum(latest, self.periods - 1) - design.gap
        self.ends = np.searchsorted(self.periods, self.latest, side="right")

    def spans(self, spec: Combination, window: int | None) -> list[tuple[Ints, Ints, Ints]]:
        """Per season: its rows, and where among them each one's training starts and ends."""
        seasons = seasons_of(spec, self.table, self.fitted.rows)
        window = spec.window or window
        distinct = np.unique(self.periods)
        oldest = np.zeros(len(self.ends), dtype=np.int64)
        if window is not None:
            oldest = distinct[np.maximum(np.searchsorted(distinct, self.latest, side="right") - window, 0)]
        groups = (
            [np.arange(len(oldest))] if seasons is None else [np.flatnonzero(seasons == s) for s in np.unique(seasons)]
        )
        return [
            (
                own,
                np.searchsorted(self.periods[own], oldest[own]),
                np.searchsorted(self.periods[own], self.latest[own], side="right"),
            )
            for own in groups
        ]

    def can_fit(self, spec: Combination, window: int | None) -> Any:
        able = np.zeros(len(self.ends), dtype=bool)
        for own, starts, ends in self.spans(spec, window):
            able[own] = ends - starts >= spec.least_rows(len(self.fitted.columns))
        return able


def backtest(design: Design, table: Table, progress: Progress = silent) -> tuple[list[Entry], Ints]:
    """The entries, and the rows of the table that were scored."""
    origins = _Origins(design, table)
    sample = origins.fitted.sample
    for spec in design.methods.values():
        spec.require_names_in(table.names)
    able = np.logical_and.reduce([origins.can_fit(spec, design.window) for spec in design.methods.values()])
    scored = _scored_rows(design, origins, able)
    # Earlier origins are fitted too, only so that the first scored rows already have errors for an interval.
    warm_up = np.flatnonzero(able & (origins.ends >= scored[0] // 3))
    forecast_rows = np.union1d(warm_up[warm_up < scored[0]][-_WARM_UP_ROWS:], scored)
    actual, mean_errors = sample.actual[scored], sample.errors[scored].mean(axis=1)
    prices = next(((s.over, s.under) for s in design.methods.values() if s.loss == "asymmetric"), (1.0, 1.0))
    labels = table.time.take(origins.fitted.rows[scored]).labels()

    def entry(label: str, kind: Kind, values: Floats) -> Entry:
        errors, baseline = values - actual, np.linalg.norm(mean_errors)
        statistic, p_value = diebold_mariano(errors, mean_errors, origins.horizon)
        test: Test = {"statistic": statistic, "p_value": p_value, "against": "mean", "horizon": origins.horizon}
        return {
            **new_entry(label, kind, len(scored)),
            "losses": every_loss(errors, actual, *prices),
            "rmse_over_mean": float(np.linalg.norm(errors) / baseline) if baseline else None,
            "diebold_mariano": None if np.isnan(statistic) or table.is_pooled else test,
            "time": labels,
            "actual": actual.tolist(),
            "forecast": values.tolist(),
        }

    entries = []
    for label, spec in design.methods.items():
        try:
            values, weights = _forecasts(spec, design, origins, forecast_rows)
        except InputError as error:
            entries.append(failed_entry(label, str(error)))
            continue
        found = entry(label, "combination", values[scored])
        _add_intervals(found, spec, origins, values, forecast_rows, scored)
        if spec.row_rule is None:
            found["weights"] = dict(zip(sample.names, weights[scored].T.tolist(), strict=True))
        entries.append({**found, "specification": spec.to_data()})
        progress(len(entries), len(design.methods))
    entries += [entry(name, "single", sample.forecasts[scored, column]) for column, name in enumerate(sample.names)]
    entries[0]["warnings"], entries[0]["notes"] = [*table.warnings, *origins.fitted.warnings], list(table.notes)
    return entries, origins.fitted.rows[scored]


def _scored_rows(design: Design, origins: _Origins, able: Any) -> Ints:
    count = len(able)
    if design.holdout is None:
        scored = np.flatnonzero(able & (origins.ends >= count // 3))
        scored = scored if len(scored) else np.flatnonzero(able)
        if not len(scored):
            raise InputError(
                f"None of the {count} complete rows has enough earlier rows to fit every method on. Add rows "
                "(or cutoffs), widen the window, or use fewer seasons."
            )
        return scored
    table = origins.table
    known = np.flatnonzero(~np.isnan(table.actual))
    codes = np.zeros(len(table)) if table.series_codes is None else table.series_codes
    from_end = pd.Series(codes[known]).groupby(codes[known]).cumcount(ascending=False).to_numpy()
    scored = np.flatnonzero(np.isin(origins.fitted.rows, known[from_end < design.holdout]))
    if not len(scored):
        raise InputError(f'None of the last {design.holdout} rows has every forecast. Use missing = "fill".')
    if not able[scored].all():
        place = table.place(origins.fitted.rows[scored[np.argmin(able[scored])]])
        raise InputError(
            f"holdout = {design.holdout} leaves too few earlier rows (in its season, if any) to fit on for {place}. "
            "Score fewer rows, or widen the window."
        )
    return scored


def _forecasts(spec: Combination, design: Design, origins: _Origins, rows: Ints) -> tuple[Floats, Floats]:
    sample = origins.fitted.sample
    weights, intercepts = np.ones(sample.forecasts.shape), np.zeros(sample.rows)
    if rule := spec.row_rule:
        return rule.apply(sample.forecasts), weights
    for own, starts, ends in origins.spans(spec, design.window):
        wanted = np.isin(own, rows)
        if wanted.any():
            weights[own[wanted]], intercepts[own[wanted]] = weights_at_origins(
                spec, sample.take(own), origins.periods[own], starts[wanted], ends[wanted], design.settings
            )
    return (sample.forecasts * weights).sum(axis=1) + intercepts, weights


def _add_intervals(
    entry: Entry, spec: Combination, origins: _Origins, values: Floats, rows: Ints, scored: Ints
) -> None:
    """Each half-width comes from the out-of-sample errors that were known at the row's origin."""
    sizes = np.abs(values - origins.fitted.sample.actual)
    radius, seen = np.full(len(values), np.nan), list[float]()
    for row in scored[np.argsort(origins.ends[scored], kind="stable")].tolist():
        while len(seen) < len(rows) and rows[len(seen)] < origins.ends[row]:
            insort(seen, sizes[rows[len(seen)]])
        if len(seen) >= least_errors(spec.confidence):
            radius[row] = seen[conformal_rank(len(seen), spec.confidence)]
    judged = ~np.isnan(radius)
    entry["confidence"] = spec.confidence
    entry["coverage"] = float((sizes <= radius)[judged].mean()) if judged.any() else None
    entry["interval_rows"] = int(judged.sum())
    entry["half_width"] = [None if np.isnan(value) else value for value in radius[scored].tolist()]
