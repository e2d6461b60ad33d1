"""One least-squares Pyomo model per shape, solved again and again with new data in its parameters."""

from typing import Any

import numpy as np

from optcomb.checking.tolerances import TRUSTED
from optcomb.core.arrays import Floats, column_norms
from optcomb.kernels.least_squares import typical_size
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import plan
from optcomb.solvers.run import LOCK, ask
from optcomb.solvers.verify.proof import finished
from optcomb.tables.sample import Sample


def solver_agrees(problem: Problem, stack: Sample, optimum: Floats, settings: SolverSettings) -> Any:
    """For each series of a stack: whether the named solver's answer is within tolerance of the polished one.

    `problem` is that of the first series.
    """
    matrices = stack.factor / typical_size(column_norms(stack.factor))[:, None, None]
    answers = np.full(optimum.shape, np.nan)
    with LOCK:
        (solver,) = plan(problem, settings)
        problem.program = StandardForm(problem.model, reusable=True)
        entries = list(problem.block.factor.values())
        for index, matrix in enumerate(matrices):
            # The model's last row may be one more, which holds only the excess.
            for entry, value in zip(entries, matrix.ravel().tolist(), strict=False):
                entry.set_value(value)
            problem.program.refresh()
            answer = ask(solver, problem, settings)
            if answer.loaded and finished(answer):
                answers[index] = problem.read_weights(problem.block)
    assert problem.weighting is not None
    feasible = (np.abs(answers.sum(axis=1) - 1) <= 1e-5) & (answers >= problem.weighting.lower - 1e-5).all(axis=1)
    answers = np.maximum(answers, problem.weighting.lower)
    answers /= answers.sum(axis=1, keepdims=True)
    reached, best = ((np.einsum("nkm,nm->nk", matrices, weights) ** 2).sum(axis=1) for weights in (answers, optimum))
    return feasible & (np.abs(reached - best) <= TRUSTED * (best + 0.1))
