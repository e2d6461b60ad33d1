"""The commands that study one series."""

from typing import Annotated, Any

import typer

from optcomb.cli.flags import OUTPUT, TABLE, Flags, takes
from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message


def _whole_numbers(text: str, separator: str, flag: str) -> list[int]:
    if not all(part.strip().isdecimal() for part in text.split(separator)):
        template = "{flag} takes whole numbers with '{separator}' between them, not '{text}'."
        raise InputError(Message(Code.INVALID_OPTION, template, flag=flag, separator=separator, text=text))
    return [int(part) for part in text.split(separator)]


@takes(*TABLE, *OUTPUT)
def harmonics(
    flags: Flags,
    period: Annotated[
        int | None, typer.Option(metavar="N", help="The longest cycle (default: the calendar's).")
    ] = None,
    changing_amplitude: Annotated[bool, typer.Option("--changing-amplitude", help="Add t·sin and t·cos.")] = False,
    trend_degree: Annotated[int, typer.Option(metavar="N", help="The degree of the trend that is removed.")] = 1,
) -> None:
    """Split seasonal variance by harmonic, and suggest periods."""
    import optcomb as oc
    from optcomb.cli.job import Job

    job = Job(flags)
    spec: Any = job.spec_for("holt_winters")
    cycle = spec.period if period is None else period
    with job.progress("Harmonics"):
        study = oc.harmonics(job.model.table, cycle, changing_amplitude=changing_amplitude, trend_degree=trend_degree)
    job.deliver(study)


@takes(*TABLE, *OUTPUT, "holdout", "seed")
def gaps(
    flags: Flags,
    periods: Annotated[str | None, typer.Option(metavar="A,B", help="Candidate periods.")] = None,
    pattern: Annotated[str, typer.Option(metavar="HIDE:SHOW", help="Values to hide, then to show, in turn.")] = "3:3",
    start: Annotated[
        int | None, typer.Option(metavar="N", help="The first hidden period (default: longest period + 4).")
    ] = None,
    share: Annotated[
        float | None, typer.Option("--random", metavar="SHARE", help="Hide this share at random instead.")
    ] = None,
    best: Annotated[int, typer.Option(metavar="N", help="Grid models to report for each period.")] = 25,
) -> None:
    """Hide known values and see how Holt-Winters recovers them."""
    import optcomb as oc
    from optcomb.cli.job import Job

    job = Job(flags)
    spec: Any = job.spec_for("holt_winters")
    hide, *rest = _whole_numbers(pattern, ":", "--pattern")
    show = rest[0] if rest else hide
    candidates = None if periods is None else _whole_numbers(periods, ",", "--periods")
    with job.progress("Hiding values"):
        study = oc.gap_study(
            spec,
            job.model.table,
            periods=candidates,
            pattern=(hide, show),
            start=start,
            share=share,
            holdout=flags.holdout,
            best=best,
            seed=job.settings.seed,
        )
    job.deliver(study)


@takes(*TABLE, *OUTPUT, "methods")
def rolling(
    flags: Flags,
    holdout: Annotated[
        int | None, typer.Option(metavar="N", help="Forecast the last N periods (default: half).")
    ] = None,
    refit: Annotated[int | None, typer.Option(metavar="N", help="Fit again every N periods (default: once).")] = None,
) -> None:
    """Turn one series into a table of forecasts to combine."""
    import optcomb as oc
    from optcomb.cli.job import Job
    from optcomb.results.prediction import rolling_rows

    job = Job(flags)
    models: Any = job.methods(("wma", "holt_winters"))
    with job.progress("Fitting") as progress:
        forecasts = oc.rolling_forecasts(job.model.table, models, holdout=holdout, refit=refit, progress=progress)
    job.deliver(rolling_rows(forecasts, job.model.table.notes))
