"""The backtest of every series in a long table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from optcomb.batch.bulk import reason_for
from optcomb.batch.chunks import Part, Source
from optcomb.batch.many import refuse_shared_faults, whole_table
from optcomb.batch.parallel import Execution, run_chunks
from optcomb.errors import InputError, counted, listed
from optcomb.losses import LOSS_NAMES, every_loss
from optcomb.progress import Progress
from optcomb.studies.backtest_one import Design, backtest
from optcomb.studies.comparison import Comparison, Entry, Kind, Summary, new_entry
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table


class _OfOneSeries(Summary):
    """With what it takes to add the series up."""

    method: str
    kind: Kind
    mean_mse: float | None
    mean_square: float


def _summary(entry: Summary) -> Summary:
    return {
        "rows": entry["rows"],
        "losses": entry["losses"],
        "rmse_over_mean": entry.get("rmse_over_mean"),
        "diebold_mariano": entry.get("diebold_mariano"),
        "coverage": entry.get("coverage"),
        "interval_rows": entry.get("interval_rows"),
        "reason": entry.get("reason"),
    }


@dataclass(frozen=True)
class _BacktestEach:
    design: Design

    def __call__(self, table: Table) -> Part:
        return Part(table.ids_present(), [self.one(own) for own in table.each_series()])

    def one(self, table: Table) -> list[_OfOneSeries] | str:
        try:
            require_one_series(table)
            entries = backtest(self.design, table)[0]
        except Exception as error:  # Whatever one series does, the rest must go on.
            return reason_for(error)
        pairs = zip(entries, self.design.methods.values(), strict=False)
        baseline = next(entry for entry, spec in pairs if spec.is_plain_mean)["losses"].get("mse")
        return [
            {
                **_summary(entry),
                "method": entry["method"],
                "kind": entry["kind"],
                "mean_mse": baseline,
                "mean_square": float(np.mean(np.square(entry.get("actual", [0])))),
            }
            for entry in entries
        ]


def compare_many(design: Design, source: Source, pooled: bool, progress: Progress, execution: Execution) -> Comparison:
    if pooled:
        return _compare_pooled(design, whole_table(source), progress)
    for spec in design.methods.values():
        refuse_shared_faults(spec, source, design.settings)
    parts = run_chunks(_BacktestEach(design), source, 32, execution, progress)
    found = {str(series_id): own for part in parts for series_id, own in zip(part.ids, part.data, strict=True)}
    failures = {series_id: own for series_id, own in found.items() if isinstance(own, str)}
    if len(failures) == len(found):
        raise InputError(f"No series could be backtested. {next(iter(failures))}: {next(iter(failures.values()))}")
    by_method: dict[tuple[str, Kind], dict[str, Summary]] = {(label, "combination"): {} for label in design.methods}
    for series_id, own in found.items():
        for label in design.methods if isinstance(own, str) else ():
            by_method[label, "combination"][series_id] = {"rows": 0, "losses": {}, "reason": own}
        for entry in () if isinstance(own, str) else own:
            by_method.setdefault((entry["method"], entry["kind"]), {})[series_id] = entry
    entries = [_over_all_series(label, kind, series) for (label, kind), series in by_method.items()]
    warnings = [f"{counted(len(failures), 'series')} could not be backtested: {listed(failures)}."] if failures else []
    entries[0]["warnings"], entries[0]["notes"] = [*source.warnings, *warnings], list(source.notes)
    return Comparison(entries)


def _mean(values: Sequence[Any], weights: Sequence[Any] | None) -> Any:
    return None if None in values or not values else float(np.average(values, weights=weights))


def _over_all_series(label: str, kind: Kind, series: Mapping[str, Summary]) -> Entry:
    """Losses as if all series' scored rows were one table; last_error is averaged over the series."""
    scored = [cast(_OfOneSeries, own) for own in series.values() if own["rows"]]
    rows = [own["rows"] for own in scored]
    entry = new_entry(label, kind, sum(rows))
    if scored:
        losses: dict[str, Any] = {
            name: _mean([own["losses"][name] for own in scored], None if name == "last_error" else rows)
            for name in LOSS_NAMES
        }
        size = _mean([own["mean_square"] for own in scored], rows)
        baseline = _mean([own["mean_mse"] for own in scored], rows)
        judged = [own for own in scored if own.get("interval_rows")]
        theil = (losses["mse"] / size) ** 0.5 if size else None
        entry["losses"] = {**losses, "rmse": losses["mse"] ** 0.5, "theil": theil}
        entry["rmse_over_mean"] = (losses["mse"] / baseline) ** 0.5 if baseline else None
        entry["coverage"] = _mean([own["coverage"] for own in judged], [own["interval_rows"] for own in judged])
    entry["failed_series"] = len(series) - len(scored)
    entry["series"] = {name: _summary(own) for name, own in series.items()}
    return entry


def _compare_pooled(design: Design, table: Table, progress: Progress) -> Comparison:
    table = table.pooled()
    entries, scored = backtest(design, table, progress)
    assert table.series_codes is not None
    groups: dict[Any, Any] = pd.Series(scored).groupby(table.series_codes[scored]).indices
    for entry in entries:
        actual, forecast = np.array(entry.pop("actual", [])), np.array(entry.pop("forecast", []))
        prices = [entry.get("specification", {}).get(side, 1.0) for side in ("over", "under")]
        entry["series"] = {
            str(table.series_ids[code]): {
                "rows": len(rows),
                "losses": every_loss((forecast - actual)[rows], actual[rows], *prices),
                "rmse_over_mean": None,
                "coverage": None,
            }
            for code, rows in (groups.items() if entry["rows"] else ())
        }
        entry.pop("time", None)
        entry.pop("weights", None)
        entry.pop("half_width", None)
    return Comparison(entries)
