"""`solve`: a specification and a table, or a Pyomo model built from them, to a checked Result."""

from collections.abc import Mapping
from typing import Any

from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.catalogue import as_spec
from optcomb.fitting.shared import SharedPurchase, as_result
from optcomb.fitting.solve import solve_spec
from optcomb.models.base.modelled import UserModel
from optcomb.models.base.spec import Spec
from optcomb.problems.provenance import find_block, follow_edits, has_own_objective, is_edited
from optcomb.problems.standard_form.components import deep_expressions, evaluating
from optcomb.purchase.model import is_priced
from optcomb.reading.read import as_table
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, settings_from
from optcomb.solvers.run import LOCK
from optcomb.tables.table import Table, TableLike


def solve(
    spec: Any,
    table: TableLike | None = None,
    solver: SolverChoice = None,
    *,
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: bool | None = None,
    test: TableLike | None = None,
    holdout: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Fit a specification on a table, or solve a model from `spec.build(table)` that you may have edited.

    `spec` may also be a method's name or a dict of its keys, and a table a pandas or polars frame.
    `solver` is a name, a profile's path or SolverSettings; the default is "auto". `test` scores the weights on
    another table; `holdout` keeps the last rows out of the fit and scores on them. An infeasible problem is
    a Result with that status, not an error. A shared purchase on many series gives what `solve_many` does.
    """
    settings = settings_from(solver, time_limit=time_limit, gap=gap, seed=seed, options=options, verbose=verbose)
    table, test = (None if data is None else as_table(data) for data in (table, test))
    if not isinstance(spec, Spec | str | type | dict):
        if holdout is not None:
            raise InputError("A built model already holds its rows. Build it on fewer rows, and pass the rest as test.")
        return _solve_model(spec, table, settings, test)
    if table is None:
        raise InputError("A specification needs a table: solve(spec, table).")
    return _solve(as_spec(spec), table, settings, test, holdout, progress)


def _solve_model(model: Any, table: Table | None, settings: SolverSettings, test: Table | None) -> Result:
    with LOCK, deep_expressions():
        block = find_block(model)
        spec, own_table = block.origin.spec, block.origin.table
        if table is not None and getattr(spec.table_for(table), "digest", None) != own_table.digest:
            raise InputError("The model was built from another table. Call solve(model), or build it again.")
        with evaluating(block.model()):
            follow_edits(block.model())
            held = UserModel(block, is_edited(block), has_own_objective(block))
        return _solve(spec, own_table, settings, None if spec.needs_one_series else test, held=held)


def _solve(
    spec: Spec,
    table: Table,
    settings: SolverSettings,
    test: Table | None,
    holdout: int | None = None,
    progress: Progress = silent,
    held: UserModel | None = None,
) -> Result:
    if not (is_priced(spec) and spec.shares_purchase and isinstance(table, Table)):
        return solve_spec(spec, table, settings, test, holdout, progress=progress, held=held)
    if test is not None:
        raise InputError("A shared purchase is scored on its own last rows. Use holdout in place of test.")
    found: Result = as_result(SharedPurchase(spec, table, settings, holdout).solve(held), table)
    return found
