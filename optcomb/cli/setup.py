"""The commands that help to get started."""

from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Annotated

import typer

from optcomb.cli.flags import Flags, import_libraries, takes
from optcomb.core.errors import InputError

STARTER_FILES = (
    "gdp_cost.toml",
    "gdp.csv",
    "portfolio.toml",
    "portfolio_forecasts.csv",
    "portfolio_actuals.csv",
    "demand.csv",
)


@takes("as_json")
def solvers(flags: Flags) -> None:
    """Show the solvers, their versions and what they can do."""
    import pandas as pd

    from optcomb.core.saving import to_json
    from optcomb.report.terminal import console, print_document
    from optcomb.results.document import Document, Section
    from optcomb.solvers.registry import describe_solvers

    described = describe_solvers()
    if flags.as_json:
        typer.echo(to_json(described), nl=False)
        return
    verbs = {"global": "proves", "local": "local optima of", "heuristic": "searches"}
    rows = []
    for solver in described:
        kinds = {
            verb: [kind for kind, ability in solver["abilities"].items() if ability == how]
            for how, verb in verbs.items()
        }
        rows.append(
            {
                "solver": solver["name"],
                "version": solver["version"] or "not installed",
                "duals": solver["duals"],
                "edited_models": solver["edited_models"],
                "abilities": "; ".join(f"{verb} {' '.join(names)}" for verb, names in kinds.items() if names),
            }
        )
    lines = ["activeset takes squared and linear losses only. Any other Pyomo solver works by its name."]
    lines += [f"To get {solver['name']}: {solver['install']}." for solver in described if not solver["installed"]]
    installed = ", ".join(solver["name"] for solver in described if solver["installed"])
    print_document(
        Document("solvers", f"Installed: {installed}.", [Section("Solvers", lines, pd.DataFrame(rows))]),
        console(),
    )


def options(
    name: Annotated[str | None, typer.Argument(metavar="[METHOD|data|solver]", show_default=False)] = None,
) -> None:
    """Describe the keys of a model file, which --set takes too."""
    import_libraries()
    from optcomb.report.option_pages import options_of, overview

    typer.echo(overview() if name is None else options_of(name))


def _starters() -> Traversable:
    """A wheel has copies of them. A source tree, and so an editable install, has only the originals."""
    packaged = files("optcomb.cli") / "starter"
    return packaged if packaged.joinpath(STARTER_FILES[0]).is_file() else Path(__file__).parents[2] / "models"


def init(folder: Annotated[Path, typer.Argument(help="Where to write it.")] = Path()) -> None:
    """Write two starter model files, and example data."""
    if taken := [str(folder / name) for name in STARTER_FILES if (folder / name).exists()]:
        raise InputError(f"Nothing was written, as {' and '.join(taken)} would be replaced. Name another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name in STARTER_FILES:
            (folder / name).write_bytes(_starters().joinpath(name).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Name another folder.") from None
    typer.echo(f"Wrote {', '.join(STARTER_FILES)}.")
    typer.echo(f"Next, for one series: optcomb solve {folder / STARTER_FILES[0]}")
    typer.echo(f"Or for many: optcomb solve {folder / STARTER_FILES[2]} --explain --report report.html --out plan.xlsx")
