"""GLPK and CBC. Pyomo writes the model, but the command is run and its files are read here.

Pyomo's readers take a stop at a limit for optimal or infeasible, and keep only eight digits of CBC's values.
"""

import re
import signal
import subprocess
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.problems.standard_form.scaled_model import ScaledModel
from optcomb.solvers.external.run import (
    INFEASIBLE,
    NUMERICAL,
    OPTIMAL,
    TOLERANCE,
    UNBOUNDED,
    ExternalRun,
    Report,
    Stop,
    failure,
    limit,
)

_NUMBER = r"([-+]?\d[\d.]*(?:e[-+]?\d+)?)"


@dataclass(frozen=True)
class _Names:
    """What the LP file calls the variables and the constraints."""

    columns: list[str | None]
    rows: list[str | None]

    def values(self, by_name: Mapping[str, float]) -> list[float | None]:
        return [by_name.get(name or "") for name in self.columns]

    def duals(self, by_name: Mapping[str, float]) -> list[float]:
        plain = {name[4:-1]: dual for name, dual in by_name.items()}  # The file has c_u_NAME_ for NAME.
        return [plain.get(name or "", 0.0) for name in self.rows]


def _write(scaled: ScaledModel, path: Path) -> _Names:
    _, key = scaled.model.write(str(path))
    names = scaled.model.solutions.symbol_map[key].byObject
    rows = [names.get(id(constraint)) for constraint in scaled.constraints]
    return _Names([names.get(id(v)) for v in scaled.variables], [name and name[4:-1] for name in rows])


def _flags(prefix: str, options: Mapping[str, Any]) -> list[str]:
    """An empty value makes a switch."""
    return [word for name, value in options.items() for word in (prefix + name, str(value).strip()) if word]


def _execute(solver: str, arguments: list[Any], seconds: float, verbose: bool) -> str | None:
    """The log, or None if the command had to be ended for ignoring its time limit."""
    command = [pyo.SolverFactory(solver).executable(), *map(str, arguments)]
    late, lines = threading.Event(), []
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
    ) as child:

        def end() -> None:
            late.set()
            child.kill()

        # Ending it loses its best point, so it gets some grace.
        timer = threading.Timer(min(1.25 * seconds + 1, threading.TIMEOUT_MAX), end)
        try:
            timer.start()
            for line in child.stdout or ():
                lines.append(line)
                if verbose:
                    print(line, end="", flush=True)
            child.wait()
        finally:
            timer.cancel()
            child.kill()
    if child.returncode == -signal.SIGINT:
        raise KeyboardInterrupt
    return None if late.is_set() else "".join(lines)


def _crashed(log: str) -> Report:
    if "memory allocation limit" in log:
        return Report(limit("memory"))
    return Report(failure("it gave no result ({log})", log=" ".join(log.strip().splitlines()[-2:])))


def run_glpk(run: ExternalRun) -> Report:
    with TemporaryDirectory() as folder:
        model, listing, result = (Path(folder, name) for name in ("model.lp", "model.glp", "result.txt"))
        names = _write(run.scaled, model)
        # It takes whole seconds only. Its presolver for LPs would discard the point at a limit.
        options = run.options({"tmlim": max(round(run.seconds), 1), "mipgap": run.settings.gap, "nopresol": ""})
        arguments = [*_flags("--", options), "--lp", model, "--wglp", listing, "--write", result]
        log = _execute("glpk", arguments, _seconds(options["tmlim"], run), run.settings.verbose)
        if log is None:
            return Report(limit("time"))
        if not result.exists():
            return _crashed(log)
        labels = {(kind, k): name for kind, k, name in re.findall(r"^n ([ij]) (\d+) (\S+)", listing.read_text(), re.M)}
        records = [line.split() for line in result.read_text().splitlines()]
    _, method, _, _, *letters, objective = next(record for record in records if record[0] == "s")
    status = "".join(letters)
    stop = _glpk_stop(status, log)

    def column(kind: str, place: int) -> dict[str, float]:
        return {labels[kind, record[1]]: float(record[place]) for record in records if record[0] == kind}

    value_place = -1 if method == "mip" else -2
    values = names.values(column("j", value_place)) if status[0] in "of" else None
    if method != "mip":
        return Report(stop, values, duals=names.duals(column("i", -1)) if stop.termination == "optimal" else None)
    if status == "o":  # No node is left, so the bound has met the best point.
        return Report(stop, values, float(objective))
    bounds = re.findall(rf"^\+ *\d+: .* >= +{_NUMBER}", log, re.M)
    return Report(stop, values, _rounded_down(bounds[-1], 10) if bounds else None)


