"""The backtest of one series, or of pooled ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError, counted
from optcomb.core.progress import Progress, silent
from optcomb.fitting.intervals import half_widths_as_errors_arrive
from optcomb.models.base.combination import Combination
from optcomb.models.base.origins import weights_at_origins
from optcomb.results.combining import renormalised
from optcomb.results.comparison import Entry, failed_entry
from optcomb.results.fits import unproved_fits
from optcomb.solvers.protocol import SolverSettings
from optcomb.studies.backtest_origins import InformationSet
from optcomb.studies.backtest_scores import BacktestScorer, Scored, with_none
from optcomb.tables.quantiles import level_name
from optcomb.tables.sample import Sample, TooRaggedError, Training, training
from optcomb.tables.table import Table

_WARM_UP_ROWS = 100


@dataclass(frozen=True)
class Design:
    methods: dict[str, Combination]
    holdout: int | None
    window: int | None
    gap: int
    settings: SolverSettings


def backtest(design: Design, table: Table, progress: Progress = silent) -> tuple[list[Entry], Ints]:
    """The entries, and the rows of the table that were scored."""
    if table.residuals:
        raise InputError("A backtest needs forecasts and actuals, not residuals alone.")
    for spec in design.methods.values():
        spec.require_columns(table.names, table.warnings)
        spec.require_horizons_in(table)
    fitted, refused = _common_rows(design, table)
    known, sample = InformationSet(table, fitted, design.gap), fitted.sample
    usable = [spec for label, spec in design.methods.items() if label not in refused]
    able = np.logical_and.reduce([known.can_fit(spec, design.window) for spec in usable])
    scored = _scored_rows(design, known, able)
    # Earlier origins are fitted too, only so that the first scored rows already have errors for an interval.
    warm_up = np.flatnonzero(able & (known.ends >= scored[0] // 3))
    most = _WARM_UP_ROWS * max(len(known.horizon_groups(spec)) for spec in usable)
    earlier = warm_up[(warm_up < scored[0]) & (not sample.levels)][-most:]
    scorer, entries, doubts = BacktestScorer(design.methods.values(), known, scored), [], []
    for label, spec in design.methods.items():
        try:
            if label in refused:
                raise refused[label]
            forecast_rows, weights, intercepts, unproved = _fitted(spec, design, known, earlier, scored)
        except InputError as error:
            entries.append(failed_entry(label, str(error)))
            continue
        doubts += [f"{label}, at {counted(len(unproved), 'origin')}: {reason}" for reason in unproved[:1]]
        if spec.shares_out:
            weights = renormalised(weights, sample.given)
        values = _combined(spec, sample, weights) + intercepts
        if sample.levels:
            each = _combined(spec, sample.by_level(), weights.repeat(len(sample.levels), axis=0))
            quantiles = np.sort(each.reshape(sample.rows, -1) + intercepts[:, None])[scored]
            found = scorer.entry(label, "combination", Scored(values[scored], None, quantiles, spec.confidence))
            found["quantiles"] = dict(zip(map(level_name, sample.levels), quantiles.T.tolist(), strict=True))
        else:
            radius = _half_widths(spec, known, values, forecast_rows, scored)
            found = scorer.entry(label, "combination", Scored(values[scored], radius))
            found["half_width"] = with_none(radius)
        found["confidence"] = spec.confidence
        if spec.row_rule is None:
            found["weights"] = dict(zip(sample.names, weights[scored].T.tolist(), strict=True))
        if intercepts.any():
            found["intercept"] = intercepts[scored].tolist()
        entries.append({**found, "specification": spec.to_data()})
        if not spec.is_plain_mean or len(entries) == len(design.methods):  # It takes no time, so it is no progress.
            progress(len(entries), len(design.methods))
    singles = (sample.forecasts if table.missing == "fill" else sample.given)[scored]
    for column in np.flatnonzero(~np.isnan(singles).all(axis=0)).tolist():
        own = None if sample.quantiles is None else sample.quantiles[scored, :, column]
        entries.append(scorer.entry(sample.names[column], "single", Scored(singles[:, column], None, own)))
    entries[0]["warnings"] = [*table.warnings, *table.order_warnings, *fitted.warnings, *doubts]
    entries[0]["notes"] = list(table.notes)
    return entries, fitted.rows[scored]


def _common_rows(design: Design, table: Table) -> tuple[Training, dict[str, InputError]]:
    """All methods are scored on the same rows. If too few are complete, those that need them are refused."""
    weighing = {label: spec for label, spec in design.methods.items() if not spec.uses_present}
    try:
        return training(table, use_present=not weighing, by_horizon=all(s.by_horizon for s in weighing.values())), {}
    except TooRaggedError as error:
        return training(table, use_present=True), dict.fromkeys(weighing, error)


def _scored_rows(design: Design, known: InformationSet, able: Any) -> Ints:
    count = len(able)
    if design.holdout is None:
        scored = np.flatnonzero(able & (known.ends >= count // 3))
        scored = scored if len(scored) else np.flatnonzero(able)
        if not len(scored):
            raise InputError(
                f"None of the {count} complete rows has enough earlier rows to fit every method on. Add rows "
                "or origins, widen the window, or use fewer seasons. If a column was wrongly taken for the origin or "
                "horizon, use --set data.origin_column= or data.horizon_column=."
            )
        return scored
    table = known.table
    with_actual = np.flatnonzero(~np.isnan(table.actual))
    codes = np.zeros(len(table)) if table.series_codes is None else table.series_codes
    from_end = pd.Series(codes[with_actual]).groupby(codes[with_actual]).cumcount(ascending=False).to_numpy()
    scored = np.flatnonzero(np.isin(known.fitted.rows, with_actual[from_end < design.holdout]))
    if not len(scored):
        raise InputError(f'None of the last {design.holdout} rows has every forecast. Use missing = "fill".')
    if not able[scored].all():
        place = table.place(known.fitted.rows[scored[np.argmin(able[scored])]])
        raise InputError(
            f"holdout = {design.holdout} leaves too few earlier rows (in its season, if any) to fit on for {place}. "
            "Score fewer rows, or widen the window."
        )
    return scored


def _combined(spec: Combination, sample: Sample, weights: Floats) -> Floats:
    return spec.row_rule.apply(sample.given) if spec.row_rule else (sample.forecasts * weights).sum(axis=1)


def _fitted(
    spec: Combination, design: Design, known: InformationSet, earlier: Ints, scored: Ints
) -> tuple[Ints, Floats, Floats, list[str]]:
    """The rows that have weights, those weights and intercepts, and why any fits are not proved optimal."""
    try:
        with unproved_fits() as reasons:
            return (rows := np.union1d(earlier, scored)), *_weights(spec, design, known, rows), reasons
    except InputError:
        if not len(earlier):
            raise
    return _fitted(spec, design, known, earlier[:0], scored)  # An origin that is not scored must not fail the rest.


def _weights(spec: Combination, design: Design, known: InformationSet, rows: Ints) -> tuple[Floats, Floats]:
    """And intercepts, for each of the fitted rows; zero outside `rows`."""
    sample = known.sample
    weights, intercepts = np.zeros(sample.forecasts.shape), np.zeros(sample.rows)
    if spec.row_rule and not spec.debias:
        return weights, intercepts
    for own, starts, ends in known.spans(spec, design.window):
        if (wanted := np.isin(own, rows)).any():
            part, columns = sample.take(own), np.arange(len(sample.names))
            if spec.by_horizon and part.gaps is not None and not spec.uses_present:
                part = part.select(columns := columns[~part.gaps.all(axis=0)])
            weights[np.ix_(own[wanted], columns)], intercepts[own[wanted]] = weights_at_origins(
                spec, part, known.periods[own], starts[wanted], ends[wanted], design.settings
            )
    return weights, intercepts


def _half_widths(spec: Combination, known: InformationSet, values: Floats, rows: Ints, scored: Ints) -> Floats:
    """For the scored rows, each from the out-of-sample errors that were known at its origin."""
    sizes, radius = np.abs(values - known.fitted.sample.actual), np.full(len(values), np.nan)
    for group in known.horizon_groups(spec):
        own, wanted = (group[np.isin(group, some)] for some in (rows, scored))
        wanted = wanted[np.argsort(known.ends[wanted], kind="stable")]
        counts = np.searchsorted(own, known.ends[wanted])
        radius[wanted] = half_widths_as_errors_arrive(sizes[own], counts, spec.confidence)
    return radius[scored]
