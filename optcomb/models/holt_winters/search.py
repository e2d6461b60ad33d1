"""The search for the constants: a grid, and local descents from its best points."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from optcomb.core import clock
from optcomb.core.arrays import Floats
from optcomb.core.codes import Code
from optcomb.core.messages import Message
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.scoring import Scorer
from optcomb.results.outcome import Outcome
from optcomb.results.records import SolverUsed

_STARTS = 4
_SHARES = ((0.05, 0.2, 0.5, 0.9), (0.0, 0.1, 0.5), (0.0, 0.3), (0.3, 1.0))
"""The coarse grid, as shares of each constant's range."""


def ranked_grid(scorer: Scorer, step: float | None) -> tuple[Floats, Floats]:
    """The grid's (α, β, γ, φ) and their losses, best first. Without a step, the grid is a coarse one."""
    bounds = tuple(map(tuple, scorer.bounds.T.tolist()))
    constants = _coarse_grid(bounds) if step is None else _grid(step, bounds)
    losses = scorer.losses(constants)
    ranked = losses[order := np.argsort(losses)]
    if (ranked[1:] == ranked[:-1]).any():  # The stable sort is far slower, and only ties need it.
        order = np.argsort(losses, kind="stable")
    return constants.take(order, axis=0), ranked


@lru_cache(maxsize=1)
def _grid(step: float, bounds: tuple[tuple[float, float], ...]) -> Floats:
    steps, (least, most) = np.arange(step, 1 - 1e-9, step).round(12), bounds[-1]
    axes = [steps if low < high else np.array([low]) for low, high in bounds[:-1]]
    axes.append(np.array([least, 0.9, most] if least < most else [least]))
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@lru_cache(maxsize=16)
def _coarse_grid(bounds: tuple[tuple[float, float], ...]) -> Floats:
    axes = [
        sorted({min(low + share * (high - low), high) for share in shares})
        for (low, high), shares in zip(bounds, _SHARES, strict=True)
    ]
    return np.array(list(product(*axes)))


def searched(scorer: Scorer, from_start: Callable[[Floats], Outcome], starts: list[Floats]) -> Outcome:
    """The best of several descents, in the time that is left. The first start is the grid's best point."""
    outcomes = []
    for start in starts:
        outcomes.append(from_start(start))
        if (late := clock.expired()) or outcomes[-1].status == "optimal":
            break
    answered = [outcome for outcome in outcomes if outcome.weights is not None]
    on_grid, *losses = scorer.losses(np.array([starts[0], *(outcome.weights for outcome in answered)]))
    best = answered[int(np.argmin(losses))] if answered else outcomes[0]
    if min(losses, default=np.inf) > on_grid * (1 + 1e-12):
        message = Message(
            SeriesCode.BEST_GRID_POINT, "The best grid point; the search found no better. {reason}", reason=best.message
        )
        return Outcome("feasible", message, starts[0], solver=best.solver)
    if late and best.status != "optimal":
        message = Message(Code.TIME_LIMIT, "The time limit ended the search; this is the best point it had reached.")
        return replace(best, message=message)
    return best


def spread_starts(grid: Floats, losses: Floats, most: int = _STARTS) -> list[Floats]:
    """The best grid points that are not neighbours, since neighbours lead to the same optimum."""
    count = min(int(losses.searchsorted(np.inf)), max(len(grid) // 4, 1))
    starts, best, left = list(grid[: min(count, 1)]), grid[:count].T.copy(), np.ones(count, dtype=bool)
    while 0 < len(starts) < most:
        left &= np.abs(best - starts[-1][:, None]).max(axis=0) > 0.25
        if not left[index := left.argmax()]:
            break
        starts.append(grid[index])
    return starts


def corner_starts(scorer: Scorer, best: Floats) -> list[Floats]:
    """Many optima lie on the bounds, which the grid does not reach. So the best of its best point pushed onto them."""
    ranges = zip(scorer.bounds[0].tolist(), best.tolist(), scorer.bounds[1].tolist(), strict=True)
    sides = [sorted(set(choices)) for choices in ranges]
    points = np.array(list(product(*sides)))
    order = (losses := scorer.losses(points)).argsort(kind="stable")
    return spread_starts(points.take(order, axis=0), losses[order], 2)


def descend(scorer: Scorer, start: Floats) -> Outcome:
    message = Message(
        SeriesCode.LOCAL_OPTIMUM, "A local optimum, reached from the best grid points; not proved global."
    )
    return Outcome("feasible", message, scorer.descend(start), solver=SolverUsed.built_in("optcomb"))