def _glpk_stop(status: str, log: str) -> Stop:
    """Simplex has a letter each for primal and dual: "i" is only this basis, and "n" means that none is feasible."""
    if status in ("o", "ff"):
        return OPTIMAL
    if reached := re.search(r"(TIME|ITERATION) LIMIT EXCEEDED", log):
        return limit(reached[1].lower())
    if "GAP TOLERANCE REACHED" in log:
        return OPTIMAL
    if status[0] == "n" or re.search(r"HAS NO (PRIMAL |INTEGER )?FEASIBLE SOLUTION", log):
        return INFEASIBLE
    if status[1:] == "n" or re.search(r"HAS (NO DUAL FEASIBLE|UNBOUNDED (PRIMAL )?)\s*SOLUTION", log):
        return UNBOUNDED
    return NUMERICAL


def run_cbc(run: ExternalRun) -> Report:
    seed = run.settings.seed % (2**31 - 1) + 1  # Zero would mean the time of day.
    with TemporaryDirectory() as folder:
        model, text, exact = (Path(folder, name) for name in ("model.lp", "result.txt", "result.bin"))
        names = _write(run.scaled, model)
        options = run.options(
            {
                "timeMode": "elapsed",
                "seconds": run.seconds,
                "ratioGap": run.settings.gap,
                "allowableGap": 0,
                "randomSeed": seed,
                "randomCbcSeed": seed,
                **dict.fromkeys(("primalTolerance", "dualTolerance", "integerTolerance", "increment"), TOLERANCE),
            }
        )
        seconds, started = _seconds(_cbc_option(options, "sec"), run), time.monotonic()
        outputs = ["-printingOptions", "all", "-solution", text, "-saveSolution", exact]
        arguments = ["-import", model, *_flags("-", options), "-solve", *outputs]
        log = _execute("cbc", arguments, seconds, run.settings.verbose)
        if log is None:
            return Report(limit("time"))
        if not exact.exists():
            return _crashed(log)
        heading, *lines = text.read_text().splitlines()
        rows, columns = np.fromfile(exact, dtype=np.intc, count=2).tolist()
        # The objective, then the rows' values and duals, then the columns'.
        objective, *numbers = np.fromfile(exact, offset=8).tolist()
    discrete = bool(run.scaled.program.integer.any())
    stop = _cbc_stop(heading, log, discrete, time.monotonic() - started >= seconds)
    labels = [line.removeprefix("**").split()[1] for line in lines]
    by_column = dict(zip(labels[rows:], numbers[2 * rows : 2 * rows + columns], strict=True))
    values = None if "no integer solution" in heading else names.values(by_column)
    if not discrete:
        duals = dict(zip(labels[:rows], numbers[rows : 2 * rows], strict=True))
        return Report(stop, values, duals=names.duals(duals) if stop.termination == "optimal" else None)
    # Branches that promise less than the increment are cut off unseen.
    cutoff = objective - max(float(_cbc_option(options, "inc")), 0.0)
    if stop.termination != "optimal":
        bounds = re.findall(rf"Partial search.*best possible {_NUMBER}", log)
        return Report(stop, values, min(_rounded_down(bounds[-1], 8), cutoff) if bounds else None)
    gaps = [float(gap) for gap in re.findall(rf"Exiting as integer gap of {_NUMBER}", log)]
    known = gaps or ("within gap" not in heading and "Result - Optimal" in log)
    return Report(stop, values, cutoff - max([0.0, *gaps]) * (1 + 1e-7) if known else None)


def _cbc_stop(heading: str, log: str, discrete: bool, out_of_time: bool) -> Stop:
    if "ctrl-c" in heading or "User ctrl-c" in log:
        raise KeyboardInterrupt
    if heading.startswith("Optimal"):
        return OPTIMAL
    # When time runs out in its preprocessing, CBC calls the model infeasible.
    if out_of_time or heading.startswith("Stopped on time"):
        return limit("time")
    if heading.startswith("Stopped on iterations"):  # The heading for every other limit.
        named = re.search(r"Result - Stopped on (node|solution)", log)
        return limit(named[1] if named and discrete else "iteration")
    if heading.startswith(("Infeasible", "Integer infeasible")):
        return INFEASIBLE
    return UNBOUNDED if heading.startswith("Unbounded") else NUMERICAL


def _cbc_option(options: Mapping[str, Any], start: str) -> Any:
    """The value in force. CBC takes a name cut short, in any case."""
    return [value for name, value in options.items() if name.lower().startswith(start)][-1]


def _seconds(given: Any, run: ExternalRun) -> float:
    try:
        return float(given) if float(given) >= 0 else threading.TIMEOUT_MAX
    except ValueError:  # The solver will complain of it.
        return run.seconds


def _rounded_down(text: str, digits: int) -> float:
    """A bound from a log, which may have rounded it up."""
    return float(text) - abs(float(text)) * 10.0 ** (1 - digits)
