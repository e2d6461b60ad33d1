"""Weights that learn row by row, and go on from a saved result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any, ClassVar, NamedTuple, TypedDict

import numpy as np
from pydantic import BeforeValidator

from optcomb.core import progress
from optcomb.core.arrays import Floats, Ints, by_name
from optcomb.core.errors import counted
from optcomb.core.progress import Progress
from optcomb.kernels.regret import RULES, Learner, RuleName
from optcomb.models.base import weights_report
from optcomb.models.base.combination import Combination
from optcomb.results.combining import renormalised
from optcomb.results.document import MOST_POINTS, Chart, Line, Section, mix
from optcomb.results.fits import ErrorHistory, Fit, Weights
from optcomb.results.outcome import Outcome
from optcomb.results.records import LossValue
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.calendars import Timeline
from optcomb.tables.dating import Dating
from optcomb.tables.sample import Sample
from optcomb.tables.table import Table

_SPARE_STATES = 24
"""Weights kept beyond the longest delay so far, for new rows that were forecast further ahead."""


class OnlineState(TypedDict):
    learner: dict[str, Any]
    recent: list[list[float]]
    """The weights after each of the latest rows."""
    time: list[int]
    known_by: list[int]
    actual: list[float]
    error: list[float]
    """These four are by row. The error is that of the weights known at its origin."""
    pinball: float
    """Its sum over the rows, if it is the loss."""


class OnlineDetails(TypedDict):
    shares_out: bool
    regret: dict[str, float]
    state: OnlineState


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
    """How regrets become weights: mlpol, boa, ewa or fixed_share."""

    inapplicable: ClassVar[tuple[str, ...]] = ("seasons", "window", "discount", "shrink")
    uses_present: ClassVar[bool] = True
    shares_out: ClassVar[bool] = True
    learns_in_order: ClassVar[bool] = True
    symbols: ClassVar[str] = "y: the actual.  f: the row's forecasts.  w: weights.  η: learning rates."

    def _slopes(self, actual: Floats) -> Floats | None:
        """Of a linear loss, above and below the actual and up to a constant factor; None to learn by squares."""
        if not self.measure.linear or self.loss == "last_error":
            return None
        return np.outer(1 / np.abs(actual) if self.loss == "mape" else np.ones(len(actual)), [self.over, self.under])

    def _run(self, sample: Sample, learner: Learner | None = None) -> _Run:
        count, slopes = len(sample.names), self._slopes(sample.actual)
        learner = learner or RULES[self.rule].start(count)
        path, total = np.empty((sample.rows + 1, count)), np.zeros(count)
        path[0] = learner.weights()
        levels = np.array(sample.levels if self.measure.of_quantiles else ())
        every = self.measure.rows_of(sample).errors.reshape(sample.rows, len(levels) or 1, count)
        with progress.doing("learning") as say:
            for row, errors in enumerate(every):
                awake = slice(None) if sample.gaps is None else ~sample.gaps[row]
                own = errors[:, awake]  # A row for each level, or just one.
                error = own @ (path[row] if sample.gaps is None else learner.weights(awake))
                error = np.where((own == own[:, :1]).all(axis=1), own[:, 0], error)  # Rounding is no regret.
                if len(levels):
                    slope = ((error > 0) * (1 - levels) - (error < 0) * levels) / len(levels)
                else:
                    slope = 2 * error if slopes is None else np.sign(error) * slopes[row, int(error[0] < 0)]
                regret = np.zeros(count)
                regret[awake] = slope @ (error[:, None] - own)
                learner.learn(regret)
                path[row + 1], total = learner.weights(), total + regret
                if not row % 4096:
                    say(f"row {row:,} of {sample.rows:,}")
        return _Run(learner, path, total)

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        return self.continued(None, sample)

    def continued(self, saved: Result | None, sample: Sample) -> Fit:
        empty: OnlineState = {
            "learner": {},
            "recent": [],
            "time": [],
            "known_by": [],
            "actual": [],
            "error": [],
            "pinball": 0,
        }
        state: OnlineState = saved.details["state"] if saved else empty
        run = self._run(sample, RULES[self.rule].from_data(state["learner"]) if saved else None)
        path = np.vstack([*state["recent"][:-1], run.path])
        arrived = np.append(state["time"], sample.when.time.stamps).astype(np.int64)
        # An actual that came late counts as that of the period in which it came.
        behind = len(arrived) - np.searchsorted(np.maximum.accumulate(arrived), sample.when.latest, side="right")
        used = renormalised(path[np.maximum(len(path) - 1 - behind, 0)], sample.given)
        errors, pinball = (used * sample.errors).sum(axis=1), 0.0
        if self.measure.of_quantiles and sample.quantiles is not None:
            missed = np.einsum("tlm,tm->tl", sample.quantiles, used) - sample.actual[:, None]
            pinball = float(self.measure.on(sample)(missed, missed).sum())
        delay = max(int((behind - np.arange(sample.rows)[::-1]).max(initial=0)) + _SPARE_STATES, len(state["recent"]))
        state = {
            "learner": run.learner.to_data(),
            "recent": path[-delay:].tolist(),
            "time": arrived.tolist(),
            "known_by": state["known_by"] + sample.when.latest.tolist(),
            "actual": state["actual"] + sample.actual.tolist(),
            "error": state["error"] + errors.tolist(),
            "pinball": state["pinball"] + pinball,
        }
        regret = run.regret + ([saved.details["regret"][name] for name in sample.names] if saved else 0.0)
        details: OnlineDetails = {"shares_out": True, "regret": by_name(sample.names, regret), "state": state}
        record = _record(state, sample.when)
        return Fit(Outcome("formula", weights=path[-1]), details={**details}, record=record)

    def times_learnt(self, saved: Result) -> tuple[Sequence[int], Sequence[int]]:
        state: OnlineState = saved.details["state"]
        return state["time"], state["known_by"]

    def record_in(self, result: Result) -> ErrorHistory:
        return _record(result.details["state"], Dating(Timeline(np.empty(0, dtype=np.int64), result.input.calendar)))

    def result_fields(self, fit: Fit) -> dict[str, Any]:
        """The loss is that of the forecasts as they were made."""
        assert fit.record is not None
        errors, actual, when = fit.record
        if self.measure.of_quantiles:
            return {"loss": LossValue(name="pinball", value=fit.details["state"]["pinball"] / len(errors))}
        rows = Sample((), np.empty((len(actual), 0)), actual, dating=when)
        value = self.measure.of(self._after_debias(errors, when), rows)
        return {"loss": LossValue(name=self.measure.name, value=value)}

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        return Weights(self._run(sample.take(slice(int(ends[-1])))).path[ends])

    def errors_as_made(self, sample: Sample) -> Floats:
        return np.asarray(
            (renormalised(self._run(sample).path[sample.when.known], sample.given) * sample.errors).sum(1)
        )

    @classmethod
    def headline(cls, result: Result) -> str:
        weights, shift = mix(result.weight_by_name or {}), weights_report.shift_in_words(result)
        return f"For the next period, weight {weights}{shift}.{weights_report.bad_news(result)}"

    @classmethod
    def lead(cls, result: Result) -> list[str]:
        rows, loss = counted(result.input.rows, "row"), weights_report.loss_in_words(result, 4)
        learnt = f"Learning by {result.specification['rule']} as the actuals came, it had {loss} over {rows}"
        return [*weights_report.held_out(result), f"{learnt}{weights_report.beside_baselines(result)}."]

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        lines = ["Regret bounds how much less total loss that forecast alone would have had."]
        return weights_report.sections(result, lines, {"regret": result.details["regret"]})

    @classmethod
    def charts(cls, result: Result, table: Table | None) -> list[Chart]:
        if table is None or result.horizon_results or result.input.rows < 2:
            return []
        options = {name: result.specification[name] for name in ("rule", "loss", "over", "under")}
        if "<function" in options["loss"]:  # It learnt by squares.
            del options["loss"]
        spec = cls(**options)
        sample = spec.training(table).sample
        shown = slice(None, None, sample.rows // MOST_POINTS + 1)
        path, labels = spec._run(sample).path[1:][shown], sample.when.time.take(shown).labels()
        heaviest = np.sort(np.argsort(-path.sum(axis=0), kind="stable")[:8])
        lines = [Line(sample.names[column], path[:, column], "named") for column in heaviest]
        return [Chart("Weights after each row", labels, lines, unit="weight")]


def _record(state: OnlineState, like: Dating) -> ErrorHistory:
    time = Timeline(np.maximum.accumulate(np.array(state["time"], dtype=np.int64)), like.time.calendar)
    when = replace(like, time=time, cutoffs=np.array(state["known_by"], dtype=np.int64))
    return ErrorHistory(np.array(state["error"], dtype=float), np.array(state["actual"], dtype=float), when)
