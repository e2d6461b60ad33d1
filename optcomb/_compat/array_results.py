"""The results of many series as earlier releases pickled them: in parts, each with arrays under fixed keys."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from optcomb.core.arrays import by_name
from optcomb.core.errors import listed
from optcomb.models.auto.model import Auto, BlendedStack
from optcomb.models.auto.validation import CANDIDATES, LEAST_ROWS
from optcomb.models.base.spec import lineage
from optcomb.problems.limits import binding_at
from optcomb.problems.weights import purchase_of, with_purchase
from optcomb.results import fit_warnings
from optcomb.results.chunk import Results
from optcomb.results.forecasts import Ahead, Interval, too_few_for_interval, with_forecast
from optcomb.results.many import ManyResults
from optcomb.results.outcome import Outcome
from optcomb.results.records import (
    BIAS_CANDIDATES,
    BY_CONDITIONS,
    BY_SEARCH,
    Check,
    Costs,
    InputSummary,
    Lagrange,
    LossValue,
    SolverUsed,
)
from optcomb.results.result import Result
from optcomb.tables.calendars import Timeline
from optcomb.tables.sample import Sample


@dataclass(frozen=True, eq=False)
class Part:
    ids: list[Any]
    data: Any
    arrays: dict[str, Any]


def many_results(parts: Sequence[Part], spec: Any, notes: Any, warnings: Any, digest: str) -> ManyResults:
    chunks = []
    for part in parts:
        made = {
            index: _Stored(spec, part, index).result()
            if settled
            else Result.model_validate(part.data["results"][str(index)])
            for index, settled in enumerate(part.arrays["settled"].tolist())
        }
        summary = InputSummary.model_validate(part.data["input"]) if "input" in part.data else None
        chunks.append(Results(part.ids, made, None, summary))
    return ManyResults(chunks, notes, warnings, digest)


class _Stored:
    """One series of a part."""

    def __init__(self, spec: Any, part: Part, index: int) -> None:
        self.spec, self.estimator, self.part, self.index = spec, spec._estimator(), part, index
        has = part.arrays["has"][index]
        self.every = tuple(part.data["input"]["forecasts"])
        self.names = tuple(name for name, present in zip(self.every, has, strict=True) if present)
        self.figures = {
            key.removeprefix("detail ") if key in ("detail optimality", "detail bound") else key: values[index][has]
            if values.ndim == 2
            else values[index]
            for key, values in part.arrays.items()
            if not key.startswith(("future_", "spread"))
        }
        self.weights, self.rows = self.figures["weights"], int(self.figures["rows"])
        self.concerns = {text: self.figures[f"concern {number}"] for number, text in enumerate(part.data["concerns"])}

    def result(self) -> Result:
        spec, data, figures = self.spec, self.part.data, self.figures
        keys = {
            name: parts
            for name, parts in (data["input"].get("key_values") or {}).items()
            if name == self.part.ids[self.index]
        }
        summary = data["input"] | {
            "rows": self.rows,
            "last_stamp": int(figures["last_stamp"]),
            "key_values": keys or None,
        }
        has_model, moved = "solver" in data, bool(spec.shrink or spec.debias)
        fields: dict[str, Any] = {"loss": LossValue(name=self.estimator.loss.name, value=float(figures["loss"]))}
        if self.estimator.combiner.rule is None:
            fields["weights"] = by_name(self.names, self.weights)
        if has_model and not moved:
            fields |= self._evidence()
        unique = not self.concerns[fit_warnings.NOT_UNIQUE].any() if fit_warnings.NOT_UNIQUE in self.concerns else None
        result = Result(
            method=spec.method,
            status="optimal" if has_model and not moved else "formula",
            solver=SolverUsed(**data["solver"]) if has_model else SolverUsed.built_in(),
            intercept=float(figures["intercept"]),
            unique=None if unique and not figures.get("only", True) else unique,
            details=self._details(),
            warnings=tuple(self._warnings()),
            specification={name: value for name, value in spec.to_data().items() if name != "pooling"},
            input=InputSummary.model_validate(summary),
            **fields,
        )
        return self._with_forecast(result)

    def _details(self) -> dict[str, Any]:
        figures, details = self.figures, self.estimator.combiner.details(self.names)
        for key, value in figures.items():
            if key.startswith("detail "):
                details[key.removeprefix("detail ")] = by_name(self.names, value) if value.ndim else float(value)
        if isinstance(self.spec, Auto):
            validated = figures.get("rmse of blend") is not None and self.rows >= LEAST_ROWS and len(self.names) > 1
            blend, ratios = (
                np.array([[figures[f"{kind} of {name}"] for name in names]]) if validated else None
                for kind, names in (("share", CANDIDATES), ("rmse", (*CANDIDATES, "blend")))
            )
            details |= (
                BlendedStack(weights=self.weights[None], rows=self.rows, blend=blend, ratios=ratios)
                .fit(0, self.names)
                .details
            )
        if self.spec.debias:
            shares = {name: float(figures[f"debias {name}"]) for name in BIAS_CANDIDATES}
            details["debias"] = {"intercept": float(figures["debias intercept"]), "shares": shares}
        return dict(details | lineage(self.spec))

    def _warnings(self) -> Iterator[str]:
        figures, allows_missing = self.figures, self.estimator.allows_missing
        empty = [name for name in self.every if name not in self.names]
        yield from fit_warnings.row_warnings(empty, int(figures["filled"]), int(figures["dropped"]), allows_missing)
        if self.rows < len(self.names) and not allows_missing:
            yield fit_warnings.few_rows(self.rows, len(self.names))
        if figures.get("bias"):
            yield fit_warnings.biased(float(figures["bias"]))
        yield from fit_warnings.duplicate_columns(
            self.names, figures["twins"], None if self.estimator.combiner.rule else self.weights
        )
        if fit_warnings.cancel_out(self.weights):
            yield fit_warnings.CANCELLING
        for text, about in self.concerns.items():
            if about.any():
                yield text.replace("{}", listed(map(repr, np.array(self.names)[about].tolist())))

    def _evidence(self) -> dict[str, Any]:
        figures, breach = self.figures, abs(self.weights.sum() - 1)
        if "input_cost" in figures:
            return self._purchase()
        if "multiplier" not in figures:
            return _proved(figures["objective"], figures["bound"], Check(feasibility=0.0, proof=BY_CONDITIONS))
        multiplier, bounds = float(figures["multiplier"]), by_name(self.names, figures["bound_multipliers"])
        check = Check(feasibility=breach, optimality=figures.get("optimality"), proof=BY_CONDITIONS)
        if "objective" in figures:
            lagrange = Lagrange(
                multiplier=multiplier, bounds=bounds, constraints={"sum_to_one": float(figures["sum_to_one"])}
            )
            return _proved(figures["objective"], figures["bound"], check) | {"binding": (), "lagrange": lagrange}
        # Release 0.1.0 kept neither a bound nor the level's part of the multiplier.
        sums = {"sum_to_one": multiplier + float(figures["level_multiplier"])} if "level_multiplier" in figures else {}
        fitted = len(self.weights) if self.spec.least_weight < 0 else int(np.count_nonzero(self.weights))
        lagrange = Lagrange(multiplier=multiplier, dof=max(self.rows - fitted + 1, 0), bounds=bounds, constraints=sums)
        return _proved(figures["sse"], figures.get("bound"), check) | {"lagrange": lagrange}

    def _purchase(self) -> dict[str, Any]:
        figures, names = self.figures, self.names
        rules = self.estimator.problem(Sample(names, np.ones((1, len(names))), np.ones(1)))
        settled, loss = (
            (purchase_of(rules).must_use | purchase_of(rules).never_use).all(),
            float(figures["fitted_loss"]),
        )
        cost = Costs.of(float(figures["input_cost"]), float(figures["error_cost"]))
        proof = BY_CONDITIONS if settled else BY_SEARCH
        check = Check(feasibility=figures["breach"], optimality=figures.get("optimality"), proof=proof)
        return _proved(cost.total, figures["bound"], check) | {
            "loss": LossValue(name=rules.loss.name, value=loss),
            "cost": cost,
            "bought": tuple(np.array(names)[figures["bought"]].tolist()),
            "binding": binding_at(with_purchase(rules, max_loss=float(figures["max_loss"])), self.weights, loss),
        }

    def _with_forecast(self, result: Result) -> Result:
        arrays, labels = self.part.arrays, self.part.data.get("future_labels")
        rows = slice(*np.searchsorted(arrays["future_series"], [self.index, self.index + 1]))
        time = Timeline(arrays["future_stamps"][rows], result.input.calendar, texts=labels and labels[rows])
        ahead = Ahead(time, None, arrays["future_values"][rows], arrays["future_lacking"][rows])
        spread = Interval(*arrays["spread"][self.index].tolist())
        lacking = too_few_for_interval(self.spec.confidence, self.rows)
        return with_forecast(result, ahead, lacking if np.isnan(spread.half_width) else spread)


def _proved(objective: Any, bound: Any, check: Check) -> dict[str, Any]:
    outcome = Outcome(
        "optimal", objective=float(objective), bound=None if bound is None else float(min(bound, objective))
    )
    return {"objective": outcome.objective, "bound": outcome.bound, "gap": outcome.gap, "check": check}
