"""Run solvers on a problem until one's answer is proved, and keep the best that was seen."""

import sys
import threading
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

from pyomo.common.tee import capture_output

from optcomb.algorithms.selection.local_search import can_search
from optcomb.core import clock
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.codes import Code
from optcomb.core.errors import InputError, SolverError
from optcomb.core.messages import Message, code_of, message_of, option, together
from optcomb.problems.weights import can_sum_to_one
from optcomb.results.outcome import Outcome
from optcomb.results.records import Fallback, SolverUsed
from optcomb.solvers.codes import SolverCode, causes, quoted, ran_out_of_time
from optcomb.solvers.confirming import settle_on_data, settle_on_model, without_its_binaries
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Ability, Answer, Solver, SolverSettings
from optcomb.solvers.registry import LARGE_SELECTION, get_solver, plan, usable, version_of
from optcomb.solvers.verify.check import check
from optcomb.solvers.verify.unbounded import settled_without_solver

LOCK = threading.RLock()
"""Pyomo, Ipopt's linear solver and DEAP's random numbers each keep state for the whole process."""
_SHARE = 0.75
"""Of the time left, what one solver and its check may use when another could follow them."""
_BRIEF_SHARE = 0.1
_FOR_THE_CHECK = 0.1
_UNBUILT = Message(Code.TIME_LIMIT, "time limit reached while the model was being built", building=True)
_TIME_LIMIT = option("solver.time_limit")


class _Attempt(NamedTuple):
    solver: Solver
    outcome: Outcome


def optimise(problem: Problem, settings: SolverSettings) -> Outcome:
    with LOCK:
        deadline = clock.now() + settings.time_limit
        try:
            with clock.limit(settings.time_limit):
                candidates = plan(problem, settings)
                if plain := _plain_verdict(problem):
                    return plain
        except clock.OutOfTimeError:
            return _not_built(problem, settings)
        tried: list[_Attempt] = []
        for solver in candidates:
            if not _worth_trying(solver, tried, deadline):
                continue
            left = max(deadline - clock.now(), 0.05 * settings.time_limit)
            with clock.limit(left * _share(solver, candidates, problem)):
                outcome = _attempt_if_usable(solver, problem, settings)
            if outcome is None:
                continue
            tried.append(_Attempt(solver, outcome))
            if _is_good_enough(outcome, problem, settings):
                break
        if not tried:
            advice = "No installed solver fits this model. See `optcomb solvers`."
            raise SolverError(Message(SolverCode.NO_SOLVER_FITS, advice))
        return _best_of(tried, problem)


def _not_built(problem: Problem, settings: SolverSettings) -> Outcome:
    if settings.name != "auto":
        return _best_of([_Attempt(get_solver(settings.name), Outcome("failed", _UNBUILT))], problem)
    template = "No solution was found: {reasons}. Give a longer {limit}."
    return Outcome("failed", Message(SolverCode.NO_SOLUTION, template, reasons=_UNBUILT, limit=_TIME_LIMIT))


def _attempt_if_usable(solver: Solver, problem: Problem, settings: SolverSettings) -> Outcome | None:
    try:
        return _attempt(solver, problem, settings) if usable(solver, problem) else None
    except clock.OutOfTimeError:
        return Outcome("failed", OUT_OF_TIME if "program" in vars(problem) else _UNBUILT)


def _is_good_enough(outcome: Outcome, problem: Problem, settings: SolverSettings) -> bool:
    if outcome.status in ("optimal", "infeasible") or outcome.final:
        return True
    if problem.weighting is None and outcome.status == "feasible":  # A smoothing recursion is beyond a global search.
        return True
    return outcome.gap is not None and settings.gap > 0 and outcome.gap <= settings.gap


