"""The method, and the reasons that it gives."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypedDict, cast

import numpy as np

from optcomb.core.arrays import Floats, Ints
from optcomb.core.progress import Progress
from optcomb.models.auto import validation
from optcomb.models.auto.expanding import expanding_weights
from optcomb.models.auto.validation import CANDIDATES, LEAST_ROWS
from optcomb.models.base import weights_report
from optcomb.models.base.combination import Combination
from optcomb.results.document import Section
from optcomb.results.fits import Fit, Weights
from optcomb.results.outcome import Outcome
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample

_LONG = 60


class Validation(TypedDict, total=False):
    validation_rows: int
    relative_rmse: dict[str, float]


class AutoDetails(Validation):
    blend: dict[str, float]
    shrink: float
    reason: str


class Auto(Combination):
    """A blend of methods, shrunk toward the mean as far as validation within the training rows advises."""

    method: str = "auto"
    inapplicable: ClassVar[tuple[str, ...]] = ("shrink",)

    @property
    def stacked(self) -> bool:
        return True

    @property
    def sequential(self) -> bool:
        return False

    def weigh_stack(self, stack: Sample) -> Weights:
        count = len(stack.names)
        if stack.rows < LEAST_ROWS or count == 1:
            return Weights(np.full((*stack.actual.shape[:-1], count), 1 / count))
        baseline, moves = validation.validated(stack)
        blend = validation.blend_from(validation.evidence_of(baseline, moves))
        errors = baseline + np.concatenate([moves, blend[..., None, :] @ moves], axis=-2)
        size = np.linalg.norm(baseline, axis=-1)
        ratios = np.linalg.norm(errors, axis=-1) / np.where(size > 0, size, 1.0)
        figures = {f"share of {name}": blend[..., place] for place, name in enumerate(CANDIDATES)}
        figures |= {f"rmse of {name}": ratios[..., place] for place, name in enumerate((*CANDIDATES, "blend"))}
        return Weights(validation.blended(blend, validation.leanings_of(stack)), figures=figures)

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        found = self.weigh_stack(sample)
        details = _details(found.figures, sample.rows, len(sample.names))
        return Fit(Outcome("formula", weights=found.values), details={**details})

    def stacked_fields(self, figures: Mapping[str, Any], names: tuple[str, ...], weights: Floats) -> dict[str, Any]:
        return {"details": _details(figures, int(figures["rows"]), len(names))}

    def weigh_growing(self, sample: Sample, periods: Ints, ends: Ints, settings: SolverSettings) -> Weights:
        weights, long = super().weigh_growing(sample, periods, ends, settings).values, ends >= _LONG
        if long.sum() >= _LONG and len(sample.names) > 1:
            weights[long] = expanding_weights(sample, periods, ends[long], self.discount or 1.0)
        return Weights(weights)

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        reasons = [] if result.seasonal_weights else [cast(AutoDetails, result.details)["reason"]]
        return weights_report.sections(result, reasons)


def _details(figures: Mapping[str, Any], rows: int, count: int) -> AutoDetails:
    if rows < LEAST_ROWS or count == 1:
        why = "there is one forecast" if count == 1 else f"{rows} rows are too few to validate anything else"
        return {"blend": {"mean": 1.0}, "shrink": 1.0, "reason": f"Took the plain mean: {why}."}
    held_out = rows - int(validation.fold_edges(rows)[0])
    blend, ratios = ({name: float(figures[f"{kind} of {name}"]) for name in CANDIDATES} for kind in ("share", "rmse"))
    reasons: Validation = {"validation_rows": held_out, "relative_rmse": ratios}
    if not any(blend.values()):
        reason = f"Took the plain mean: nothing beat it clearly on {held_out} validation rows."
        return {"blend": {"mean": 1.0}, "shrink": 1.0, **reasons, "reason": reason}
    parts = {"mean": max(1 - sum(blend.values()), 0.0), **blend}
    named = " + ".join(f"{share:.0%} {name}" for name, share in parts.items() if share >= 0.005)
    ratio = float(figures["rmse of blend"])
    reason = f"Took {named}: on {held_out} validation rows that had {ratio:.3f} of the mean's RMSE."
    return {"blend": parts, "shrink": parts["mean"], **reasons, "reason": reason}
