"""The kinds of proof, and how their absence is worded."""

from optcomb.solvers.protocol import Ability, Answer

BY_CONDITIONS = "optimality conditions"
"""Our own bound from the multipliers."""
BY_SEARCH = "checked branch and bound"
"""Our own bound at every node."""
BY_BOUND = "branch and bound"
"""A solver's bound, which survived our challenge."""
SAME_ANSWER = 1e-4
"""A solver's answer this near the exact one, relatively, is that answer short of its last digits."""
FAILED_CHECK = "its answer failed the optimality check"
NO_PROOF = "its bound does not prove its answer"
REFUTED = "a better answer refutes its bound"
UNFAITHFUL = "the model's numbers are too far apart for its bound to be evidence"


def finished(answer: Answer) -> bool:
    """A stop at a limit proves nothing, however good its point."""
    return answer.termination in ("optimal", "local")


def unproved(answer: Answer, ability: Ability, doubt: str) -> str:
    if answer.termination == "local" and ability == "local":
        return "it found a local optimum only"
    return doubt if finished(answer) else answer.message or "it stopped early"
