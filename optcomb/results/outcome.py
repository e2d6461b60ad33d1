"""An answer after checking."""

from dataclasses import dataclass, field

from optcomb.checking.tolerances import TRUSTED
from optcomb.core.arrays import Floats
from optcomb.results.records import Check, SolverUsed
from optcomb.results.result import Status


@dataclass(frozen=True, eq=False)
class Outcome:
    """In the user's units."""

    status: Status
    message: str | None = None
    weights: Floats | None = None
    intercept: float = 0.0
    objective: float | None = None
    bound: float | None = None
    check: Check | None = None
    unique: bool | None = None
    multipliers: dict[str, float] = field(default_factory=dict)
    """By constraint name."""
    bound_multipliers: Floats | None = None
    solver_multiplier: float | None = None
    point: Floats | None = None
    """The values of the program's variables."""
    solver: SolverUsed | None = None
    sum_multiplier: float | None = None
    """For the weights' sum in the errors' own form Ew, which leaves out the series' level."""
    final: bool = False
    """It failed in a way that no other solver can mend."""
    disputed: bool = False
    """It failed in a way that a further solve may settle."""
    no_good_cuts: tuple[int, ...] = ()
    """The solver's selection, if that alone breaks a budget."""

    @property
    def gap(self) -> float | None:
        if self.objective is None or self.bound is None:
            return None
        gap = abs(self.objective - self.bound) / max(abs(self.objective), abs(self.bound), 1e-300)
        # A proved gap can be that large only as the ratio of two roundings, where the optimum is zero.
        return 0.0 if self.status == "optimal" and gap > 2 * TRUSTED else gap
