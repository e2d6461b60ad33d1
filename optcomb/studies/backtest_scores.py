"""The entry of one method or single forecast in a backtest."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from optcomb.core.arrays import Floats, Ints, Mask
from optcomb.fitting.scores import pinball, quantile_score, share_inside
from optcomb.models.base.combination import Combination
from optcomb.results.comparison import Entry, Kind, Summary, new_entry
from optcomb.studies.backtest_origins import InformationSet
from optcomb.tables.losses import every_loss
from optcomb.tables.quantiles import interval

_MOST_HORIZONS = 400
"""More than these are the distances of irregular times, and get no scores of their own."""


class Scored(NamedTuple):
    """By scored row."""

    values: Floats
    radius: Floats | None = None
    quantiles: Floats | None = None
    confidence: float | None = None


def with_none(values: Floats) -> list[Any]:
    return list(np.where(np.isnan(values), np.array(None), values).tolist())


class BacktestScorer:
    def __init__(self, methods: Iterable[Combination], known: InformationSet, scored: Ints) -> None:
        self._known, self._scored, sample = known, scored, known.fitted.sample
        self._actual, self._mean_errors = sample.actual[scored], sample.errors[scored].mean(axis=1)
        self._prices = next(((s.over, s.under) for s in methods if s.loss == "asymmetric"), (1.0, 1.0))
        before = sample.take(slice(scored[0]))
        self._naive_error, self._levels = before.when.naive_error(before.actual), sample.levels
        if sample.quantiles is not None:
            self._mean_pinball = pinball(sample.quantiles[scored].mean(axis=-1), self._levels, self._actual)
        rows = known.table.take(known.fitted.rows[scored])
        self._labels, self._origins = rows.time.labels(), rows.origins.time.labels() if rows.origins else None

    def entry(self, label: str, kind: Kind, made: Scored) -> Entry:
        """A single forecast is scored where it is present."""
        present, horizons = ~np.isnan(made.values), self._known.horizons[self._scored]
        row_losses = None if made.quantiles is None else pinball(made.quantiles, self._levels, self._actual)
        entry: Entry = {
            **new_entry(label, kind),
            **self._summary(present, made, row_losses, one_horizon=False),
            "time": self._labels,
            "actual": self._actual.tolist(),
            "forecast": with_none(made.values),
        }
        if self._origins is not None:
            entry["origin"], entry["horizon"] = self._origins, horizons.tolist()
        if 1 < len(distinct := np.unique(horizons[present])) <= _MOST_HORIZONS:
            entry["horizons"] = {
                str(horizon): self._summary(present & (horizons == horizon), made, row_losses, one_horizon=True)
                for horizon in distinct.tolist()
            }
        if row_losses is not None:
            entry["pinball"] = with_none(np.where(present, row_losses, np.nan))
        return entry

    def _summary(self, own: Mask, made: Scored, row_losses: Floats | None, one_horizon: bool) -> Summary:
        errors, mean_errors, actual = (made.values - self._actual)[own], self._mean_errors[own], self._actual[own]
        baseline = np.linalg.norm(mean_errors)
        summary: Summary = {
            "rows": len(errors),
            "losses": every_loss(errors, actual, *self._prices, self._naive_error),
            "rmse_over_mean": float(np.linalg.norm(errors) / baseline) if baseline else None,
        }
        if made.radius is not None:
            judged = ~np.isnan(made.radius[own])
            summary["coverage"] = float((np.abs(errors) <= made.radius[own])[judged].mean()) if judged.any() else None
            summary["interval_rows"] = int(judged.sum())
        if made.quantiles is not None and row_losses is not None:
            score, of_mean = quantile_score(made.quantiles[own], self._levels, actual), self._mean_pinball[own]
            summary["losses"]["pinball"], summary["interval_coverage"] = score["pinball"], score["coverage"]
            summary["pinball_over_mean"] = float(score["pinball"] / of_mean.mean()) if of_mean.any() else None
            if made.confidence and (bounds := interval(made.quantiles[own], self._levels, made.confidence)):
                summary["coverage"], summary["interval_rows"] = share_inside(*bounds, actual), len(actual)
            errors, mean_errors = np.sqrt(row_losses[own]), np.sqrt(of_mean)  # The test squares them.
        summary["diebold_mariano"] = self._known.test(self._scored[own], errors, mean_errors, one_horizon)
        return summary
