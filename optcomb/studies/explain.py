"""Why a cost model bought what it did."""

from optcomb.core.progress import Progress, silent
from optcomb.fitting.solving import solve_table
from optcomb.kernels.compiling import use_jit
from optcomb.models.base.conflicts import Feature
from optcomb.models.base.estimator import Context
from optcomb.models.base.spec import Spec
from optcomb.reading.read import as_table
from optcomb.results.result import Result
from optcomb.solvers.registry import SolverChoice, settings_from
from optcomb.tables.holdout import Holdout
from optcomb.tables.table import TableLike

_MANY = 20
"""Forecasts above which the searches for all their prices repay loading the kernels."""


def explain(
    spec: Spec,
    table: TableLike,
    solver: SolverChoice = None,
    *,
    holdout: int | None = None,
    holdout_origins: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Solve, and add to the result's `explanation` each forecast's flip price and what each limit costs.

    A forecast is bought below its flip price and not above it, all else being equal.
    """
    table, estimator = as_table(table), spec._estimator()
    estimator.require_compatible(Feature.EXPLANATION)
    estimator.explains = True
    held = Holdout.of(holdout, holdout_origins)
    with use_jit(len(table.names) > _MANY):
        result: Result = solve_table(estimator, table, Context(settings_from(solver), progress), holdout=held)
    return result
