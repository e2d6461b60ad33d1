"""`solve`: a specification and a table, or a Pyomo model built from them, to a checked Result."""

from collections.abc import Mapping
from typing import Any

from optcomb.errors import InputError
from optcomb.fitting.assembly import with_forecast
from optcomb.fitting.combine import combine, combine_model, split_off, with_test
from optcomb.fitting.intervals import held_out_spread
from optcomb.models.base.formulation import Formulation
from optcomb.models.base.origin import find_block, follow_edits, has_own_objective, is_edited
from optcomb.models.base.spec import Combination, Spec
from optcomb.models.catalogue import make_spec
from optcomb.models.holt_winters.fit import fit_holt_winters
from optcomb.models.holt_winters.model import HoltWinters
from optcomb.models.wma.fit import fit_wma
from optcomb.models.wma.model import WMA
from optcomb.programs.components import deep_expressions, evaluating
from optcomb.progress import Progress, silent
from optcomb.proving.optimise import LOCK
from optcomb.results import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.tables.sample import future_rows
from optcomb.tables.table import Table


def solve(
    spec: Any,
    table: Table | None = None,
    solver: SolverChoice = None,
    *,
    time_limit: float | None = None,
    gap: float | None = None,
    seed: int | None = None,
    options: Mapping[str, Any] | None = None,
    verbose: bool | None = None,
    test: Table | None = None,
    holdout: int | None = None,
    progress: Progress = silent,
) -> Result:
    """Fit a specification on a table, or solve a model from `spec.build(table)` that you may have edited.

    `solver` is a name, a profile's path or SolverSettings; the default is "auto". `test` scores the weights on
    another table; `holdout` keeps the last rows out of the fit and scores on them. An infeasible problem is
    a Result with that status, not an error.
    """
    settings = settings_from(solver, time_limit=time_limit, gap=gap, seed=seed, options=options, verbose=verbose)
    if not isinstance(spec, Spec | str):
        if holdout is not None:
            raise InputError("A built model already holds its rows. Build it on fewer rows, and pass the rest as test.")
        return _solve_model(spec, table, settings, test)
    if table is None:
        raise InputError("A specification needs a table: solve(spec, table).")
    return solve_spec(
        make_spec({"method": spec}) if isinstance(spec, str) else spec,
        table,
        settings,
        test,
        holdout,
        progress=progress,
    )


def solve_spec(
    spec: Spec,
    table: Table,
    settings: SolverSettings,
    test: Table | None = None,
    holdout: int | None = None,
    repeated: bool = False,
    progress: Progress = silent,
) -> Result:
    if not isinstance(spec, Formulation | WMA):
        require_installed(settings)  # A solver that is not needed may still be misspelt.
    if test is not None and holdout is not None:
        raise InputError("Give either a test table or a holdout, not both.")
    if not isinstance(spec, Combination):
        if test is not None or holdout is not None:
            raise InputError(f"{spec.method} is scored out of sample by `rolling` and `gaps`, not by test or holdout.")
        if isinstance(spec, WMA):
            return fit_wma(spec, table, settings, repeated=repeated)
        assert isinstance(spec, HoltWinters)
        return fit_holt_winters(spec, table, settings)
    if holdout is None:
        result = combine(spec, table, settings, repeated, progress)
        return result if test is None else with_test(result, spec, table, test, same_calendar=False)
    earlier, held = split_off(table, holdout)
    result = with_test(combine(spec, earlier, settings, repeated, progress), spec, earlier, held, same_calendar=True)
    future = future_rows(table)
    if result.solved and len(future):
        result = with_forecast(result, future, held_out_spread(spec, earlier, spec.training(earlier), settings))
    return result


def _solve_model(model: Any, table: Table | None, settings: SolverSettings, test: Table | None) -> Result:
    with LOCK, deep_expressions():
        block = find_block(model)
        spec, own_table = block.origin.spec, block.origin.table
        if table is not None and getattr(table, "digest", None) != own_table.digest:
            raise InputError("The model was built from another table. Call solve(model), or build it again.")
        with evaluating(block.model()):
            follow_edits(block.model())
            state = {"edited": is_edited(block), "own_objective": has_own_objective(block)}
        if isinstance(spec, WMA):
            return fit_wma(spec, own_table, settings, make_block=lambda: block, **state)
        if isinstance(spec, HoltWinters):
            return fit_holt_winters(spec, own_table, settings, block, **state)
        result = combine_model(spec, own_table, block, settings, **state)
    return result if test is None else with_test(result, spec, own_table, test, same_calendar=False)
