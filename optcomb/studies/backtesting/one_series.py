"""The entries of one series' backtest, which list every scored row."""

from typing import Any

import numpy as np

from optcomb.core.arrays import Floats
from optcomb.core.errors import InputError, counted
from optcomb.core.messages import message_of, within
from optcomb.core.progress import Progress
from optcomb.results.comparison import MOST_HORIZONS, Entry, Kind, Summary, failed_entry, is_plain_mean, new_entry
from optcomb.results.fit_warnings import row_warnings
from optcomb.studies.backtesting.forecasts import Backtest, Forecasts
from optcomb.studies.backtesting.scores import BacktestScorer, Sums
from optcomb.tables.quantiles import level_name


def entries_of_one(backtest: Backtest, progress: Progress) -> list[Entry]:
    for refusal in backtest.refused.values():
        raise refusal
    scorer, methods, entries, of_methods = BacktestScorer(backtest), backtest.design.methods, [], []
    for label, spec in methods.items():
        made = backtest.of_method(label)
        if error := made.errors.get(0):
            if not isinstance(error, InputError):
                raise error
            entries.append(failed_entry(label, message_of(error)))
            continue
        of_methods += [within(f"{label}, at {counted(count, 'origin')}", why) for count, why in made.unproved.values()]
        of_methods += [within(label, warning) for warning in made.warnings]
        entry = _entry(backtest, scorer, label, "combination", made)
        entries.append({**entry, **_how_made(backtest, made), "specification": spec.to_data()})
        if not is_plain_mean(entries[-1]) or len(entries) == len(methods):  # It takes no time, so it is no progress.
            progress(len(entries), len(methods))
    entries += [_entry(backtest, scorer, name, "single", made) for name, made in backtest.of_sources()]
    table = backtest.table
    entries[0]["warnings"] = [*table.warnings, *table.order_warnings, *warnings_about_rows(backtest), *of_methods]
    entries[0]["notes"], entries[0]["judged_by"] = list(table.notes), scorer.loss_name
    return entries


def warnings_about_rows(backtest: Backtest) -> list[str]:
    """For a table that is one series, or pooled."""
    common, table = backtest.common, backtest.table
    empty = np.array(table.names)[~common.columns[0]].tolist()
    uses_present = bool(common.too_ragged) or all(one.allows_missing for one in backtest.estimators.values())
    filled = int(common.filled[0]) if uses_present or table.missing == "fill" else 0
    return list(row_warnings(empty, filled, int(common.dropped[0]), uses_present))


def _with_none(values: Floats) -> list[Any]:
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


def _entry(backtest: Backtest, scorer: BacktestScorer, label: str, kind: Kind, made: Forecasts) -> Entry:
    by_row, rows = scorer.by_row(made), backtest.table.take(backtest.scored.rows)
    present = scorer.present(made, scorer.by_series)

    def summary(sums: Sums, places: Any, one_horizon: bool) -> Summary:
        scores = sums.summary(rows.levels, scorer.loss_name)
        if made.half_widths is None and not sums.with_interval:
            del scores["coverage"], scores["interval_rows"]
        return {**scores, "diebold_mariano": scorer.test(made, by_row, places, one_horizon)}

    entry: Entry = {
        **new_entry(label, kind),
        **summary(scorer.summed(made, by_row, present).each()[0], present.rows, one_horizon=False),
        "time": rows.time.labels(),
        "actual": scorer.actual.tolist(),
        "forecast": _with_none(made.values),
    }
    if rows.origins is not None:
        entry["origin"], entry["horizon"] = rows.origins.time.labels(), scorer.horizons.tolist()
    if 1 < len(by_horizon := scorer.by_horizon(made, by_row)) <= MOST_HORIZONS:
        entry["horizons"] = {
            str(horizon): summary(sums, present.rows[scorer.horizons[present.rows] == horizon], one_horizon=True)
            for horizon, sums in by_horizon.items()
        }
    if made.quantiles is not None:
        entry["pinball"] = _with_none(np.where(np.isnan(made.values), np.nan, by_row.pinball))
    return entry


def _how_made(backtest: Backtest, made: Forecasts) -> Any:
    fields: dict[str, Any] = {"confidence": made.confidence}
    if made.quantiles is not None:
        fields["quantiles"] = dict(zip(map(level_name, backtest.table.levels), made.quantiles.T.tolist(), strict=True))
    if made.half_widths is not None:
        fields["half_width"] = _with_none(made.half_widths)
    if made.weights is not None:
        columns = np.flatnonzero(backtest.common.columns[0]).tolist()
        fields["weights"] = {backtest.table.names[column]: made.weights[:, column].tolist() for column in columns}
    if made.intercepts is not None and made.intercepts.any():
        fields["intercept"] = made.intercepts.tolist()
    if made.purchases:
        fields["purchases"], fields["money"] = made.purchases, made.money
    return fields
