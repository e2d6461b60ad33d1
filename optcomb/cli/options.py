"""The flags that commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(name: str, text: str, metavar: str | None = None) -> Any:
    return typer.Option(name, help=text, metavar=metavar, show_default=False)


File = Annotated[str, typer.Argument(metavar="FILE", help="A model file (.toml), a table, or - for standard input.")]
Method = Annotated[str | None, _option("--method", "The method (default: nerls).", metavar="NAME")]
Methods = Annotated[
    list[str] | None,
    typer.Option(
        "--method",
        "--methods",
        help="Methods: repeat it, or write a,b,c. Options follow a colon: bates_granger:seasons=12.",
        metavar="NAMES",
        show_default=False,
    ),
]
Set = Annotated[
    list[str] | None,
    _option("--set", "Set any model file key: budget=900, data.missing=fill.", metavar="KEY=VALUE"),
]
Holdout = Annotated[int | None, _option("--holdout", "Score on the last N rows.", metavar="N")]
Test = Annotated[Path | None, _option("--test", "Score the weights on another table.", metavar="FILE")]

Actual = Annotated[str | None, _option("--actual", "The column of actual values.", "NAME")]
Time = Annotated[str | None, _option("--time", "The time column, or year,period.", "NAME")]
Series = Annotated[str | None, _option("--series", "The column that names each row's series.", "NAME")]
Sheet = Annotated[str | None, _option("--sheet", "The workbook's sheet.", "NAME")]
Prices = Annotated[Path | None, _option("--prices", "A table of the forecasts' prices.", "FILE")]

Solver = Annotated[str | None, _option("--solver", "A solver, or a profile (default: auto).", "NAME|PROFILE")]
TimeLimit = Annotated[float | None, _option("--time-limit", "Seconds for each solve (default: 60).", "S")]
Seed = Annotated[int | None, _option("--seed", "For anything random (default: 0).", "N")]
Verbose = Annotated[bool, _option("--verbose", "Show the solver's log on standard error.")]

Json = Annotated[bool, _option("--json", "Print JSON alone on standard output.")]
Out = Annotated[
    list[Path] | None,
    _option("--out", "Write .json, .csv, .parquet or .xlsx. May be repeated.", "FILE"),
]
Report = Annotated[Path | None, _option("--report", "Write a self-contained HTML page.", "FILE.html")]

Pooled = Annotated[bool, _option("--pooled", "One set of weights for all series.")]
Jobs = Annotated[int, _option("--jobs", "Processes to use; -1 for one per core.", "N")]
Scheduler = Annotated[str | None, _option("--scheduler", "Run on this Dask scheduler.", "ADDRESS")]
Resume = Annotated[bool, _option("--resume", "Go on from a run that was stopped or not saved.")]
