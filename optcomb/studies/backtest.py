"""A rolling-origin backtest of combination methods, beside the single forecasts and the plain mean."""

from bisect import insort
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optcomb.arrays import Floats, Ints
from optcomb.batch.chunks import one_or_many
from optcomb.batch.parallel import execution_from
from optcomb.errors import InputError, OptcombError
from optcomb.fitting.intervals import conformal_rank, least_errors
from optcomb.fitting.seasons import combiner_of, seasons_of
from optcomb.losses import every_loss
from optcomb.models.base.origins import weights_at_origins
from optcomb.models.base.spec import Combination
from optcomb.models.catalogue import labelled_combinations
from optcomb.models.formulas import Mean, RowRule
from optcomb.progress import Progress, silent
from optcomb.results import FORMAT_VERSION, Presentable
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.studies.significance import diebold_mariano
from optcomb.tables.sample import require_one_series, training
from optcomb.tables.table import Table

DEFAULT_METHODS = ("mean", "median", "bates_granger", "nerls", "auto")
_WARM_UP_ROWS = 100
Entry = dict[str, Any]


class Comparison(Presentable):
    """One entry per method, then one per single forecast."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self.entries = list(entries)

    def __repr__(self) -> str:
        return f"Comparison({', '.join(entry['method'] for entry in self.entries)})"

    def to_data(self) -> list[Entry]:
        return self.entries

    def summary(self) -> pd.DataFrame:
        """A row per method, over all scored rows."""
        return pd.DataFrame([_tidy(entry) for entry in self.entries])

    def to_frame(self) -> pd.DataFrame:
        """A row per method; with many series, per series and method."""
        if "series" not in self.entries[0]:
            return self.summary()
        return pd.DataFrame(
            [{"series": name, **_tidy(entry | own)} for entry in self.entries for name, own in entry["series"].items()]
        )

    def weights_over_time(self, method: str) -> pd.DataFrame:
        """The weights that made each scored row's forecast."""
        entry = next((entry for entry in self.entries if entry["method"] == method and "weights" in entry), None)
        if entry is None:
            raise InputError(f"There are no weights over time for '{method}'. Name a weighting method of one series.")
        return pd.DataFrame(entry["weights"], index=pd.Index(entry["time"], name="time"))


def _tidy(entry: Entry) -> dict[str, Any]:
    test = entry.get("diebold_mariano") or {}
    return {
        "method": entry["method"],
        "kind": entry["kind"],
        "rows": entry["rows"],
        **entry["losses"],
        "rmse_over_mean": entry.get("rmse_over_mean"),
        "dm_statistic": test.get("statistic"),
        "dm_p_value": test.get("p_value"),
        "coverage": entry.get("coverage"),
        "reason": entry.get("reason"),
    }


@dataclass(frozen=True)
class Design:
    methods: dict[str, Combination]
    holdout: int | None
    window: int | None
    gap: int
    settings: SolverSettings


def compare(
    methods: Any,
    table: Any,
    *,
    holdout: int | None = None,
    window: int | None = None,
    gap: int = 0,
    solver: SolverChoice = None,
    pooled: bool = False,
    progress: Progress = silent,
    **execution: Any,
) -> Comparison:
    """Refit each method before every scored row, on the rows known by then.

    `methods` are names or specifications, or a dict that labels them. `holdout` scores the last rows (default:
    all after the first third). `window` slides in place of expanding. `gap` withholds the latest periods.
    For many series, `pooled` and the keywords `jobs`, `scheduler`, `checkpoint` and `resume` are as in `solve_many`.
    """
    specs = labelled_combinations(DEFAULT_METHODS if methods is None else methods)
    if not any(isinstance(spec, Mean) for spec in specs.values()):
        specs = {"mean" if "mean" not in specs else "plain mean": Mean(), **specs}
    if gap < 0 or (holdout is not None and holdout < 1) or (window is not None and window < 1):
        raise InputError("holdout and window must be at least 1, and gap at least 0.")
    design = Design(specs, holdout, window, gap, settings_from(solver))
    require_installed(design.settings)
    running = execution_from(**execution)
    table = one_or_many(table)
    if not isinstance(table, Table):
        from optcomb.studies.backtest_many import compare_many

        return compare_many(design, table, pooled, progress, running)
    require_one_series(table)
    return Comparison(backtest(design, table, progress))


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


