"""Run solvers on a problem until one's answer is proved, and keep the best that was seen."""

import sys
import threading
import time
from contextlib import nullcontext
from dataclasses import replace

from pyomo.common.tee import capture_output

from optcomb.errors import InputError, SolverError
from optcomb.models.weighting import can_sum_to_one
from optcomb.records import Fallback, SolverUsed
from optcomb.solvers.check import check
from optcomb.solvers.problem import Outcome, Problem
from optcomb.solvers.protocol import Ability, Answer, Solver, SolverSettings
from optcomb.solvers.registry import plan, usable, version_of

LOCK = threading.RLock()
"""Pyomo, Ipopt's linear solver and DEAP's random numbers each keep state for the whole process."""
_SHARE = 0.7
"""Of the time left, what one solver may use when another could follow it."""


def optimise(problem: Problem, settings: SolverSettings) -> Outcome:
    with LOCK:
        candidates = plan(problem, settings)
        weighting = problem.structure
        if weighting and not weighting.regression and not can_sum_to_one(weighting.lower, weighting.upper):
            return Outcome("infeasible", "The weight bounds leave no weights that sum to one. Widen them.")
        deadline = time.monotonic() + settings.time_limit
        tried: list[tuple[Solver, Outcome]] = []
        for solver in candidates:
            if not usable(solver, problem):
                continue
            # Once a search has polished its own answer, another local solver adds nothing.
            if solver.name == "ipopt" and any(s.name == "deap" and o.weights is not None for s, o in tried):
                continue
            left = max(deadline - time.monotonic(), 0.05 * settings.time_limit)
            share = _SHARE if len(candidates) > 1 and solver.name != "deap" else 1.0
            outcome = _attempt(solver, problem, settings.model_copy(update={"time_limit": left * share}))
            tried.append((solver, outcome))
            enough = (outcome.gap or 1.0) <= settings.gap or (
                problem.weighting is None and outcome.status == "feasible"
            )
            # activeset has no feasibility tolerance to trip over, so it gets the last word on infeasibility.
            disputable = solver.reads_model and weighting is not None and weighting.loss.squared
            if outcome.status == "optimal" or (outcome.status == "infeasible" and not disputable) or enough:
                break
        if not tried:
            raise SolverError("No installed solver fits this model. See `optcomb solvers`.")
        return _best_of(tried, problem)


def ask(solver: Solver, problem: Problem, settings: SolverSettings) -> Answer:
    # Logs go to standard error, so that standard output can hold JSON alone.
    with LOCK, capture_output(sys.stderr, capture_fd=True) if settings.verbose else nullcontext():
        try:
            return solver.solve(problem, settings)
        except Exception as error:
            # A crash is one more way to fail. The other solvers may be running the user's own function.
            if isinstance(error, InputError) or not solver.reads_model:
                raise
            return Answer("error", message=f"{type(error).__name__}: {error}".strip())


def _attempt(solver: Solver, problem: Problem, settings: SolverSettings) -> Outcome:
    ability: Ability = "global" if "global" in solver.abilities.values() else "heuristic"
    if solver.reads_model:
        if broken := problem.program.contradiction():
            return Outcome("infeasible", f"'{broken}' cannot hold, given what is fixed.")
        ability = solver.abilities[problem.problem_class]
    return check(problem, ask(solver, problem, settings), ability)


def _best_of(tried: list[tuple[Solver, Outcome]], problem: Problem) -> Outcome:
    sense = -1.0 if problem.structure is None and problem.program.scales[-1] < 0 else 1.0
    with_point = [pair for pair in tried if pair[1].objective is not None]
    solver, best = tried[-1]
    if with_point and best.status != "optimal":
        solver, best = min(with_point, key=lambda pair: sense * (pair[1].objective or 0.0))
    if best.status == "feasible":
        bounds = [sense * o.bound for _, o in tried if o.bound is not None]
        valid = [bound for bound in bounds if bound <= sense * (best.objective or 0.0)]
        best = replace(best, bound=sense * max(valid) if valid else None)
        best = replace(best, message=f"Not proved optimal by {solver.name}: {best.message}.")
    elif best.status == "failed":
        reasons = "; ".join(f"{other.name}: {outcome.message}" for other, outcome in tried)
        best = replace(best, message=f"No solution was found ({reasons}). Try another solver or a longer time_limit.")
    if best.point is not None:
        problem.program.write(best.point)
    fallbacks = [Fallback(solver=s.name, reason=o.message or o.status) for s, o in tried if s is not solver]
    return replace(
        best,
        solver=SolverUsed(name=solver.name, version=version_of(solver) or "", fallbacks=tuple(fallbacks)),
    )
