"""Solve one drawn problem and judge the answers."""

import time
import traceback
import warnings
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from support import as_many, codes, on_kernels

import optcomb as oc
from campaign.edits import edit
from campaign.problems import draw
from campaign.reference import best_value
from optcomb.solvers.codes import SolverCode, causes
from optcomb.solvers.registry import describe_solvers


@dataclass
class Trial:
    seed: int
    story: str
    solver: str
    status: str
    fault: str
    """What was wrong, if anything."""
    message: str
    seconds: float

    @property
    def proved(self):
        return self.status in ("optimal", "infeasible")


@cache
def second_solvers():
    return [solver["name"] for solver in describe_solvers() if solver["installed"] and solver["name"] != "deap"]


def trials(seed, longest=20_000):
    """The default solver's trial, those of the compiled routes, then that of a second solver on short tables."""
    case = draw(seed, longest)
    if case.chance(0.45):
        edit(case)
    truth = case.truth
    best = best_value(truth)
    if best == np.inf and truth.budget < np.inf:
        # A budget at the optimum leaves one point, which the ellipsoids find only from outside.
        free = best_value(replace(truth, budget=np.inf, host=None, batches=((0.0, np.inf),)))
        best = free if free <= truth.budget and truth.host is None and len(truth.batches) == 1 else np.inf
    yield _trial(seed, case, "auto", best)
    if case.model is None and case.spec._estimator().criterion.convex:
        with on_kernels():
            trial = _trial(seed, case, "activeset", best)
        yield replace(trial, solver="kernels")
        yield _trial(seed, case, "stacked", best)
    for name in case.rng.permutation(second_solvers()) if len(case.table) < 200 else ():
        try:
            yield _trial(seed, case, str(name), best)
            return
        except oc.SolverError:
            continue


def _trial(seed, case, solver, best):
    start, story = time.perf_counter(), ", ".join(case.story)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            limit = 60 if solver == "auto" else 10
            if solver == "stacked":
                with on_kernels():
                    result = oc.solve_many(case.spec, as_many(case.table))["only"]
            elif case.model is None:
                result = oc.solve(case.spec, case.table, solver, time_limit=limit)
            else:
                result = oc.solve(case.block, solver=solver, time_limit=limit)
    except Exception as error:
        if isinstance(error, oc.SolverError) and solver != "auto":
            raise
        return Trial(seed, story, solver, "exception", traceback.format_exc(limit=-2), "", 0.0)
    seconds = time.perf_counter() - start
    return Trial(seed, story, solver, result.status, fault_in(case, result, best), result.message or "", seconds)


def fault_in(case, result, best):
    if result.status == "infeasible":
        return f"infeasible, but {best!r} can be reached" if best < np.inf else ""
    if not result.solved:
        return "called unbounded" if SolverCode.UNBOUNDED in codes(causes(result.message)) else ""
    truth, reported = case.truth, result.objective * case.factor
    weights = result.weights.to_numpy()
    if truth.total is None:
        means, mean, spread = truth.means
        weights = np.append(weights, (result.intercept + means @ weights - mean) / spread)
    # An answer may use the rounding that the manual allows on prices. The reference optimum uses a tenth of it.
    spent = truth.spent(np.isin(case.table.names, result.bought), 1e-13) if truth.spent else 0.0
    loss = truth.losses(weights[None])[0]
    if broken := _broken_limit(case, result, weights, spent, loss[0]):
        return f"its answer breaks {broken}"
    forecast = weights @ truth.future
    batch = min((cost for cost, covered in truth.batches if forecast <= covered * (1 + 1e-8)), default=np.inf)
    value = float(truth.values(weights[None], loss)[0]) + spent + batch
    error_cost = truth.linear * loss[0] + truth.quadratic * loss[0] ** 2
    # What rounding in weights of this size does to the objective, the host's penalties included.
    nudged = weights + 1e-13 * abs(weights).max() * np.vstack([np.eye(len(weights)), -np.eye(len(weights))])
    rounding = abs(truth.values(nudged, truth.losses(nudged)[0]) + spent + batch - value).max()
    relative = 2e-6 if result.check and result.check.proof == "branch and bound" else 2e-7
    fixed = getattr(case.spec, "combination_cost", 0.0)
    slack = relative * (abs(value - fixed) + error_cost + 1e-3 * case.money) + 1e-12 * abs(value) + rounding
    if result.bound is not None and result.bound * case.factor > best + (
        slack if result.status == "optimal" else 100 * slack
    ):
        return f"bound {result.bound!r}, but {best!r} can be reached"
    if result.status != "optimal":
        return ""
    if abs(reported - value) > slack:
        return f"objective {reported!r}, but its weights give {value!r}"
    if result.bound is None or result.gap > 2e-6:
        return f"optimal with bound {result.bound} and gap {result.gap}"
    return f"optimal at {value!r}, but {best!r} can be reached" if value > best + slack else ""


def _broken_limit(case, result, weights, spent, loss):
    truth, slack = case.truth, 1e-8 if result.status == "optimal" else 1e-4
    if truth.total is None:
        return None
    bought = np.isin(case.table.names, result.bought) if truth.spent else np.ones(len(weights), dtype=bool)
    total = (spent or 0.0) + truth.linear * loss + truth.quadratic * loss**2
    margin = slack * max(abs(weights).sum(), 1)
    holds = {
        "a rule of the purchase": spent is not None,
        "the sum": truth.total[0] - margin <= weights.sum() <= truth.total[1] + margin,
        "a bound": (weights >= truth.lower - margin).all() and (weights <= truth.upper + margin).all(),
        "min_weight": (weights[bought] >= truth.min_weight - margin).all() or not truth.spent,
        "its purchase": (abs(weights[~bought]) <= margin).all(),
        "a row": all(row @ weights <= limit + 5 * margin for row, limit in truth.rows),
        "a limit on the loss": loss <= truth.max_loss * (1 + slack) + 1e-3 * slack * case.size,
        "the budget": total <= truth.budget * (1 + 1e-12) + slack * (total - (spent or 0.0) + 1e-3 * case.money),
    }
    return next((name for name, met in holds.items() if not met), None)
