"""The papers' study: every subset of two or more forecasts, combined by each method and scored on test rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, islice
from typing import Any, Literal

import numpy as np
import pandas as pd

from optcomb.core.arrays import Floats, Ints
from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.core.saving import plain_data
from optcomb.fitting.catalogue import labelled_combinations
from optcomb.fitting.held_out import aligned_test, split_off
from optcomb.fitting.seasons import season_rows, seasons_of
from optcomb.models.base.combination import Combination
from optcomb.models.hellwig import Hellwig
from optcomb.models.mean import Mean
from optcomb.reading.read import as_table
from optcomb.reading.timing import on_calendar_of
from optcomb.results.result import FORMAT_VERSION, Presentable
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.tables import limits
from optcomb.tables.losses import Loss, LossName
from optcomb.tables.sample import Sample, future_start, require_one_series, training
from optcomb.tables.table import Table, TableLike

DEFAULT_METHODS = ("bates_granger", "hellwig", "variance_covariance", "nerls")
Ties = Literal["lose", "win"]
_STACK_CELLS = 2_000_000


class Subsets(Presentable):
    """`losses` has a row per subset; `shares` and `ranking` summarise it."""

    def __init__(self, losses: pd.DataFrame, methods: Sequence[str], about: Mapping[str, Any]) -> None:
        self.losses, self.methods, self.about = losses, list(methods), dict(about)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> "Subsets":
        rows = [
            {
                "forecasts": tuple(row["forecasts"]),
                "size": row["size"],
                "capacity": row["capacity"],
                **row["losses"],
            }
            for row in data["subsets"]
        ]
        about = {name: value for name, value in data.items() if name not in ("format_version", "shares", "subsets")}
        return cls(pd.DataFrame(rows).astype({"capacity": float}), list(data["shares"]), about)

    def __repr__(self) -> str:
        return f"Subsets({len(self.losses)} subsets by {', '.join(self.methods)})"

    @property
    def shares(self) -> pd.DataFrame:
        """The percentage of subsets on which each method beats their plain mean, by size and in all."""
        return shares_beating_mean(self.losses, self.methods, self.about["ties"])

    @property
    def ranking(self) -> pd.DataFrame:
        """The subsets by falling Hellwig capacity on the training rows."""
        return self.losses.sort_values("capacity", ascending=False, kind="stable", ignore_index=True)

    def to_frame(self) -> pd.DataFrame:
        return self.losses.assign(forecasts=self.losses["forecasts"].map(" + ".join))

    def to_data(self) -> dict[str, Any]:
        ranks = self.losses["capacity"].rank(ascending=False, method="min")
        rows = [
            {
                "forecasts": row["forecasts"],
                "size": row["size"],
                "capacity": row["capacity"],
                "capacity_rank": rank,
                "losses": {name: row[name] for name in ("mean", *self.methods)},
            }
            for row, rank in zip(self.losses.to_dict("records"), ranks, strict=True)
        ]
        shares = self.shares.to_dict("index")
        data: dict[str, Any] = plain_data(
            {"format_version": FORMAT_VERSION, **self.about, "shares": shares, "subsets": rows}
        )
        return data


def shares_beating_mean(losses: pd.DataFrame, methods: Sequence[str], ties: Ties = "lose") -> pd.DataFrame:
    margin = 1e-10 * losses["mean"] + 1e-14 * losses["mean"].max()
    excess = losses[list(methods)].sub(losses["mean"], axis=0)
    wins = 100.0 * (excess.le(margin, axis=0) if ties == "win" else excess.lt(-margin, axis=0))
    shares = wins.groupby(losses["size"]).mean().T
    return shares.rename(columns=str).assign(all=wins.mean()).rename_axis(index="method", columns=None)


def subsets(
    methods: Any,
    table: TableLike,
    test: TableLike | None = None,
    *,
    holdout: int | None = None,
    loss: LossName = "rmse",
    ties: Ties = "lose",
    solver: SolverChoice = None,
    progress: Progress = silent,
) -> Subsets:
    """Fit on `table` and score on `test`, or else on the table's last `holdout` rows (default: a quarter).

    `ties` says whether matching the plain mean counts as beating it.
    """
    table, test = as_table(table), None if test is None else as_table(test)
    specs = labelled_combinations(DEFAULT_METHODS if methods is None else methods)
    specs = {label: spec for label, spec in specs.items() if not spec.is_plain_mean}
    if not specs or {"mean", "size", "forecasts", "capacity"} & set(specs) or ties not in ("lose", "win"):
        raise InputError('Name at least one method other than the mean, and give ties as "lose" or "win".')
    if any(spec.names_forecasts for spec in specs.values()):
        raise InputError("Prices and bounds name forecasts that a subset may lack. Use `frontier`, or plain methods.")
    for spec in specs.values():
        spec.refuse_by_horizon("The subset study")
        if spec.debias or spec.measure.of_quantiles:
            raise InputError("The subset study is of weights on point forecasts. Leave out debias and pinball.")
    settings, measure = settings_from(solver), Mean(loss=loss).measure
    measure = next((spec.measure for spec in specs.values() if spec.loss == loss), measure)
    require_installed(settings)
    require_one_series(table)
    if test is None:
        table, test = split_off(
            table, max(int((~np.isnan(table.actual)).sum()) // 4, 1) if holdout is None else holdout
        )
    elif holdout is not None:
        raise InputError("Give either a test table or a holdout, not both.")
    elif any(spec.seasons for spec in specs.values()):
        test = replace(
            test,
            time=on_calendar_of(table.time, test.time, int(table.time.stamps[future_start(table) - 1]))[0],
        )
    fitted = training(table)
    names, table = fitted.sample.names, table.select(fitted.sample.names)
    count = len(names)
    if not 2 <= count <= limits.SUBSET_FORECASTS:
        raise InputError(
            f"{count} forecasts make {2**count - count - 1:,} subsets. The study takes 2 to {limits.SUBSET_FORECASTS}, "
            "since each further one doubles the work. Choose some with --set data.forecasts=A,B,C."
        )
    test = replace(aligned_test(table, test, table.missing == "fill"), missing=table.missing)
    scoring = training(test)
    if scoring.sample.names != names:
        raise InputError(
            f"The test rows lack {', '.join(sorted(set(names) - set(scoring.sample.names)))}. Add or drop it."
        )
    test = test.take(scoring.rows)
    measure = measure.on(fitted.sample)
    measure.require_defined(test.actual, test.place)
    scorers = {
        label: _Scorer(spec, table, test, measure, settings) for label, spec in {"mean": Mean(), **specs}.items()
    }
    has_capacity = not table.residuals and fitted.sample.rows >= 3
    frames, total = [], 2**count - count - 1
    for size in range(2, count + 1):
        every = combinations(range(count), size)
        while chosen := list(islice(every, min(256, max(_STACK_CELLS // (len(table) * size), 1)))):
            members = np.array(chosen)
            capacity = (
                Hellwig().weigh(_stack(fitted.sample, members)).details["integral_capacity"] if has_capacity else np.nan
            )
            frame = {
                "forecasts": [tuple(names[c] for c in subset) for subset in chosen],
                "size": size,
                "capacity": capacity,
            }
            frames.append(pd.DataFrame(frame | {label: scorer.losses(members) for label, scorer in scorers.items()}))
            progress(sum(map(len, frames)), total)
    warnings = [
        *table.warnings,
        *table.order_warnings,
        *fitted.warnings,
        *(f"Test rows: {text}" for text in scoring.warnings),
    ]
    warnings += [text for scorer in scorers.values() for text in scorer.warnings]
    about = {"loss": measure.name, "ties": ties, "training_rows": fitted.sample.rows, "test_rows": len(test)}
    about |= {"warnings": list(dict.fromkeys(warnings)), "notes": list(table.notes)}
    return Subsets(pd.concat(frames, ignore_index=True), list(specs), about)


def _stack(sample: Sample, members: Ints) -> Sample:
    def repeated(values: Floats) -> Floats:
        return np.broadcast_to(values, (len(members), sample.rows))

    forecasts = np.ascontiguousarray(np.moveaxis(sample.forecasts[:, members], 1, 0))
    importance = None if sample.importance is None else repeated(sample.importance)
    return Sample(sample.names[: members.shape[1]], forecasts, repeated(sample.actual), importance)


class _Scorer:
    def __init__(self, spec: Combination, table: Table, test: Table, measure: Loss, settings: SolverSettings) -> None:
        self.spec, self.test, self.measure, self.settings = spec, test, measure, settings
        fitted = spec.training(table)
        if fitted.sample.names != table.names:
            raise InputError(f"A forecast is empty within the window of {spec.method}. Widen it, or drop the forecast.")
        groups, self.warnings = season_rows(spec, table, fitted.rows, len(table.names))
        self.samples = [fitted.sample.alone(rows) for rows in groups]
        seasons = seasons_of(spec, test)
        self.seasons = np.zeros(len(test), dtype=np.int64) if seasons is None else seasons

    def _weigh(self, sample: Sample, members: Ints) -> tuple[Floats, Floats]:
        return self.spec.weigh_many(_stack(sample, members), self.settings, lambda index: sample.select(members[index]))

    def losses(self, members: Ints) -> Floats:
        forecasts = np.moveaxis(self.test.forecasts[:, members], 1, 0)
        if rule := self.spec.row_rule:
            values = rule.apply(forecasts)
        else:
            values = np.empty(forecasts.shape[:2])
            for season in np.unique(self.seasons):
                weights, intercepts = self._weigh(self.samples[season], members)
                rows = self.seasons == season
                values[:, rows] = np.einsum("stk,sk->st", forecasts[:, rows], weights) + intercepts[:, None]
        return self.measure(values - self.test.actual, self.test.actual)
