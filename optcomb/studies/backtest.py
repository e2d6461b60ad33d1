"""`compare`: a rolling-origin backtest of combination methods, beside the single forecasts and the plain mean."""

from typing import Any, Unpack

from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.catalogue import labelled_combinations
from optcomb.fitting.execution.chunks import Source, one_or_many
from optcomb.fitting.execution.parallel import ExecutionKeywords, execution_from
from optcomb.fitting.many import as_seen_by
from optcomb.models.mean import Mean
from optcomb.results.comparison import Comparison
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.studies.backtest_many import compare_many
from optcomb.studies.backtest_one import Design, backtest
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table

DEFAULT_METHODS = ("mean", "median", "bates_granger", "nerls", "auto", "auto:debias=true")
DEFAULTS_FOR_QUANTILES = ("mean", "median", "quantile")


def default_methods(data: Table | Source) -> tuple[str, ...]:
    """As the command spells them."""
    table = data if isinstance(data, Table) else getattr(data, "table", None)
    return DEFAULTS_FOR_QUANTILES if table is not None and table.levels else DEFAULT_METHODS


def compare(
    methods: Any,
    table: Any,
    *,
    holdout: int | None = None,
    window: int | None = None,
    gap: int = 0,
    solver: SolverChoice = None,
    pooled: bool = False,
    progress: Progress = silent,
    **execution: Unpack[ExecutionKeywords],
) -> Comparison:
    """Refit each method before every scored row, on the rows known by then.

    `methods` are names or specifications, or a dict that labels them. `holdout` scores the last rows (default:
    all after the first third). `window` slides in place of expanding. `gap` withholds the latest periods.
    For many series, `pooled` and the keywords `jobs`, `scheduler`, `checkpoint` and `resume` are as in `solve_many`.
    """
    table = one_or_many(table)
    specs = labelled_combinations(default_methods(table) if methods is None else methods)
    if not any(spec.is_plain_mean for spec in specs.values()):
        specs = {"mean" if "mean" not in specs else "plain mean": Mean(), **specs}
    if gap < 0 or (holdout is not None and holdout < 1) or (window is not None and window < 1):
        raise InputError("holdout and window must be at least 1, and gap at least 0.")
    design = Design(specs, holdout, window, gap, settings_from(solver))
    require_installed(design.settings)
    running = execution_from(**execution)
    for spec in specs.values():
        table = spec.table_for(table) if isinstance(table, Table) else as_seen_by(spec, table)
    if not isinstance(table, Table):
        return compare_many(design, table, pooled, progress, running)
    require_one_series(table)
    return Comparison(backtest(design, table, progress)[0])
