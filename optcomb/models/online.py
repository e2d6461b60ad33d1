"""Weights that learn row by row, and go on from a saved result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple, TypedDict

import numpy as np
from pydantic import BeforeValidator

from optcomb import bias, progress
from optcomb.arrays import Floats, Ints, by_name
from optcomb.combining import shared_out
from optcomb.document import MOST_POINTS, Chart, Line, Section, mix, show
from optcomb.errors import counted
from optcomb.models.base import weights_report
from optcomb.models.base.combination import Combination
from optcomb.models.base.fit import Fit, Record
from optcomb.progress import Progress
from optcomb.records import LossValue
from optcomb.regret import RULES, Learner, RuleName
from optcomb.results import Result
from optcomb.solvers.problem import Outcome
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.calendars import Timeline
from optcomb.tables.dating import Dating
from optcomb.tables.sample import Sample
from optcomb.tables.table import Table

_SPARE_STATES = 24
"""Weights kept beyond the longest delay so far, for new rows that were forecast further ahead."""


class State(TypedDict):
    learner: dict[str, Any]
    recent: list[list[float]]
    """The weights after each of the latest rows."""
    time: list[int]
    known_by: list[int]
    actual: list[float]
    error: list[float]
    """These four are by row. The error is that of the weights known at its origin."""


class Details(TypedDict):
    shares_out: bool
    regret: dict[str, float]
    state: State


class _Run(NamedTuple):
    learner: Learner
    path: Floats
    """The weights before the first row, and after each."""
    regret: Floats


def _spelt_freely(name: Any) -> Any:
    return name.lower().replace("-", "_").replace(" ", "_") if isinstance(name, str) else name


class Online(Combination):
    """Row by row, with p = w·f the combined forecast: forecast j gains the regret rⱼ = 2(p − y)(p − fⱼ), which Rⱼ sums.

    mlpol        wⱼ ∝ (Rⱼ)₊ / (Σrⱼ² + max r²)
    boa          wⱼ ∝ ηⱼ·exp(ηⱼ·Σ(rⱼ − ηⱼrⱼ²))
    ewa          wⱼ ∝ exp(ηRⱼ)
    fixed_share  the same, with the share 1/(t + 1) then spread equally

    An absent forecast has no weight and no regret.
    """

    method: str = "online"
    rule: Annotated[RuleName, BeforeValidator(_spelt_freely)] = "mlpol"

    inapplicable: ClassVar[tuple[str, ...]] = ("seasons", "window", "discount", "shrink")
    uses_present: ClassVar[bool] = True
    shares_out: ClassVar[bool] = True
    learns_in_order: ClassVar[bool] = True
    symbols: ClassVar[str] = "y: the actual.  f: the row's forecasts.  w: weights.  η: learning rates."

    def _slopes(self, actual: Floats) -> Floats | None:
        """Of a linear loss, above and below the actual and up to a constant factor; None to learn by squares."""
        if not self.measure.linear or self.loss in ("last_error", "pinball"):
            return None
        return np.outer(1 / np.abs(actual) if self.loss == "mape" else np.ones(len(actual)), [self.over, self.under])

    def _run(self, sample: Sample, learner: Learner | None = None) -> _Run:
        count, slopes = len(sample.names), self._slopes(sample.actual)
        learner = learner or RULES[self.rule].start(count)
        path, total = np.empty((sample.rows + 1, count)), np.zeros(count)
        path[0] = learner.weights()
        with progress.doing("learning") as say:
            for row, errors in enumerate(sample.errors):
                awake = slice(None) if sample.gaps is None else ~sample.gaps[row]
                error = (path[row] if sample.gaps is None else learner.weights(awake)) @ (own := errors[awake])
                error = own[0] if own.min() == own.max() else error  # Rounding must not pass for regret.
                slope = 2 * error if slopes is None else np.sign(error) * slopes[row, int(error < 0)]
                regret = np.zeros(count)
                regret[awake] = slope * (error - own)
                learner.learn(regret)
                path[row + 1], total = learner.weights(), total + regret
                if not row % 4096:
                    say(f"row {row:,} of {sample.rows:,}")
        return _Run(learner, path, total)

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        return self.continued(None, sample)

    def continued(self, saved: Result | None, sample: Sample) -> Fit:
        empty: State = {"learner": {}, "recent": [], "time": [], "known_by": [], "actual": [], "error": []}
        state: State = saved.details["state"] if saved else empty
        run = self._run(sample, RULES[self.rule].from_data(state["learner"]) if saved else None)
        path = np.vstack([*state["recent"][:-1], run.path])
        arrived = np.append(state["time"], sample.when.time.stamps).astype(np.int64)
        # An actual that came late counts as that of the period in which it came.
        behind = len(arrived) - np.searchsorted(np.maximum.accumulate(arrived), sample.when.latest, side="right")
        used = path[np.maximum(len(path) - 1 - behind, 0)]
        errors = (shared_out(used, sample.given) * sample.errors).sum(axis=1)
        delay = max(int((behind - np.arange(sample.rows)[::-1]).max(initial=0)) + _SPARE_STATES, len(state["recent"]))
        state = {
            "learner": run.learner.to_data(),
            "recent": path[-delay:].tolist(),
            "time": arrived.tolist(),
            "known_by": state["known_by"] + sample.when.latest.tolist(),
            "actual": state["actual"] + sample.actual.tolist(),
            "error": state["error"] + errors.tolist(),
        }
        regret = run.regret + (list(saved.details["regret"].values()) if saved else 0.0)
        details: Details = {"shares_out": True, "regret": by_name(sample.names, regret), "state": state}
        record = _record(state, sample.when)
        return Fit(Outcome("formula", weights=path[-1]), details={**details}, record=record)

    def times_learnt(self, saved: Result) -> Sequence[int]:
        state: State = saved.details["state"]
        return state["time"]

    def record_in(self, result: Result) -> Record:
        return _record(result.details["state"], Dating(Timeline(np.empty(0, dtype=np.int64), result.input.calendar)))

    def result_fields(self, fit: Fit) -> dict[str, Any]:
        """The loss is that of the forecasts as they were made."""
        if self.measure.of_quantiles:
            return {}
        assert fit.record is not None
        errors, actual, when = fit.record
        loss = self.measure.on(Sample((), np.empty((len(actual), 0)), actual, dating=when))
        value = float(loss(bias.corrected(errors, when) if self.debias else errors, actual))
        return {"loss": LossValue(name=loss.name, value=value)}

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints) -> Floats:
        return self._run(sample.take(slice(int(ends[-1])))).path[ends]

    def errors_as_made(self, sample: Sample) -> Floats:
        return np.asarray((shared_out(self._run(sample).path[sample.when.known], sample.given) * sample.errors).sum(1))

    @classmethod
    def headline(cls, result: Result) -> str:
        shift = f" and add {show(result.intercept)}" if result.intercept else ""
        return (
            f"Weight {mix(result.weight_by_name or {})}{shift} next. Learning by {result.specification['rule']} over "
            f"{counted(result.input.rows, 'row')} had {weights_report.loss_in_words(result)}."
        )

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        lines = ["Regret bounds how much less total loss that forecast alone would have had."]
        return weights_report.sections(result, lines, {"regret": result.details["regret"]})

    @classmethod
    def charts(cls, result: Result, table: Table | None) -> list[Chart]:
        if table is None or result.horizon_results or result.input.rows < 2:
            return []
        spec = cls(**{**result.specification, "method": "online"})
        sample = spec.training(table).sample
        shown = slice(None, None, sample.rows // MOST_POINTS + 1)
        path, labels = spec._run(sample).path[1:][shown], sample.when.time.take(shown).labels()
        heaviest = np.sort(np.argsort(-path.sum(axis=0), kind="stable")[:8])
        lines = [Line(sample.names[column], path[:, column], "named") for column in heaviest]
        return [Chart("Weights after each row", labels, lines, unit="weight")]


def _record(state: State, like: Dating) -> Record:
    time = Timeline(np.maximum.accumulate(np.array(state["time"], dtype=np.int64)), like.time.calendar)
    when = replace(like, time=time, cutoffs=np.array(state["known_by"], dtype=np.int64))
    return Record(np.array(state["error"], dtype=float), np.array(state["actual"], dtype=float), when)