def _plain_verdict(problem: Problem) -> Outcome | None:
    """What needs no solver."""
    if weighting := problem.structure:
        if weighting.regression or can_sum_to_one(weighting.lower, weighting.upper):
            return None
        advice = "The weight bounds leave no weights that sum to one. Widen them."
        return Outcome("infeasible", Message(SolverCode.WEIGHT_BOUNDS_INFEASIBLE, advice))
    return _contradicted(problem) or (settled_without_solver(problem.lifted) if problem.edited else None)


def _contradicted(problem: Problem) -> Outcome | None:
    if not (name := problem.program.contradiction()):
        return None
    template = "'{name}' cannot hold, given its limits and what is fixed."
    return Outcome("infeasible", Message(SolverCode.CONTRADICTION, template, name=name))


def _is_exact_on_data(solver: Solver) -> bool:
    """Whether it searches the problem's arrays, with no model, and proves its answer."""
    return solver.checks_its_bounds and not solver.reads_model


def _is_heuristic_on_data(solver: Solver) -> bool:
    return not solver.reads_model and set(solver.abilities.values()) == {"heuristic"}


def _is_local(solver: Solver) -> bool:
    """Whether it descends from one point, and cannot branch."""
    return "local" in solver.abilities.values() and "MILP" not in solver.abilities


def _share(solver: Solver, candidates: list[Solver], problem: Problem) -> float:
    """Of the time left, what this solver may use."""
    if len(candidates) == 1 or _is_heuristic_on_data(solver):
        return 1.0
    # A search that is too long for an exact one on the data is far too long for the solvers after it.
    if solver is candidates[0] and _is_exact_on_data(solver):
        return 1.0
    # That search settles a small selection in moments, so a solver that stalls before it is not waited for.
    weighting, later = problem.structure, candidates[candidates.index(solver) + 1 :]
    small = weighting is not None and can_search(weighting) and len(weighting.lower) <= LARGE_SELECTION
    return _BRIEF_SHARE if small and any(map(_is_exact_on_data, later)) else _SHARE


def _worth_trying(solver: Solver, tried: list[_Attempt], deadline: float) -> bool:
    if not tried:
        return True
    answered = [other for other, outcome in tried if outcome.weights is not None]
    # A heuristic has polished its answer, so a local solver adds nothing.
    if _is_local(solver) and any(map(_is_heuristic_on_data, answered)):
        return False
    first = tried[0]
    had_all_the_time = _is_exact_on_data(first.solver) and code_of(first.outcome.message) == Code.TIME_LIMIT
    if had_all_the_time and first.outcome.weights is not None:
        return False
    if solver.reads_model and any(_ran_out_while_building(outcome) for _, outcome in tried):
        return False
    # Past the limit, only a solver that needs no model may still look for a first answer.
    return clock.now() < deadline or not (answered or solver.reads_model)


def _ran_out_while_building(outcome: Outcome) -> bool:
    return any(cause.code == Code.TIME_LIMIT and "building" in cause.args for cause in causes(outcome.message))


def ask(solver: Solver, problem: Problem, settings: SolverSettings) -> Answer:
    # Logs go to standard error, so that standard output can hold JSON alone.
    with LOCK, capture_output(sys.stderr, capture_fd=True) if settings.verbose else nullcontext():
        try:
            return _well_formed(solver.solve(problem, settings))
        except clock.OutOfTimeError:
            return Answer("limit", message=OUT_OF_TIME)
        except Exception as error:
            # A crash is one more way to fail. The other solvers may be running the user's own function.
            if isinstance(error, InputError) or not solver.reads_model:
                raise
            return Answer("error", message=_raised(error))


def _raised(error: Exception) -> Message:
    kind, cause = type(error).__name__, message_of(error)
    if not isinstance(cause, Message):
        cause = quoted(cause.rstrip())
    return Message(SolverCode.SOLVER_RAISED, "{kind}: {cause}" if cause else "{kind}:", kind=kind, cause=cause)


