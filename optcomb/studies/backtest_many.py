"""The backtest of every series in a long table."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NotRequired, cast

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.progress import Progress
from optcomb.fitting.bulk import reason_for
from optcomb.fitting.execution.chunks import ChunkResult, Source, table_of
from optcomb.fitting.execution.parallel import Execution, run_chunks
from optcomb.fitting.many import refuse_shared_faults, whole_table
from optcomb.results.comparison import Comparison, Entry, Kind, Summary, new_entry
from optcomb.results.fits import unproved_fits
from optcomb.studies.backtest_one import Design, backtest
from optcomb.tables.dating import Dating
from optcomb.tables.losses import LOSS_NAMES, every_loss
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table


class _Addable(Summary):
    """With what it takes to add the series up."""

    mean_mse: float | None
    mean_square: float
    mean_size: float
    mean_pinball: NotRequired[float]


class _OfOneSeries(_Addable):
    method: str
    kind: Kind
    horizons: NotRequired[dict[str, _Addable]]
    unproved: list[str]
    """Why some origin of the series, by any method, has weights that are not proved optimal."""


def _summary(entry: Summary) -> Summary:
    summary: Summary = {
        "rows": entry["rows"],
        "losses": entry["losses"],
        "rmse_over_mean": entry.get("rmse_over_mean"),
        "diebold_mariano": entry.get("diebold_mariano"),
        "coverage": entry.get("coverage"),
        "interval_rows": entry.get("interval_rows"),
        "reason": entry.get("reason"),
    }
    if "interval_coverage" in entry:
        summary["pinball_over_mean"], summary["interval_coverage"] = (
            entry["pinball_over_mean"],
            entry["interval_coverage"],
        )
    return summary


@dataclass(frozen=True)
class _BacktestEach:
    design: Design

    def __call__(self, table: Table) -> ChunkResult:
        return ChunkResult(table.ids_present(), [self.one(own) for own in table.each_series()])

    def one(self, table: Table) -> list[_OfOneSeries] | str:
        try:
            require_one_series(table)
            with unproved_fits() as reasons:
                entries = backtest(self.design, table)[0]
        except Exception as error:  # Whatever one series does, the rest must go on.
            return reason_for(error)
        baseline = next(e for e, spec in zip(entries, self.design.methods.values(), strict=False) if spec.is_plain_mean)
        return [_of_one_series(entry, baseline, reasons[:1]) for entry in entries]


def _is_whole(part: ChunkResult) -> bool:
    """A checkpoint from an older release lacks figures that only the backtest itself can give."""
    entries = (entry for own in part.data if not isinstance(own, str) for entry in own)
    return all(entry.keys() >= _OfOneSeries.__required_keys__ for entry in entries)


def _of_one_series(entry: Entry, baseline: Entry, unproved: list[str]) -> _OfOneSeries:
    actual, present = np.array(entry.get("actual", [])), ~np.isnan(np.array(entry.get("forecast", []), dtype=float))
    mean_errors = np.array(baseline.get("forecast", []), dtype=float) - baseline.get("actual", [])

    def addable(scores: Summary, own: Mask) -> _Addable:
        def mean(values: Floats) -> float:
            return float(values[own].mean()) if len(values) and own.any() else 0.0

        sizes: Any = {
            **_summary(scores),
            "mean_mse": mean(mean_errors**2),
            "mean_square": mean(actual**2),
            "mean_size": mean(np.abs(actual)),
        }
        if "pinball" in baseline:
            sizes["mean_pinball"] = mean(np.array(baseline["pinball"]))
        return cast(_Addable, sizes)

    horizons = np.array(entry.get("horizon", []))
    # A series with one horizon has no scores by horizon of its own, but counts toward that horizon's.
    each = entry.get("horizons") or {
        str(h): entry for h in set(horizons[present[: len(horizons)]].tolist()) if np.ptp(horizons[present]) == 0
    }
    by_horizon = {name: addable(scores, present & (horizons == int(name))) for name, scores in each.items()}
    total = addable(entry, present)
    return {**total, "method": entry["method"], "kind": entry["kind"], "horizons": by_horizon, "unproved": unproved}


def compare_many(design: Design, source: Source, pooled: bool, progress: Progress, execution: Execution) -> Comparison:
    if any(spec.shares_purchase for spec in design.methods.values()):
        raise InputError(
            "A backtest fits each series by itself, so it cannot judge a shared purchase. Use solve with --holdout or "
            "validate = true, or name other methods with --method."
        )
    if pooled:
        return _with_keys(_compare_pooled(design, whole_table(source), progress), source)
    for spec in design.methods.values():
        refuse_shared_faults(spec, source, design.settings)
    parts = run_chunks(_BacktestEach(design), source, 32, execution, progress, _is_whole)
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
    if doubts := {
        name: own[0]["unproved"][0] for name, own in found.items() if name not in failures and own[0]["unproved"]
    }:
        where = f"{counted(len(doubts), 'series')} ({listed(doubts, 3)})"
        warnings.append(f"At some origins of {where}: {next(iter(doubts.values()))}")
    warnings += table_of(next(source.chunks(1))).order_warnings
    entries[0]["warnings"], entries[0]["notes"] = [*source.warnings, *warnings], list(source.notes)
    return _with_keys(entries, source)


def _mean(values: Sequence[Any], weights: Sequence[Any] | None) -> Any:
    return None if None in values or not values else float(np.average(values, weights=weights))


def _mean_mase(series: Iterable[Summary]) -> Any:
    """Over those that have one."""
    scaled = [own for own in series if own["losses"]["mase"] is not None]
    return _mean([own["losses"]["mase"] for own in scaled], [own["rows"] for own in scaled])


def _over_all_series(label: str, kind: Kind, series: Mapping[str, Summary]) -> Entry:
    scored = [cast(_OfOneSeries, own) for own in series.values() if own["rows"]]
    entry: Entry = {**new_entry(label, kind), **_added_up(scored)}
    by_horizon: dict[str, list[_Addable]] = {}
    for own in scored:
        for horizon, scores in own.get("horizons", {}).items():
            by_horizon.setdefault(horizon, []).append(scores)
    if len(by_horizon) > 1:
        entry["horizons"] = {horizon: _added_up(by_horizon[horizon]) for horizon in sorted(by_horizon, key=int)}
    entry["failed_series"] = len(series) - len(scored)
    entry["series"] = {name: _summary(own) for name, own in series.items()}
    return entry


def _added_up(scored: Sequence[_Addable]) -> Summary:
    """Losses as if all series' scored rows were one table; last_error and mase are averaged over the series."""
    rows = [own["rows"] for own in scored]
    if not scored:
        return {"rows": 0, "losses": {}}
    losses: dict[str, Any] = {
        name: _mean([own["losses"][name] for own in scored], None if name == "last_error" else rows)
        for name in LOSS_NAMES
    }
    size, absolute, baseline = (
        _mean([own[name] for own in scored], rows) for name in ("mean_square", "mean_size", "mean_mse")
    )
    losses |= {"rmse": losses["mse"] ** 0.5, "theil": (losses["mse"] / size) ** 0.5 if size else None}
    losses["wape"] = 100 * losses["mae"] / absolute if absolute else None
    losses["mase"] = _mean_mase(scored)
    judged = [own for own in scored if own.get("interval_rows")]
    total: Summary = {
        "rows": sum(rows),
        "losses": losses,
        "rmse_over_mean": (losses["mse"] / baseline) ** 0.5 if baseline else None,
        "coverage": _mean([own["coverage"] for own in judged], [own["interval_rows"] for own in judged]),
    }
    if "mean_pinball" in scored[0]:
        losses["pinball"] = _mean([own["losses"]["pinball"] for own in scored], rows)
        of_mean = _mean([own["mean_pinball"] for own in scored], rows)
        total["pinball_over_mean"] = losses["pinball"] / of_mean if of_mean else None
        total["interval_coverage"] = {
            chance: _mean([own["interval_coverage"][chance] for own in scored], rows)
            for chance in scored[0]["interval_coverage"]
        }
    return total


