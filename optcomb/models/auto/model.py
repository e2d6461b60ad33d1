"""method = "auto": leave the plain mean only as far as validation inside the training rows justifies."""

import itertools
from typing import ClassVar, TypedDict, cast

import numpy as np

from optcomb.arrays import Floats
from optcomb.document import Section
from optcomb.kernels.least_squares import simplex_weights
from optcomb.models.base import weights_report
from optcomb.models.base.combination import Combination
from optcomb.models.base.fit import Fit
from optcomb.models.base.formula import inverse_shares
from optcomb.progress import Progress
from optcomb.results import Result
from optcomb.solvers.problem import Outcome
from optcomb.solvers.protocol import SolverSettings
from optcomb.tables.sample import Sample

CANDIDATES = ("bates_granger", "sharpened bates_granger", "nerls")
LEAST_ROWS = 8
_FOLDS = 10
_CAUTION = 1.0
"""Standard errors taken off each candidate's estimated best share."""


class Validation(TypedDict, total=False):
    validation_rows: int
    relative_rmse: dict[str, float]


class Details(Validation):
    blend: dict[str, float]
    shrink: float
    reason: str


class Auto(Combination):
    """A blend of methods, shrunk toward the mean as far as validation within the training rows advises."""

    method: str = "auto"
    inapplicable: ClassVar[tuple[str, ...]] = ("shrink",)

    def estimate(self, sample: Sample, settings: SolverSettings, repeated: bool, progress: Progress) -> Fit:
        weights, reasons = auto_weights(sample)
        return Fit(Outcome("formula", weights=weights), details={**reasons})

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        reasons = [] if result.seasonal_weights else [cast(Details, result.details)["reason"]]
        return weights_report.sections(result, reasons)


def _candidates(sample: Sample) -> Floats:
    inverse = inverse_shares(sample.squared_errors)
    least_squares = simplex_weights(sample.factor)
    return np.array(
        [inverse, inverse**3 / (inverse**3).sum(), np.where(np.isnan(least_squares), inverse, least_squares)]
    )


def auto_weights(sample: Sample) -> tuple[Floats, Details]:
    """The weights, and the reasons for them."""
    count, rows = len(sample.names), sample.rows
    equal = np.full(count, 1 / count)
    if rows < LEAST_ROWS or count == 1:
        why = "there is one forecast" if count == 1 else f"{rows} rows are too few to validate anything else"
        return equal, {"blend": {"mean": 1.0}, "shrink": 1.0, "reason": f"Took the plain mean: {why}."}
    edges = np.unique(np.linspace(max(rows // 4, 3), rows, _FOLDS + 1).round().astype(int))
    moves = np.vstack(
        [
            sample.errors[start:stop] @ (_candidates(sample.alone(slice(start))) - equal).T
            for start, stop in itertools.pairwise(edges)
        ]
    )
    held_out = sample.take(slice(edges[0], None))
    baseline, moves = held_out.weighted(held_out.errors @ equal[:, None])[:, 0], held_out.weighted(moves)
    shares, gains = np.array([_safe_share(baseline, move) for move in moves.T]).T
    reasons: Validation = {
        "validation_rows": len(baseline),
        "relative_rmse": {
            name: _ratio(baseline + move, baseline) for name, move in zip(CANDIDATES, moves.T, strict=True)
        },
    }
    if not gains.any():
        reason = f"Took the plain mean: nothing beat it clearly on {len(baseline)} validation rows."
        return equal, {"blend": {"mean": 1.0}, "shrink": 1.0, **reasons, "reason": reason}
    # Candidates that did about equally well are averaged, since picking one would chase noise.
    trust = (gains / gains.max()) ** 2
    blend = shares * trust / trust.sum()
    parts = {"mean": max(1 - float(blend.sum()), 0.0), **dict(zip(CANDIDATES, blend.tolist(), strict=True))}
    named = " + ".join(f"{share:.0%} {name}" for name, share in parts.items() if share >= 0.005)
    reason = (
        f"Took {named}: on {len(baseline)} validation rows that had "
        f"{_ratio(baseline + moves @ blend, baseline):.3f} of the mean's RMSE."
    )
    weights = equal + blend @ (_candidates(sample) - equal)
    return np.maximum(weights, 0.0), {"blend": parts, "shrink": parts["mean"], **reasons, "reason": reason}


def _ratio(errors: Floats, baseline: Floats) -> float:
    return float(np.linalg.norm(errors) / (np.linalg.norm(baseline) or 1.0))


def _safe_share(baseline: Floats, move: Floats) -> tuple[float, float]:
    """How far to move from the mean toward a candidate, and the squared error that would have saved."""
    size = move @ move
    if size <= 1e-20 * (baseline @ baseline):
        return 0.0, 0.0
    best = float(-(baseline @ move) / size)
    scores = move * (baseline + min(max(best, 0.0), 1.0) * move)
    scores = scores - scores.mean()
    # Errors that persist from row to row are less evidence than their number suggests.
    persistence = np.clip(scores[1:] @ scores[:-1] / (scores @ scores or 1.0), 0.0, 0.8)
    # With one dominant row the robust variance is near zero, so the ordinary one is a floor.
    variance = max(scores @ scores, size * np.var(baseline + best * move)) * (1 + persistence) / (1 - persistence)
    cautious = best - _CAUTION * np.sqrt(variance) / size
    # Skills change, so never go so far that the latest quarter of the rows would have lost to the mean.
    latest = slice(-max(len(move) // 4, 4), None)
    break_even = -2 * (baseline[latest] @ move[latest]) / (move[latest] @ move[latest] or np.inf)
    share = float(np.clip(min(cautious, break_even), 0.0, 1.0))
    return share, float(size * share * (2 * cautious - share))
