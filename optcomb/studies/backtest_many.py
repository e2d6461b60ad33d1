"""Backtests and sweeps of every series in a long table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from optcomb.batch.bulk import failed_result
from optcomb.batch.chunks import Part, Source
from optcomb.batch.many import refuse_shared_faults, whole_table
from optcomb.batch.parallel import Execution, run_chunks
from optcomb.errors import InputError, counted, listed
from optcomb.losses import LOSS_NAMES, every_loss
from optcomb.models.base.spec import Spec
from optcomb.models.formulas import Mean
from optcomb.progress import Progress
from optcomb.results import FORMAT_VERSION, Presentable, Result
from optcomb.saving import plain_data
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import require_installed
from optcomb.studies.backtest import Comparison, Design, Entry, backtest
from optcomb.studies.sweep import Scenario, Sweep, applied, run_scenarios
from optcomb.tables import limits
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table

_PER_SERIES = ("rows", "losses", "rmse_over_mean", "diebold_mariano", "coverage", "interval_rows", "reason")


@dataclass(frozen=True)
class _BacktestEach:
    design: Design

    def __call__(self, table: Table) -> Part:
        return Part(table.ids_present(), [self.one(own) for own in table.each_series()])

    def one(self, table: Table) -> list[Entry] | str:
        try:
            require_one_series(table)
            entries = backtest(self.design, table)
        except Exception as error:  # Whatever one series does, the rest must go on.
            return str(failed_result(Mean(), error).message)
        kept = ("method", "kind", *_PER_SERIES)
        baseline = next(e for e in entries if e.get("specification", {}).get("method") == "mean")["losses"]["mse"]
        return [
            {key: entry[key] for key in kept if key in entry}
            | {"mean_mse": baseline, "mean_square": float(np.mean(np.square(entry.get("actual", [0]))))}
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
    by_method: dict[tuple[str, str], dict[str, Entry]] = {(label, "combination"): {} for label in design.methods}
    for series_id, own in found.items():
        failed = [
            {"method": label, "kind": "combination", "rows": 0, "losses": {}, "reason": own} for label in design.methods
        ]
        for entry in failed if isinstance(own, str) else own:
            by_method.setdefault((entry["method"], entry["kind"]), {})[series_id] = entry
    entries = [_over_all_series(label, kind, series) for (label, kind), series in by_method.items()]
    warnings = [f"{counted(len(failures), 'series')} could not be backtested: {listed(failures)}."] if failures else []
    entries[0] |= {"warnings": [*source.warnings, *warnings], "notes": list(source.notes)}
    return Comparison(entries)


def _over_all_series(label: str, kind: str, series: Mapping[str, Entry]) -> Entry:
    """Losses as if all series' scored rows were one table; last_error is averaged over the series."""
    scored = [entry for entry in series.values() if entry["rows"]]
    rows = [entry["rows"] for entry in scored]
    entry: Entry = {
        "format_version": FORMAT_VERSION,
        "method": label,
        "kind": kind,
        "rows": sum(rows),
        "losses": {},
    }
    if scored:

        def mean(values: list[Any], weights: Any = rows) -> Any:
            return None if None in values else float(np.average(values, weights=weights))

        losses = {
            name: mean([own["losses"][name] for own in scored], None if name == "last_error" else rows)
            for name in LOSS_NAMES
        }
        size, baseline = (mean([own[key] for own in scored]) for key in ("mean_square", "mean_mse"))
        losses |= {"rmse": losses["mse"] ** 0.5, "theil": (losses["mse"] / size) ** 0.5 if size else None}
        judged = [own for own in scored if own.get("interval_rows")]
        entry |= {
            "losses": losses,
            "rmse_over_mean": (losses["mse"] / baseline) ** 0.5 if baseline else None,
            "coverage": mean([own["coverage"] for own in judged], [own["interval_rows"] for own in judged])
            if judged
            else None,
        }
    details = {name: {key: own.get(key) for key in _PER_SERIES} for name, own in series.items()}
    return entry | {"failed_series": len(series) - len(scored), "series": details}


def _compare_pooled(design: Design, table: Table, progress: Progress) -> Comparison:
    entries = backtest(design, table.pooled(), progress)
    groups: dict[Any, Any] = pd.Series(entries[0].pop("series_codes")).pipe(lambda codes: codes.groupby(codes).indices)
    for entry in entries:
        actual, forecast = (np.array(entry.pop(key, [])) for key in ("actual", "forecast"))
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
        for key in ("time", "weights", "half_width"):
            entry.pop(key, None)
    return Comparison(entries)


class ManySweeps(Presentable, Mapping[str, Sweep]):
    """A mapping from series to its sweep."""

    def __init__(self, sweeps: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
        self._sweeps = dict(sweeps)

    def __getitem__(self, series_id: Any) -> Sweep:
        return Sweep([Result.model_validate(result) for result in self._sweeps[str(series_id)]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._sweeps)

    def __len__(self) -> int:
        return len(self._sweeps)

    def to_data(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "series": plain_data(self._sweeps)}

    def to_frame(self) -> pd.DataFrame:
        every = [
            result.with_(scenario={"series": name, **(result.scenario or {})}) for name in self for result in self[name]
        ]
        return Sweep(every).to_frame()


@dataclass(frozen=True)
class _SweepEach:
    spec: Spec
    scenarios: Sequence[Scenario]
    settings: SolverSettings

    def __call__(self, table: Table) -> Part:
        return Part(table.ids_present(), [self.one(own) for own in table.each_series()])

    def one(self, table: Table) -> list[dict[str, Any]]:
        try:
            return run_scenarios(self.spec, table, self.scenarios, self.settings).to_data()
        except Exception as error:  # Whatever one series does, the rest must go on.
            return [failed_result(self.spec, error).with_(scenario=scenario).to_data() for scenario in self.scenarios]


def sweep_many(
    spec: Spec,
    source: Source,
    scenarios: Sequence[Scenario],
    settings: SolverSettings,
    pooled: bool,
    progress: Progress,
    execution: Execution,
) -> Sweep | ManySweeps:
    if pooled:
        return run_scenarios(spec, whole_table(source).pooled(), scenarios, settings, progress)
    limits.refuse_past(len(scenarios) * source.count, 10 * limits.SCENARIOS, "Scenarios × series", "Split the study.")
    for scenario in scenarios:
        require_installed(applied(spec, settings, scenario)[1])
    refuse_shared_faults(spec, source, SolverSettings())
    parts = run_chunks(_SweepEach(spec, scenarios, settings), source, 4, execution, progress)
    return ManySweeps(
        {str(series_id): own for part in parts for series_id, own in zip(part.ids, part.data, strict=True)}
    )
