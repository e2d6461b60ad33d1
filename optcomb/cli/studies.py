"""The commands that study costs and methods."""

from pathlib import Path
from typing import Annotated

import typer

from optcomb.cli import options as o


def frontier(
    context: typer.Context,
    file: o.File,
    method: o.Method = None,
    set_: o.Set = None,
    actual: o.Actual = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    prices: o.Prices = None,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    verbose: o.Verbose = False,
    as_json: o.Json = False,
    out: o.Out = None,
    report: o.Report = None,
) -> None:
    """List every trade-off of spending and accuracy."""
    import optcomb as oc
    from optcomb.cli.job import Job

    job = Job(context.params)
    with job.progress("Frontier") as progress:
        points = oc.frontier(job.model.spec, job.model.table, job.settings, progress=progress)  # type: ignore[arg-type]
    job.deliver(points, points[0].solved)


def sweep(
    context: typer.Context,
    file: o.File,
    vary: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUES", help="budget=800:2200:100, or loss=rmse,mae. May be repeated."),
    ] = None,
    scenarios: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table with a row per scenario and a column per key."),
    ] = None,
    method: o.Method = None,
    set_: o.Set = None,
    actual: o.Actual = None,
    time: o.Time = None,
    series: o.Series = None,
    sheet: o.Sheet = None,
    prices: o.Prices = None,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    verbose: o.Verbose = False,
    pooled: o.Pooled = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    resume: o.Resume = False,
    as_json: o.Json = False,
    out: o.Out = None,
    report: o.Report = None,
) -> None:
    """Solve a grid or a table of scenarios."""
    import optcomb as oc
    from optcomb.cli.grids import grid_values
    from optcomb.cli.job import Job, pairs
    from optcomb.results import SOLVED

    job = Job(context.params)
    grid: dict[str, list[object]] = {}
    for key, text in pairs(vary, "--vary"):
        grid.setdefault(key, []).extend(grid_values(key, text))
    spec, data = job.model.spec, job.data()
    with job.progress("Scenarios") as progress:
        results = oc.sweep(
            spec,
            data,
            grid,
            scenarios=scenarios,
            solver=job.settings,
            progress=progress,
            **job.execution,
        )
    job.deliver(results, solved=bool(results.to_frame()["status"].isin(SOLVED).any()))


def compare(
    context: typer.Context,
    file: o.File,
    methods: o.Methods = None,
    set_: o.Set = None,
    holdout: o.Holdout = None,
    window: Annotated[int | None, typer.Option(metavar="N", help="Fit on the latest N periods (default: all).")] = None,
    gap: Annotated[int, typer.Option(metavar="N", help="Periods whose actual is not yet known at each origin.")] = 0,
    actual: o.Actual = None,
    time: o.Time = None,
    series: o.Series = None,
    sheet: o.Sheet = None,
    prices: o.Prices = None,
    solver: o.Solver = None,
    time_limit: o.TimeLimit = None,
    seed: o.Seed = None,
    pooled: o.Pooled = False,
    jobs: o.Jobs = 1,
    scheduler: o.Scheduler = None,
    resume: o.Resume = False,
    as_json: o.Json = False,
    out: o.Out = None,
    report: o.Report = None,
) -> None:
    """Backtest methods against the plain mean."""
    import optcomb as oc
    from optcomb.cli.job import Job, pairs
    from optcomb.studies.backtest import DEFAULT_METHODS

    if any(key == "gap" for key, _ in pairs(set_, "--set")):
        raise oc.InputError("Which gap? Use --gap N for the backtest, or --set solver.gap=G for the solver.")
    job = Job(context.params)
    specs, data = job.methods(DEFAULT_METHODS), job.data()
    with job.progress("Backtest") as progress:
        comparison = oc.compare(
            specs,
            data,
            holdout=holdout,
            window=window,
            gap=gap,
            solver=job.settings,
            progress=progress,
            **job.execution,
        )
    job.deliver(comparison)


def subsets(
    context: typer.Context,
    file: o.File,
    methods: o.Methods = None,
    set_: o.Set = None,
    holdout: o.Holdout = None,
    test: o.Test = None,
    ties_win: Annotated[bool, typer.Option("--ties-win", help="Count matching the plain mean as beating it.")] = False,
    actual: o.Actual = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    solver: o.Solver = None,
    as_json: o.Json = False,
    out: o.Out = None,
    report: o.Report = None,
) -> None:
    """Combine every subset of the forecasts."""
    import optcomb as oc
    from optcomb.cli.job import Job
    from optcomb.studies.subsets import DEFAULT_METHODS

    job = Job(context.params)
    if job.model.model_keys.get("method") == "cost":
        del job.model.model_keys["method"]  # Its table still serves; its prices play no part.
    with job.progress("Subsets") as progress:
        study = oc.subsets(
            job.methods(DEFAULT_METHODS),
            job.model.table,
            job.test_table(),
            holdout=holdout,
            loss=job.model.model_keys.get("loss", "rmse"),
            ties="win" if ties_win else "lose",
            solver=job.settings,
            progress=progress,
        )
    job.deliver(study)
