"""What counts as proof, and how its absence is worded."""

from optcomb.solvers.protocol import Ability, Answer

AGREEMENT = 1e-6
"""How far, relatively, a solver's objective or bound may lie from the recomputed one."""
BY_CONDITIONS, BY_BOUND = "optimality conditions", "branch and bound"


def agrees(value: float, reference: float, scale: float) -> bool:
    return abs(value - reference) <= AGREEMENT * (abs(reference) + 0.1 * scale)


def unproved(answer: Answer, ability: Ability, doubt: str) -> str:
    if answer.termination == "local" and ability == "local":
        return "it found a local optimum only"
    return doubt if answer.termination in ("optimal", "local") else answer.message
