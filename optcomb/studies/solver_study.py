"""Scenarios that differ in their solver: how long each took, and whether they agree."""

import time
from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, Self

from optcomb.checking.tolerances import TRUSTED
from optcomb.core.errors import OptcombError
from optcomb.core.saving import to_json
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import require_installed


class Stopwatch:
    def __init__(self, settings: SolverSettings, wanted: bool) -> None:
        """The solver is loaded first, so that its import does not count."""
        if wanted and settings.name != "auto":
            with suppress(OptcombError):
                require_installed(settings)

    def __enter__(self) -> Self:
        self._start = time.perf_counter()
        return self

    def __exit__(self, *failure: object) -> None:
        self.seconds = time.perf_counter() - self._start


def is_solver_key(key: str) -> bool:
    return key == "solver" or key.startswith("solver.")


def varies_solver(scenarios: Sequence[dict[str, Any]]) -> bool:
    return any(is_solver_key(key) for scenario in scenarios for key in scenario)


def _problem_of(result: Result) -> Hashable:
    labels = ("scenario", "name")
    return to_json(
        {key: value for key, value in (result.scenario or {}).items() if not is_solver_key(key) and key not in labels}
    )


def _value(result: Result) -> float | None:
    if result.objective is not None:
        return result.objective
    return result.loss.value if result.loss else None


def with_agreement(results: Sequence[Result]) -> list[Result]:
    """Each is set beside the best answer that any solver gave to the same problem. A failure has no verdict."""
    best: dict[Hashable, float] = {}
    posed = [(result, _problem_of(result)) for result in results]
    for result, problem in posed:
        if (value := _value(result)) is not None:
            best[problem] = min(value, best.get(problem, value))

    def agrees(result: Result, least: float | None) -> bool | None:
        value = _value(result)
        if result.status == "infeasible":
            return least is None
        if value is None or least is None:
            return None
        exact_fit = result.gap == 0 and (result.bound or 0.0) <= least  # Then both are rounding, in any ratio.
        return value - least <= TRUSTED * abs(least) or exact_fit

    return [result.with_(agrees=agrees(result, best.get(problem))) for result, problem in posed]
