"""What the check of a model's point comes to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from optcomb.core.arrays import Floats
from optcomb.core.messages import Message
from optcomb.solvers.codes import SolverCode

NO_POINT = Message(SolverCode.INFEASIBLE, "infeasible")
"""In place of a verdict: the solver's point met the rows only by its tolerance, and no point does."""
LEANS_ON_TOLERANCE = Message(
    SolverCode.CHOICE_WITHIN_TOLERANCE, "its choice breaks a constraint by less than its tolerance"
)


@dataclass(frozen=True, eq=False)
class Verdict:
    """Points are the program's. Objective values are in the units of the model's objective."""

    point: Floats
    breach: float
    as_good: Callable[[Floats], bool]
    """Whether another point is feasible and no worse."""
    bound: float | None = None
    proof: str | None = None
    reason: str = ""
    """Why there is no proof."""
    residual: float | None = None
    duals: dict[Any, float] = field(default_factory=dict)
    """By constraint."""
    reduced_costs: Floats | None = None
    """By column, per unit of the model's variable."""
    unique: bool | None = None