def _with_keys(entries: list[Entry], source: Source) -> Comparison:
    if source.keys:
        entries[0]["keys"] = list(source.keys)
        entries[0]["key_values"] = {name: list(own) for name, own in (source.key_values or {}).items()}
    return Comparison(entries)


def _compare_pooled(design: Design, table: Table, progress: Progress) -> list[Entry]:
    table = table.pooled()
    entries, scored = backtest(design, table, progress)
    assert table.series_codes is not None
    groups: dict[Any, Any] = pd.Series(scored).groupby(table.series_codes[scored]).indices
    naive_errors = _naive_errors(table, scored)
    for entry in entries:
        actual, forecast = np.array(entry.pop("actual", [])), np.array(entry.pop("forecast", []), dtype=float)
        over, under = (entry.get("specification", {}).get(side, 1.0) for side in ("over", "under"))
        pinball, entry["series"] = np.array(entry.pop("pinball", []), dtype=float), {}
        for code, every in groups.items() if entry["rows"] else ():
            if len(rows := every[~np.isnan(forecast[every])]):
                losses = every_loss((forecast - actual)[rows], actual[rows], over, under, naive_errors.get(code))
                losses |= {"pinball": float(pinball[rows].mean())} if len(pinball) else {}
                own: Summary = {"rows": len(rows), "losses": losses, "rmse_over_mean": None, "coverage": None}
                entry["series"][str(table.series_ids[code])] = own
        if entry["rows"]:
            entry["losses"]["mase"] = _mean_mase(entry["series"].values())
        for name in ("time", "weights", "intercept", "quantiles", "half_width", "origin", "horizon"):
            cast(dict[str, Any], entry).pop(name, None)
    return entries


def _naive_errors(table: Table, scored: Ints) -> dict[Any, float]:
    """By series, on its rows before the first that is scored."""
    assert table.series_codes is not None
    earlier = ~np.isnan(table.actual) & (
        pd.Series(np.isin(np.arange(len(table)), scored)).groupby(table.series_codes).cumsum() == 0
    )
    rows, when = np.flatnonzero(earlier), Dating(table.time)
    groups: dict[Any, Any] = pd.Series(rows).groupby(table.series_codes[rows]).indices
    return {code: when.take(rows[own]).naive_error(table.actual[rows[own]]) for code, own in groups.items()}