def backtest(design: Design, table: Table, progress: Progress = silent) -> list[Entry]:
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

    def entry(label: str, kind: str, values: Floats) -> Entry:
        errors = values - actual
        test = diebold_mariano(errors, mean_errors, origins.horizon)
        baseline = np.linalg.norm(mean_errors)
        return {
            "format_version": FORMAT_VERSION,
            "method": label,
            "kind": kind,
            "rows": len(scored),
            "losses": every_loss(errors, actual, *prices),
            "rmse_over_mean": float(np.linalg.norm(errors) / baseline) if baseline else None,
            "diebold_mariano": None
            if np.isnan(test.statistic) or table.is_pooled
            else {**test._asdict(), "against": "mean", "horizon": origins.horizon},
            "time": labels,
            "actual": actual.tolist(),
            "forecast": values.tolist(),
        }

    entries = []
    for label, spec in design.methods.items():
        try:
            values, weights = _forecasts(spec, design, origins, forecast_rows)
        except InputError as error:
            entries.append(failed_entry(label, error))
            continue
        found = entry(label, "combination", values[scored]) | _intervals(spec, origins, values, forecast_rows, scored)
        if not isinstance(spec, RowRule):
            found["weights"] = dict(zip(sample.names, weights[scored].T.tolist(), strict=True))
        entries.append(found | {"specification": spec.to_data()})
        progress(len(entries), len(design.methods))
    entries += [entry(name, "single", sample.forecasts[scored, column]) for column, name in enumerate(sample.names)]
    if table.is_pooled and table.series_codes is not None:
        entries[0]["series_codes"] = table.series_codes[origins.fitted.rows[scored]].tolist()
    entries[0] |= {"warnings": [*table.warnings, *origins.fitted.warnings], "notes": list(table.notes)}
    return entries


def failed_entry(label: str, error: OptcombError) -> Entry:
    return {
        "format_version": FORMAT_VERSION,
        "method": label,
        "kind": "combination",
        "rows": 0,
        "losses": {},
        "reason": str(error),
    }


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
    if isinstance(spec, RowRule):
        return combiner_of(spec, weights[0], 0.0).apply(sample.forecasts)[0], weights
    for own, starts, ends in origins.spans(spec, design.window):
        wanted = np.isin(own, rows)
        if wanted.any():
            weights[own[wanted]], intercepts[own[wanted]] = weights_at_origins(
                spec, sample.take(own), origins.periods[own], starts[wanted], ends[wanted], design.settings
            )
    return (sample.forecasts * weights).sum(axis=1) + intercepts, weights


def _intervals(spec: Combination, origins: _Origins, values: Floats, rows: Ints, scored: Ints) -> Entry:
    """Each half-width comes from the out-of-sample errors that were known at the row's origin."""
    sizes = np.abs(values - origins.fitted.sample.actual)
    radius, seen = np.full(len(values), np.nan), list[float]()
    for row in scored[np.argsort(origins.ends[scored], kind="stable")].tolist():
        while len(seen) < len(rows) and rows[len(seen)] < origins.ends[row]:
            insort(seen, sizes[rows[len(seen)]])
        if len(seen) >= least_errors(spec.confidence):
            radius[row] = seen[conformal_rank(len(seen), spec.confidence)]
    judged = ~np.isnan(radius)
    return {
        "confidence": spec.confidence,
        "coverage": float((sizes <= radius)[judged].mean()) if judged.any() else None,
        "interval_rows": int(judged.sum()),
        "half_width": [None if np.isnan(value) else value for value in radius[scored].tolist()],
    }