def _well_formed(answer: Answer) -> Answer:
    """With a code for its message, which a third party gives as plain text."""
    if not (
        isinstance(answer, Answer)
        and isinstance(answer.bound, Real | None)
        and isinstance(answer.duals, Mapping | None)
    ):
        rule = "it must return an Answer, with a number as its bound and a mapping as its duals"
        return Answer("error", message=Message(SolverCode.MALFORMED_ANSWER, rule))
    if answer.message and not isinstance(answer.message, Message):
        return replace(answer, message=quoted(str(answer.message)))
    return answer


def _attempt(solver: Solver, problem: Problem, settings: SolverSettings) -> Outcome:
    def ask_in_time(solver: Solver, problem: Problem, gap: float) -> Answer:
        seconds = max(clock.left() * (1 - _FOR_THE_CHECK), 1e-3)
        return ask(solver, problem, settings.model_copy(update={"time_limit": seconds, "gap": gap}))

    ability: Ability = "global" if "global" in solver.abilities.values() else "heuristic"
    if solver.reads_model:
        if problem.structure is not None and (contradicted := _contradicted(problem)):
            return contradicted
        ability = solver.abilities.get(problem.problem_class, "local")
    nothing_free = solver.reads_model and not problem.program.variables
    answer = Answer("optimal", loaded=True) if nothing_free else ask_in_time(solver, problem, settings.gap)
    if answer.loaded:
        problem.program.fill_unused()
    outcome = check(problem, answer, ability, solver.checks_its_bounds)

    def again(other: Problem) -> Outcome:
        return _attempt(solver, other, settings) if usable(solver, other) else replace(outcome, disputed=False)

    if outcome.disputed:
        with suppress(clock.OutOfTimeError):
            if problem.structure is not None:
                return settle_on_data(problem, outcome, again)
            if answer.loaded:
                return without_its_binaries(problem, outcome, again)
            return settle_on_model(problem, outcome, solver, ask_in_time)
    return outcome


def _best_of(tried: list[_Attempt], problem: Problem) -> Outcome:
    with_point = [attempt for attempt in tried if attempt.outcome.objective is not None]
    sense = -1.0 if with_point and problem.structure is None and problem.program.scales[-1] < 0 else 1.0
    solver, best = tried[-1]
    if with_point and best.status != "optimal" and not (best.final and best.status == "failed"):
        solver, best = min(with_point, key=lambda attempt: sense * (attempt.outcome.objective or 0.0))
    if best.status == "feasible":
        bounds = [sense * outcome.bound for _, outcome in tried if outcome.bound is not None]
        valid = [bound for bound in bounds if bound <= sense * (best.objective or 0.0)]
        template = "Not proved optimal by {solver}: {reason}."
        message = Message(SolverCode.NOT_PROVED, template, solver=solver.name, reason=best.message)
        best = replace(best, bound=sense * max(valid) if valid else None, message=message)
    elif best.status == "failed" and not best.final:
        best = replace(best, bound=None, message=_no_solution(tried))
    if best.point is not None:
        problem.program.write(best.point)
    fallbacks = tuple(
        Fallback(solver=other.name, reason=outcome.message or outcome.status)
        for other, outcome in tried
        if other is not solver
    )
    return replace(best, solver=SolverUsed(name=solver.name, version=version_of(solver) or "", fallbacks=fallbacks))


def _no_solution(tried: list[_Attempt]) -> Message:
    each = [
        Message(SolverCode.SOLVER_ATTEMPT, "{solver}: {reason}", solver=solver.name, reason=outcome.message)
        for solver, outcome in tried
    ]
    reasons = together(each, "; ")
    if ran_out_of_time(reasons):
        template = "No solution was found ({reasons}). Try another solver or a longer {limit}."
        return Message(SolverCode.NO_SOLUTION, template, reasons=reasons, limit=_TIME_LIMIT)
    return Message(SolverCode.NO_SOLUTION, "No solution was found ({reasons}). Try another solver.", reasons=reasons)
