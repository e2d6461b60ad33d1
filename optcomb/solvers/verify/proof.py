"""Why an answer has no proof."""

from optcomb.core.messages import Message
from optcomb.solvers.codes import LOCAL_OPTIMUM, SolverCode
from optcomb.solvers.protocol import Ability, Answer

SAME_ANSWER = 1e-4
"""A solver's answer this near the exact one, relatively, is that answer short of its last digits."""
FAILED_CHECK = Message(SolverCode.FAILED_CHECK, "its answer failed the optimality check")
NO_PROOF = Message(SolverCode.WEAK_BOUND, "its bound does not prove its answer")
REFUTED = Message(SolverCode.BOUND_REFUTED, "a better answer refutes its bound")
BADLY_SCALED = Message(SolverCode.BADLY_SCALED, "the model's numbers are too far apart for its bound to be evidence")


def finished(answer: Answer) -> bool:
    """A stop at a limit proves nothing, however good its point."""
    return answer.termination in ("optimal", "local")


def unproved(answer: Answer, ability: Ability, reason: str) -> str:
    """Why an answer is not proved. The check's `reason` counts only if the solver claimed an optimum."""
    if answer.termination == "local" and ability == "local":
        return LOCAL_OPTIMUM
    if finished(answer):
        return reason
    return answer.message or Message(SolverCode.STOPPED_EARLY, "it stopped early")
