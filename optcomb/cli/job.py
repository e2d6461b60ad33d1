"""What every command does around its work: gather settings, guard the outputs, show progress, deliver."""

import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import typer
from rich.progress import BarColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.progress import Progress as Bar

from optcomb.errors import InputError
from optcomb.models.catalogue import carried_over, make_spec
from optcomb.models.spec import Spec
from optcomb.report import display
from optcomb.report.describe import describe
from optcomb.report.terminal import console, literal, print_document
from optcomb.saving import require_writable
from optcomb.solvers.registry import settings_from
from optcomb.studies.chunks import DatasetSource, TableSource, source_of
from optcomb.studies.model_file import read_model
from optcomb.studies.progress import Progress
from optcomb.studies.settings_keys import parse_value
from optcomb.tables.reading import read
from optcomb.tables.table import Table

_FLAG_KEYS = {
    "actual": "data.actual",
    "series": "data.series",
    "sheet": "data.sheet",
    "prices": "data.prices",
    "method": "model.method",
}


def pairs(texts: list[str] | None, flag: str) -> list[tuple[str, str]]:
    for text in texts or ():
        if not text.partition("=")[0].strip() or "=" not in text:
            raise InputError(f"{flag} takes KEY=VALUE, such as budget=900, not '{text}'.")
    return [(key.strip(), value) for key, _, value in (text.partition("=") for text in texts or ())]


class Job:
    """Made from a command's parsed flags."""

    def __init__(self, flags: Mapping[str, Any], inputs: tuple[Path, ...] = ()) -> None:
        self.flags = flags
        changes = {key: flags[flag] for flag, key in _FLAG_KEYS.items() if flags.get(flag) is not None}
        if flags.get("time") is not None:
            changes["data.time"] = parse_value("time", flags["time"])
        changes |= {key: parse_value(key, value) for key, value in pairs(flags.get("set_"), "--set")}
        self.model = read_model(flags["file"], changes)
        given = {
            "time_limit": flags.get("time_limit"),
            "seed": flags.get("seed"),
            "verbose": flags.get("verbose") or None,
        }
        self.settings = settings_from(flags.get("solver"), self.model.solver, **given)
        self.outputs = [Path(path) for path in flags.get("out") or ()]
        self.report = None if flags.get("report") is None else Path(flags["report"])
        others = [Path(flags[flag]) for flag in ("test", "scenarios", "solver") if flags.get(flag)]
        self.inputs = [*self.model.inputs, *inputs, *others]
        for path in self.outputs:
            display.require_known_format(path)
        written = [*self.outputs, *filter(None, [self.report])]
        for path in written:
            require_writable(path, self.inputs)
        if len({path.resolve() for path in written}) < len(written):
            raise InputError("Two outputs have the same name. Give each its own.")

    def spec_for(self, method: str) -> Spec:
        """The model's options, as far as they apply to this method."""
        name, *own = method.split(":")
        options = {key: parse_value(key, value) for key, value in pairs(own, f"--method {name}:")}
        return make_spec({**carried_over(name, self.model.model_keys), **options, "method": name})

    def methods(self, defaults: tuple[str, ...]) -> dict[str, Spec]:
        names = [name.strip() for text in self.flags.get("methods") or () for name in text.split(",") if name.strip()]
        own = self.model.model_keys.get("method")
        return {name: self.spec_for(name) for name in names or [*defaults, *filter(None, [own])]}

    def test_table(self) -> Table | None:
        if self.flags.get("test") is None:
            return None
        return read(
            self.flags["test"],
            self.model.read_options.replace(residuals=False, sheet=None, header_row=None, skip_rows=()),
        )

    def data(self) -> Table | TableSource | DatasetSource:
        """A Table for one series, and a source of chunks for many."""
        if self.model.source.is_dir() and (self.flags.get("scheduler") or self.flags.get("jobs", 1) != 1):
            return source_of(self.model.source, self.model.read_options)
        table = self.model.table
        return source_of(table) if table.holds_many_series or self.model.read_options.series else table

    @property
    def execution(self) -> dict[str, Any]:
        named = self.outputs[0] if self.outputs else Path(self.model.source.resolve().name)
        options = {flag: self.flags[flag] for flag in ("pooled", "jobs", "scheduler", "resume")}
        return options | {"checkpoint": named.with_name(f"{named.name}.partial")}

    @contextmanager
    def progress(self, label: str) -> Iterator[Progress]:
        """A bar in a terminal; elsewhere, a line every few seconds."""
        errors, shown = console(stderr=True), [time.monotonic()]
        columns = TextColumn(label), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        bar = Bar(*columns, console=errors, transient=True, redirect_stdout=False, redirect_stderr=False)
        task = bar.add_task(label)

        def report(done: float, total: float) -> None:
            bar.update(task, completed=done, total=total or 1)
            if errors.is_terminal and not self.settings.verbose and time.monotonic() - shown[0] > 0.2:
                bar.start()
            elif not errors.is_terminal and time.monotonic() - shown[0] > 2:
                errors.print(f"{label}: {done:,.0f} of {total:,.0f}")
                shown[0] = time.monotonic()

        try:
            try:
                yield report
            finally:
                if bar.live.is_started:
                    bar.stop()
        except KeyboardInterrupt:
            folder = self.execution["checkpoint"] if "resume" in self.flags else None
            kept = (
                f" What is finished is kept in {folder}; add --resume to go on." if folder and folder.is_dir() else ""
            )
            errors.print(literal(f"Interrupted.{kept}"), soft_wrap=True)
            raise typer.Exit(130) from None

    def deliver(self, result: Any, solved: bool = True) -> None:
        document, errors = describe(result), console(stderr=True)
        if self.flags.get("as_json"):
            sys.stdout.write(result.to_json())
            if not solved:
                errors.print(literal(document.headline), soft_wrap=True)
        else:
            print_document(document, console())
        for warning in document.warnings:
            errors.print(literal(f"Warning: {warning}", "yellow"), soft_wrap=True)
        for path in self.outputs:
            display.save(result, path)
        if self.report is not None:
            display.write_report(result, self.report)
        for path in (*self.outputs, *filter(None, [self.report])):
            errors.print(literal(f"Wrote {path}"), soft_wrap=True)
        if not solved:
            raise typer.Exit(1)
