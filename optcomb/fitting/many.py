"""`solve_many`: one method on every series of a long table."""

import os
from contextlib import suppress
from typing import Any, Unpack, cast

from optcomb.core.errors import InputError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.assembly import with_forecast
from optcomb.fitting.bulk import SolveEach
from optcomb.fitting.by_horizon import fit_by_horizon
from optcomb.fitting.catalogue import SpecChoice, as_spec
from optcomb.fitting.combine import fit_result
from optcomb.fitting.execution.chunks import DatasetSource, Source, TableSource, source_of, table_of
from optcomb.fitting.execution.parallel import execution_from, run_chunks, spreading
from optcomb.fitting.fallbacks import add_fallbacks, has_failures
from optcomb.fitting.scores import scored_on
from optcomb.fitting.shared import SharedPurchase
from optcomb.kernels.compiling import use_jit
from optcomb.models.base.combination import Combination, combines
from optcomb.models.base.spec import Spec
from optcomb.purchase.model import is_priced
from optcomb.reading.options import ReadOptions
from optcomb.reading.read import read
from optcomb.results.document import money
from optcomb.results.many import ManyResults
from optcomb.results.result import Result
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, require_installed, settings_from
from optcomb.tables.keywords import ReadKeywords
from optcomb.tables.sample import future_rows, future_start, training
from optcomb.tables.table import Table


def solve_many(
    spec: SpecChoice,
    panel: Any,
    solver: SolverChoice = None,
    *,
    pooled: bool = False,
    holdout: int | None = None,
    jobs: int = 1,
    scheduler: Any = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    resume: bool = False,
    progress: Progress = silent,
    **read_options: Unpack[ReadKeywords],
) -> ManyResults:
    """Fit each series of `panel`: a Table with a series column, a frame, a file or a folder of Parquet files.

    `pooled` fits one set of weights on all series' rows. `jobs` uses processes; `scheduler` (an address) or
    `client` uses Dask, whose workers then read a Parquet folder themselves. Finished work is kept in the folder
    `checkpoint`, from which `resume` goes on. A series that fails has that status and its reason.
    With purchase="shared", the result's `portfolio` has the decision for the whole.
    """
    spec = as_spec(spec)
    settings, source = settings_from(solver), source_of(panel, ReadOptions(**cast(Any, read_options)))
    execution = execution_from(client, jobs=jobs, scheduler=scheduler, checkpoint=checkpoint, resume=resume)
    require_installed(settings)
    source = as_seen_by(spec, source)
    if is_priced(spec) and spec.shares_purchase:
        refuse_pooling(pooled)
        with spreading(execution) as spread:
            return SharedPurchase(spec, whole_table(source), settings, holdout, spread).solve()
    if pooled:
        if holdout is not None:
            raise InputError("Pooled weights are scored out of sample by `compare --pooled`, not by holdout.")
        return _pooled(spec, whole_table(source), settings)
    refuse_shared_faults(spec, source, settings)
    task = SolveEach(spec, settings, holdout)
    with use_jit(source.count >= spec.large_from):
        parts = run_chunks(task, source, size := task.chunk_size, execution, progress)
    said = [*source.warnings, *spec.many_series_warnings(source.count)]
    results = ManyResults(parts, spec, source.notes, said, source.fingerprint, count_warnings=True)
    results._table = None if isinstance(source, DatasetSource) else source.table
    if any(map(has_failures, parts)):
        pairs = zip(parts, source.chunks(size), strict=True)
        add_fallbacks(results, spec, ((part, table_of(chunk)) for part, chunk in pairs if has_failures(part)))
    return results


def as_seen_by(spec: Spec, source: Source) -> Source:
    return source if isinstance(source, DatasetSource) else TableSource(spec.table_for(source.table))


def refuse_pooling(pooled: bool) -> None:
    if pooled:
        raise InputError("pooled gives all series the same weights, and a shared purchase each its own. Choose one.")


def whole_table(source: Source) -> Table:
    return read(source.folder, source.options) if isinstance(source, DatasetSource) else source.table


def refuse_shared_faults(spec: Spec, source: Source, settings: SolverSettings) -> None:
    """A wrong name or an unfit solver is the user's error, not a failure of every series."""
    if not combines(spec):
        return
    first = table_of(next(source.chunks(1)))
    if not first.was_long or not isinstance(source, DatasetSource):
        spec.require_columns(first.names, source.warnings)
    spec.require_horizons_in(first)
    if spec.has_model and settings.name != "auto":
        with suppress(InputError):  # That is this series' own fault, and others may be sound.
            spec.require_solver_for(training(first).sample, settings)


def _pooled(spec: Spec, table: Table, settings: SolverSettings) -> ManyResults:
    if not combines(spec):
        raise InputError(f"{spec.method} cannot be pooled: it is fitted on one series. Leave out pooled.")
    together = table.pooled()

    def fit(plain: Combination, rows: Table, _: Table | None = None) -> Result:
        return fit_result(plain, rows, plain.training(rows), settings, repeated=False)

    if spec.by_horizon:
        shared = fit_by_horizon(spec, together, spec.training(together), together.take(slice(0)), fit)
    else:
        shared = fit(spec, together)
    results = {
        series_id: _applied(shared, spec, own).to_data()
        for series_id, own in zip(table.ids_present(), table.each_series(), strict=True)
    }
    notes = (*table.notes, f"Pooled: one set of weights, fitted on {shared.input.rows:,} rows of all series.")
    if cost := shared.cost:
        notes += (
            f"Cost of the whole: {money(cost.total)} = forecasts {money(cost.input)} + errors {money(cost.error)}.",
        )
    found = ManyResults.of(results, notes, shared.warnings, table.digest)
    found._table = table
    return found


def _applied(shared: Result, spec: Combination, own: Table) -> Result:
    """The pooled result, with one series' own loss and forecasts."""
    details = {name: value for name, value in shared.details.items() if name not in ("state", "quantiles")}
    result = shared.with_(warnings=(), notes=(), cost=None, details=details | {"pooled": True})
    if not shared.solved:
        return result
    last = int(own.time.stamps[future_start(own) - 1])
    result = scored_on(result, spec, own).with_(input=shared.input.model_copy(update={"last_stamp": last}))
    future = future_rows(own)
    return with_forecast(result, future, None) if len(future) else result
