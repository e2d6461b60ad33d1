"""Why a solver was refused or stopped, or why its answer is not proved. The values are saved, and never change."""

from collections.abc import Iterator
from enum import StrEnum, auto

from optcomb.core.codes import Code
from optcomb.core.messages import Message


class SolverCode(StrEnum):
    """A stop at the time limit has `Code.TIME_LIMIT`."""

    # Choosing a solver
    UNKNOWN_SOLVER = auto()
    SOLVER_NOT_INSTALLED = auto()
    NO_SOLVER_FITS = auto()
    SOLVER_REFUSED = auto()
    ALTERNATIVE_SOLVERS = auto()
    OPTIONS_NEED_SOLVER = auto()
    EDITED_MODEL = auto()
    UNSUPPORTED_PROBLEM = auto()
    BEYOND_QUADRATIC = auto()
    NOT_CONVEX = auto()
    UNUSABLE_PLUGIN = auto()

    # Why it stopped
    SOLVER_STATUS = auto()
    """The solver's status, or its own words."""
    SOLVER_LIMIT = auto()
    SOLVER_FAILED = auto()
    SOLVER_RAISED = auto()
    LICENCE_LIMIT = auto()
    NUMERICAL_TROUBLE = auto()
    MALFORMED_ANSWER = auto()
    STOPPED_EARLY = auto()
    NO_POINT = auto()
    LOCAL_OPTIMUM = auto()
    HEURISTIC = auto()

    # What the check made of its answer
    UNUSABLE_VALUES = auto()
    CONSTRAINT_BROKEN = auto()
    BROKEN_WITHIN_TOLERANCE = auto()
    CHOICE_WITHIN_TOLERANCE = auto()
    OBJECTIVE_DIFFERS = auto()
    FAILED_CHECK = auto()
    WEAK_BOUND = auto()
    BOUND_REFUTED = auto()
    BADLY_SCALED = auto()
    ILL_CONDITIONED = auto()
    CLAIM_REFUTED = auto()
    CLAIM_UNCONFIRMED = auto()

    # The outcome as a whole
    INFEASIBLE = auto()
    WEIGHT_BOUNDS_INFEASIBLE = auto()
    CONTRADICTION = auto()
    UNBOUNDED = auto()
    MAY_BE_UNBOUNDED = auto()
    NOT_PROVED = auto()
    NO_SOLUTION = auto()
    SOLVER_ATTEMPT = auto()
    """One solver and its reason, within NO_SOLUTION."""


def causes(text: str | None) -> Iterator[Message]:
    """A message and, depth first, those that it holds as arguments. Plain text has none."""
    if isinstance(text, Message):
        yield text
        for value in text.args.values():
            yield from causes(value if isinstance(value, Message) else None)


def ran_out_of_time(text: str | None) -> bool:
    return any(cause.code == Code.TIME_LIMIT for cause in causes(text))


def limit_reached(kind: str) -> Message:
    """`kind` is what was limited, such as "node"."""
    code = Code.TIME_LIMIT if kind in ("time", "deterministic time") else SolverCode.SOLVER_LIMIT
    return Message(code, "{kind} limit reached", kind=kind)


def quoted(text: str) -> Message:
    """A third party's words. They come with no code, so a time limit can only be told from the text."""
    code = Code.TIME_LIMIT if "time limit" in text else SolverCode.SOLVER_STATUS
    return Message(code, "{text}", text=text)


LOCAL_OPTIMUM = Message(SolverCode.LOCAL_OPTIMUM, "it found a local optimum only")
