"""Run solvers on a problem until one's answer is proved, and keep the best that was seen."""

import sys
import threading
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from numbers import Real

from pyomo.common.tee import capture_output

from optcomb.algorithms.selection.local_search import can_search
from optcomb.core import clock
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.errors import InputError, SolverError
from optcomb.problems.weights import can_sum_to_one
from optcomb.results.outcome import Outcome
from optcomb.results.records import Fallback, SolverUsed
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
_UNBUILT = "time limit reached while the model was being built"


def optimise(problem: Problem, settings: SolverSettings) -> Outcome:
    with LOCK:
        deadline = clock.now() + settings.time_limit
        try:
            with clock.limit(settings.time_limit):
                candidates = plan(problem, settings)
                if plain := _plain_verdict(problem):
                    return plain
        except clock.OutOfTimeError:
            if settings.name == "auto":
                return Outcome("failed", f"No solution was found: {_UNBUILT}. Give a longer time_limit.")
            return _best_of([(get_solver(settings.name), Outcome("failed", _UNBUILT))], problem)
        tried: list[tuple[Solver, Outcome]] = []
        for solver in candidates:
            if not _worth_trying(solver, tried, deadline):
                continue
            left = max(deadline - clock.now(), 0.05 * settings.time_limit)
            with clock.limit(left * _share(solver, candidates, problem)):
                try:
                    if not usable(solver, problem):
                        continue
                    outcome = _attempt(solver, problem, settings)
                except clock.OutOfTimeError:
                    outcome = Outcome("failed", OUT_OF_TIME if "program" in vars(problem) else _UNBUILT)
            tried.append((solver, outcome))
            enough = outcome.gap is not None and 0 < settings.gap >= outcome.gap
            # A smoothing recursion is beyond a global search.
            enough |= problem.weighting is None and outcome.status == "feasible"
            if outcome.status in ("optimal", "infeasible") or outcome.final or enough:
                break
        if not tried:
            raise SolverError("No installed solver fits this model. See `optcomb solvers`.")
        return _best_of(tried, problem)


def _plain_verdict(problem: Problem) -> Outcome | None:
    """What needs no solver."""
    if weighting := problem.structure:
        if weighting.regression or can_sum_to_one(weighting.lower, weighting.upper):
            return None
        return Outcome("infeasible", "The weight bounds leave no weights that sum to one. Widen them.")
    return _contradicted(problem) or (settled_without_solver(problem.lifted) if problem.edited else None)


def _contradicted(problem: Problem) -> Outcome | None:
    broken = problem.program.contradiction()
    return Outcome("infeasible", f"'{broken}' cannot hold, given its limits and what is fixed.") if broken else None


def _share(solver: Solver, candidates: list[Solver], problem: Problem) -> float:
    # A search that is too long for activeset is far too long for the solvers after it.
    if len(candidates) == 1 or solver.name == "deap" or solver is candidates[0] is get_solver("activeset"):
        return 1.0
    # activeset settles a small selection in moments, so a solver that stalls before it is not waited for.
    weighting, later = problem.structure, candidates[candidates.index(solver) + 1 :]
    small = weighting is not None and can_search(weighting) and len(weighting.lower) <= LARGE_SELECTION
    return _BRIEF_SHARE if small and get_solver("activeset") in later else _SHARE


def _worth_trying(solver: Solver, tried: list[tuple[Solver, Outcome]], deadline: float) -> bool:
    found = [other.name for other, outcome in tried if outcome.weights is not None]
    if solver.name == "ipopt" and "deap" in found:  # It has polished its own answer, so a local solver adds nothing.
        return False
    if tried and found[:1] == ["activeset"] == [tried[0][0].name] and tried[0][1].message == OUT_OF_TIME:
        return False
    if solver.reads_model and any(outcome.message == _UNBUILT for _, outcome in tried):
        return False
    # Past the limit, only a solver that needs no model may still look for a first answer.
    return not tried or clock.now() < deadline or not (found or solver.reads_model)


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
            return Answer("error", message=f"{type(error).__name__}: {error}".strip())


def _well_formed(answer: Answer) -> Answer:
    if (
        isinstance(answer, Answer)
        and isinstance(answer.bound, Real | None)
        and isinstance(answer.duals, Mapping | None)
    ):
        return answer
    return Answer("error", message="it must return an Answer, with a number as its bound and a mapping as its duals")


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


def _best_of(tried: list[tuple[Solver, Outcome]], problem: Problem) -> Outcome:
    with_point = [pair for pair in tried if pair[1].objective is not None]
    sense = -1.0 if with_point and problem.structure is None and problem.program.scales[-1] < 0 else 1.0
    solver, best = tried[-1]
    if with_point and best.status != "optimal" and not (best.final and best.status == "failed"):
        solver, best = min(with_point, key=lambda pair: sense * (pair[1].objective or 0.0))
    if best.status == "feasible":
        bounds = [sense * o.bound for _, o in tried if o.bound is not None]
        valid = [bound for bound in bounds if bound <= sense * (best.objective or 0.0)]
        best = replace(best, bound=sense * max(valid) if valid else None)
        best = replace(best, message=f"Not proved optimal by {solver.name}: {best.message}.")
    elif best.status == "failed" and not best.final:
        reasons = "; ".join(f"{other.name}: {outcome.message}" for other, outcome in tried)
        advice = "Try another solver" + (" or a longer time_limit." if "time limit" in reasons else ".")
        best = replace(best, bound=None, message=f"No solution was found ({reasons}). {advice}")
    if best.point is not None:
        problem.program.write(best.point)
    fallbacks = [Fallback(solver=s.name, reason=o.message or o.status) for s, o in tried if s is not solver]
    return replace(
        best,
        solver=SolverUsed(name=solver.name, version=version_of(solver) or "", fallbacks=tuple(fallbacks)),
    )
