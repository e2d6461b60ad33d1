"""The entries of a backtest of many series, which have each series' scores and those of all together."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from optcomb.core.codes import Code
from optcomb.core.errors import InputError, counted, listed
from optcomb.core.messages import Message, commonest, within
from optcomb.core.progress import Progress, silent
from optcomb.fitting.execution.chunks import ChunkResult
from optcomb.fitting.figures import reason_for
from optcomb.results.comparison import MOST_HORIZONS, Entry, Kind, MoneyOverTime, PurchaseAtOrigin, Summary, new_entry
from optcomb.studies.backtesting.forecasts import Backtest, BacktestDesign, Forecasts
from optcomb.studies.backtesting.scores import BacktestScorer, Sums
from optcomb.tables.table import Table


@dataclass(eq=False)
class SeriesScores:
    """Of one method or source, on some series."""

    by_series: dict[str, Summary] = field(default_factory=dict)
    totals: list[Sums] = field(default_factory=list)
    by_horizon: dict[int, list[Sums]] = field(default_factory=dict)
    purchases: list[PurchaseAtOrigin] = field(default_factory=list)
    money: dict[str, MoneyOverTime] = field(default_factory=dict)

    def extend(self, other: "SeriesScores") -> None:
        self.by_series |= other.by_series
        self.totals += other.totals
        self.purchases += other.purchases
        self.money |= other.money
        for horizon, sums in other.by_horizon.items():
            self.by_horizon.setdefault(horizon, []).extend(sums)


@dataclass(eq=False)
class ChunkScores:
    levels: tuple[float, ...]
    loss_name: str
    scores: dict[tuple[str, Kind], SeriesScores]
    failures: dict[str, str]
    """The series that could not be backtested at all, and why."""
    unproved: dict[str, str]
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class BacktestChunk:
    """The task of a worker."""

    design: BacktestDesign

    def __call__(self, table: Table) -> ChunkResult:
        return ChunkResult(table.ids_present(), scores_of(Backtest(self.design, table)))


def scores_of(backtest: Backtest, progress: Progress = silent) -> ChunkScores:
    table, scorer, methods = backtest.table, BacktestScorer(backtest), backtest.design.methods
    ids = [str(series_id) for series_id in (table.series_ids if table.is_pooled else table.ids_present())]

    def concerned(number: int) -> Sequence[str]:
        return ids if table.is_pooled else ids[number : number + 1]

    failures = {name: reason_for(error) for number, error in backtest.refused.items() for name in concerned(number)}
    chunk = ChunkScores(table.levels, scorer.loss_name, {}, failures, {})
    for done, label in enumerate(methods, start=1):
        made = backtest.of_method(label)
        reasons = {name: reason_for(error) for number, error in made.errors.items() for name in concerned(number)}
        chunk.scores[label, "combination"] = _series_scores(scorer, made, ids, reasons | failures)
        for number, (_, why) in sorted(made.unproved.items()):
            for name in concerned(number):
                chunk.unproved.setdefault(name, why)
        chunk.warnings += [within(label, warning) for warning in made.warnings]
        progress(done, len(methods))
    for name, made in backtest.of_sources():
        chunk.scores[name, "single"] = _series_scores(scorer, made, ids, {})
    return chunk


def _series_scores(scorer: BacktestScorer, made: Forecasts, ids: list[str], reasons: dict[str, str]) -> SeriesScores:
    by_row, present = scorer.by_row(made), scorer.present(made, scorer.by_series)
    by_series, scores = scorer.summed(made, by_row, present), SeriesScores(purchases=made.purchases, money=made.money)
    for number, (name, sums) in enumerate(zip(ids, by_series.each(), strict=True)):
        if name in reasons:
            scores.by_series[name] = _complete({"rows": 0, "losses": {}, "reason": reasons[name]})
        elif sums.rows:
            summary = _complete(
                {
                    **sums.summary(scorer.table.levels, scorer.loss_name),
                    "diebold_mariano": scorer.test(made, by_row, present[number]),
                }
            )
            if made.half_widths is None and not sums.with_interval:
                summary["interval_rows"] = None
            scores.by_series[name] = summary
    scores.totals = [Sums(*(values.sum(axis=0) for values in by_series))]
    scores.by_horizon = {horizon: [sums] for horizon, sums in scorer.by_horizon(made, by_row).items()}
    return scores


def _complete(summary: Summary) -> Summary:
    blank: Any = dict.fromkeys(
        ("loss_over_mean", "rmse_over_mean", "diebold_mariano", "coverage", "interval_rows", "reason")
    )
    return {"rows": 0, "losses": {}, **blank, **summary}


def entries_of_many(chunks: Sequence[ChunkScores], count: int) -> tuple[list[Entry], list[str]]:
    """And the warnings. Losses are as if all the series' scored rows were one table."""
    failures = {name: reason for chunk in chunks for name, reason in chunk.failures.items()}
    if len(failures) >= count:
        name, reason = list(failures.items())[commonest(list(failures.values()))]
        raise InputError(
            Message(Code.NOT_BACKTESTED, "No series could be backtested. {reason}", reason=within(name, reason))
        )
    gathered: dict[tuple[str, Kind], SeriesScores] = {}
    for chunk in chunks:
        for key, scores in chunk.scores.items():
            gathered.setdefault(key, SeriesScores()).extend(scores)
    warnings = [warning for chunk in chunks for warning in chunk.warnings]
    if failures:
        template = "{series} could not be backtested: {ids}."
        warnings.append(
            Message(Code.NOT_BACKTESTED, template, series=counted(len(failures), "series"), ids=listed(failures))
        )
    if unproved := {name: reason for chunk in chunks for name, reason in chunk.unproved.items()}:
        where = f"At some origins of {counted(len(unproved), 'series')} ({listed(unproved, 3)})"
        warnings.append(within(where, next(iter(unproved.values()))))
    entries = [_entry(label, kind, scores, chunks[0]) for (label, kind), scores in gathered.items()]
    entries[0]["judged_by"] = chunks[0].loss_name
    return entries, warnings


def _entry(label: str, kind: Kind, scores: SeriesScores, first: ChunkScores) -> Entry:
    def added_up(parts: list[Sums]) -> Summary:
        """The test against the plain mean is for one series at a time."""
        return {**Sums.total(parts).summary(first.levels, first.loss_name), "diebold_mariano": None}

    entry: Entry = {**new_entry(label, kind), **added_up(scores.totals)}
    if 1 < len(scores.by_horizon) <= MOST_HORIZONS:
        entry["horizons"] = {
            str(horizon): added_up(scores.by_horizon[horizon]) for horizon in sorted(scores.by_horizon)
        }
    reasons = [summary["reason"] for summary in scores.by_series.values() if not summary["rows"]]
    entry["failed_series"], entry["series"] = len(reasons), scores.by_series
    if reasons and not entry["rows"]:
        entry["reason"] = reasons[commonest([reason or "" for reason in reasons])]
    if scores.purchases:
        entry["purchases"], entry["money"] = scores.purchases, scores.money
    return entry
