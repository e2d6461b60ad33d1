"""`sweep`: many scenarios of one model."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack, cast

import pandas as pd

from optcomb.core.errors import OptcombError
from optcomb.core.progress import Progress, silent
from optcomb.fitting.catalogue import SpecChoice, as_spec
from optcomb.fitting.execution.chunks import ChunkResult, one_or_many
from optcomb.fitting.execution.parallel import Execution, ExecutionKeywords, execution_from, executor_for, run_chunks
from optcomb.fitting.many import refuse_common_faults, solve_many, whole_table
from optcomb.fitting.pooling.pool import wants_pool
from optcomb.fitting.solving import couples_series, failed_result, solve_table
from optcomb.models.base.conflicts import Feature, present
from optcomb.models.base.estimator import Context
from optcomb.models.base.spec import Spec
from optcomb.purchase.model import Cost
from optcomb.results.result import FORMAT_VERSION, Presentable, Result, ResultList
from optcomb.solvers.protocol import SolverSettings
from optcomb.solvers.registry import SolverChoice, settings_from
from optcomb.studies.from_frontier import SharedFrontier, frontier_shape
from optcomb.studies.scenarios import Case, Scenario, all_scenarios, cases_of
from optcomb.studies.shared_scenarios import scenario_results
from optcomb.studies.solver_study import Stopwatch, varies_solver, with_agreement
from optcomb.tables import limits
from optcomb.tables.keys import id_text, key_columns
from optcomb.tables.sample import require_one_series
from optcomb.tables.table import Table


class Sweep(ResultList):
    """A Result per scenario, each with its `scenario`."""


class ManySweeps(Presentable, Mapping[str, Sweep]):
    """A mapping from series to its sweep."""

    def __init__(self, sweeps: Mapping[str, Sequence[Mapping[str, Any]]]) -> None:
        self._sweeps = dict(sweeps)

    def __getitem__(self, series_id: Any) -> Sweep:
        return Sweep([Result.model_validate(result) for result in self._sweeps[id_text(series_id)]])

    def __iter__(self) -> Iterator[str]:
        return iter(self._sweeps)

    def __len__(self) -> int:
        return len(self._sweeps)

    def to_data(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, "series": {name: sweep.to_data() for name, sweep in self.items()}}

    def to_frame(self) -> pd.DataFrame:
        every = []
        inputs = [result.input for name in self for result in self[name]]
        values = {name: parts for one in inputs for name, parts in (one.key_values or {}).items()}
        keys = key_columns("series", next((one.keys for one in inputs if one.keys), ()), values, list(self))
        for place, name in enumerate(self):
            labels = {key: column[place] for key, column in keys.items()}
            every += [result.with_(scenario={**labels, **(result.scenario or {})}) for result in self[name]]
        return Sweep(every).to_frame()


def sweep(
    spec: SpecChoice,
    table: Any,
    vary: Mapping[str, Iterable[Any]] | None = None,
    *,
    scenarios: Any = None,
    solver: SolverChoice = None,
    pooled: bool = False,
    progress: Progress = silent,
    **execution: Unpack[ExecutionKeywords],
) -> Any:
    """Solve every combination of `vary`, such as {"budget": [800, 900], "error_cost.quadratic": [1e3, 5e3]}.

    `scenarios` lists them instead (or as well): dicts, a frame, or the path of a table with a column per key.
    The key "solver" varies the solver, and adds each one's `seconds` and whether it `agrees`. A
    scenario with no answer stays as a Result with the reason.
    Many series give a mapping from series to its sweep; `pooled`, `jobs` and the like are as in `solve_many`.
    A shared purchase gives one sweep, of the whole.
    """
    spec, listed, settings = as_spec(spec), all_scenarios(vary, scenarios), settings_from(solver)
    running, source = execution_from(**execution), one_or_many(table)
    task = _SweepEach(spec, listed, settings, cases_of(spec, settings, listed))
    if coupled := [estimator for case, _ in task.cases if couples_series(estimator := case._estimator())]:
        coupled[0].require_compatible(*present(POOLED=pooled, SCENARIOS_WITHOUT_SHARING=len(coupled) < len(task.cases)))
        with executor_for(running) as executor:
            whole = source if isinstance(source, Table) else whole_table(source)
            return task.gathered(scenario_results(task.cases, whole, executor, progress, task.timed))
    if isinstance(source, Table):
        require_one_series(source)
        return task.sweep(source, progress)
    for estimator in (case._estimator() for case, _ in task.cases):
        if Feature.CHOSEN_POOLING in estimator.features():
            estimator.require_compatible(*present(POOLED=pooled, MANY_SERIES=True))
    if pooled:
        return task.sweep(whole_table(source).pooled(), progress)
    limits.refuse_past(len(listed) * source.count, 10 * limits.SCENARIOS, "Scenarios × series", "Split the study.")
    refuse_common_faults(spec._estimator(), source, SolverSettings())
    if any(wants_pool(case._estimator()) for case, _ in task.cases):
        return task.by_scenario(whole_table(source), running, progress)
    parts = run_chunks(task, source, 4, running, progress)
    return ManySweeps({str(series): data for part in parts for series, data in zip(part.ids, part.data, strict=True)})


@dataclass(frozen=True)
class _SweepEach:
    spec: Spec
    scenarios: Sequence[Scenario]
    settings: SolverSettings
    cases: Sequence[Case] = field(repr=False)
    """Made here, since a worker knows no method that was registered in this process."""

    @property
    def timed(self) -> bool:
        return varies_solver(self.scenarios)

    def gathered(self, results: Sequence[Result]) -> Sweep:
        labelled = [result.with_(scenario=scenario) for result, scenario in zip(results, self.scenarios, strict=True)]
        return Sweep(with_agreement(labelled) if self.timed else labelled, self.spec)

    def __call__(self, table: Table) -> ChunkResult:
        return ChunkResult(table.ids_present(), [self.one(series) for series in table.each_series()])

    def by_scenario(self, table: Table, execution: Execution, progress: Progress) -> ManySweeps:
        """For series that lean on each other, and so cannot be swept one at a time."""
        by_series: dict[str, list[Result]] = {str(series_id): [] for series_id in table.ids_present()}
        for done, (case, settings) in enumerate(self.cases, start=1):
            with Stopwatch(settings, self.timed) as watch:
                try:
                    results: Any = solve_many(case, table, settings, jobs=execution.jobs, scheduler=execution.scheduler)
                except OptcombError as error:
                    results = dict.fromkeys(by_series, failed_result(case, error, table))
            for name, every in by_series.items():
                every.append(
                    results[name].with_(seconds=watch.seconds / len(by_series)) if self.timed else results[name]
                )
            progress(done, len(self.cases))
        return ManySweeps({name: self.gathered(every).to_data() for name, every in by_series.items()})

    def one(self, table: Table) -> list[dict[str, Any]]:
        try:
            return self.sweep(table).to_data()
        except Exception as error:  # Whatever one series does, the rest must go on.
            return [
                failed_result(self.spec, error, table).with_(scenario=scenario).to_data() for scenario in self.scenarios
            ]

    def sweep(self, table: Table, progress: Progress = silent) -> Sweep:
        results: dict[int, Result] = {}
        for members in self._by_frontier(table):
            first, settings = self.cases[members[0]]
            shared = SharedFrontier.of(first, settings, table, len(members)) if isinstance(first, Cost) else None
            for index in members:
                case, settings = self.cases[index]
                with Stopwatch(settings, self.timed) as watch:
                    try:
                        if shared is None:
                            context = Context(settings, repeated=True)
                            result = solve_table(case._estimator(), table, context, spare_intervals=False)
                        else:
                            result = shared.result_for(cast(Cost, case))
                    except OptcombError as error:
                        result = failed_result(case, error, table)
                results[index] = result.with_(seconds=watch.seconds) if self.timed else result
                progress(len(results), len(self.cases))
        return self.gathered([results[index] for index in range(len(self.cases))])

    def _by_frontier(self, table: Table) -> Iterable[list[int]]:
        """The scenarios in groups, each of which could be answered from one frontier."""
        groups: dict[Hashable, list[int]] = {}
        for index, (case, settings) in enumerate(self.cases):
            if isinstance(case, Cost):
                case._estimator().require_named_forecasts(table)
            shape = None if self.timed else frontier_shape(case, settings)
            groups.setdefault(shape or index, []).append(index)
        return groups.values()
