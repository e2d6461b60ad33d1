"""The known solvers, and which of them take a given problem."""

import os
import warnings
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from optcomb.core.clock import OutOfTimeError
from optcomb.core.codes import Code
from optcomb.core.errors import InputError, OptcombWarning, SolverError, nearest
from optcomb.core.messages import Message, code_of, message_of
from optcomb.reading.toml_files import read_toml
from optcomb.solvers.activeset import ActiveSet
from optcomb.solvers.codes import SolverCode
from optcomb.solvers.evolution import Deap
from optcomb.solvers.external.by_name import FAMILIES, PyomoSolver
from optcomb.solvers.highs import Highs
from optcomb.solvers.ipopt import Ipopt
from optcomb.solvers.own_search import OwnSearch
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Solver, SolverSettings
from optcomb.solvers.scip import Scip

EDITED = Message(
    SolverCode.EDITED_MODEL,
    "it works from the specification, so it cannot honour changes made to the Pyomo model, or a method's own algebra",
)
LARGE_SELECTION = 15
"""Forecasts above which `auto` prefers activeset to SCIP."""
LONG_TABLE = 1000
"""Rows above which it prefers activeset for a linear loss. For a squared one it is a hundred times as many."""
_OWN_SEARCH = OwnSearch()

SolverChoice = str | os.PathLike[str] | SolverSettings | None


@cache
def registered() -> dict[str, Solver]:
    solvers: dict[str, Solver] = {solver.name: solver for solver in (Highs(), Scip(), Ipopt(), ActiveSet(), Deap())}
    for entry in entry_points(group="optcomb.solvers"):
        try:
            solver = entry.load()()
            solvers.setdefault(solver.name, solver)
        except Exception as error:  # Another package's fault must not stop ours.
            warnings.warn(f"The solver plug-in '{entry.name}' failed to load: {error}", OptcombWarning, stacklevel=2)
    return solvers


def register(solver: Solver) -> None:
    """Make a solver available by its name, in this process."""
    registered()[solver.name] = solver
    version_of.cache_clear()


def get_solver(name: str) -> Solver:
    if name in registered():
        return registered()[name]
    if name in pyo.SolverFactory:
        return _by_name(name)
    known = ["auto", *registered(), *FAMILIES]
    template = "Unknown solver or profile '{name}'. {hint} See `optcomb solvers`."
    raise SolverError(Message(SolverCode.UNKNOWN_SOLVER, template, name=name, hint=nearest(name, known)))


@cache
def _by_name(name: str) -> Solver:
    return PyomoSolver(name)


@cache
def version_of(solver: Solver) -> str | None:
    return solver.version()


def settings_from(choice: SolverChoice, base: SolverSettings | None = None, **changes: Any) -> SolverSettings:
    """From a solver's name, a profile's path, or the name of a profile in ./solvers."""
    values = {} if base is None else base.given()
    chosen = _given_by(choice)
    if chosen.get("name", values.get("name")) != values.get("name"):
        values.pop("options", None)  # They belong to the solver that is being replaced.
    return SolverSettings(**{**values, **chosen, **{k: v for k, v in changes.items() if v is not None}})


def _given_by(choice: SolverChoice) -> dict[str, Any]:
    if choice is None:
        return {}
    if isinstance(choice, SolverSettings):
        return choice.given()
    if not isinstance(choice, str | os.PathLike):
        template = "solver must be a name, a profile's path or SolverSettings, not {kind}."
        raise InputError(Message(Code.INVALID_OPTION, template, kind=type(choice).__name__))
    text = os.fspath(choice)
    if text.lower() in ("auto", *registered()):
        return {"name": text.lower()}
    if text.endswith(".toml"):
        return _read_profile(Path(text))
    local = Path("solvers") / f"{text}.toml"
    return _read_profile(local) if local.is_file() else {"name": text.lower()}


def _read_profile(path: Path) -> dict[str, Any]:
    content = read_toml(path)
    try:
        return SolverSettings(**(content["solver"] if list(content) == ["solver"] else content)).given()
    except (InputError, TypeError) as error:
        code = code_of(message_of(error)) or Code.INVALID_OPTION
        raise InputError(Message(code, "{path}: {cause}", path=path, cause=error)) from None


def uses_exact_search(settings: SolverSettings) -> bool:
    """Whether they leave a problem to our own algorithms, whose answers come with checked bounds."""
    return settings.name == "auto" or get_solver(settings.name).checks_its_bounds


def require_installed(settings: SolverSettings) -> None:
    """The part of the refusal that needs no problem."""
    if settings.name == "auto":
        if settings.options:
            advice = "Solver options belong to one solver. Name it in place of auto."
            raise InputError(Message(SolverCode.OPTIONS_NEED_SOLVER, advice))
        return
    solver = get_solver(settings.name)
    if version_of(solver) is None:
        raise SolverError(
            Message(
                SolverCode.SOLVER_NOT_INSTALLED,
                "Solver {solver} is not installed: {install}. Installed: {installed}.",
                solver=solver.name,
                install=solver.install,
                installed=[name for name, other in registered().items() if version_of(other)],
            )
        )
    if settings.options:
        solver.check_options(settings.options)


def _refusal(solver: Solver, problem: Problem) -> str | None:
    return EDITED if problem.edited and not solver.reads_model else solver.refusal(problem)


def _require_usable(solver: Solver, problem: Problem) -> None:
    reason = _refusal(solver, problem)
    if not reason and not version_of(solver):
        reason = Message(SolverCode.SOLVER_NOT_INSTALLED, "it is not installed ({install})", install=solver.install)
    if reason:
        template, advice = "Solver {solver} cannot be used: {reason}. {advice}", _alternatives(problem)
        raise SolverError(
            Message(SolverCode.SOLVER_REFUSED, template, solver=solver.name, reason=reason, advice=advice)
        )


def plan(problem: Problem, settings: SolverSettings) -> list[Solver]:
    """The solvers to try, in order. Fallbacks are examined only when their turn comes."""
    if settings.name != "auto":
        solver = get_solver(settings.name)
        _require_usable(solver, problem)
        require_installed(settings)
        return [solver]
    require_installed(settings)
    named = dict.fromkeys([*_preferred(problem), *registered()])
    solvers = [registered()[name] for name in named]
    if problem.structure is None:
        first = next((place for place, solver in enumerate(solvers) if usable(solver, problem)), len(solvers))
        solvers.insert(first if _suits_own_search(problem) else first + 1, _OWN_SEARCH)
    return solvers


def _suits_own_search(problem: Problem) -> bool:
    """With few integers it is quicker than SCIP, and than HiGHS' QP solver on many rows."""
    program, kind = problem.program, problem.problem_class
    curved = kind not in ("LP", "MILP") and (kind != "QP" or len(program.constraints) > 200)
    return curved and program.integer.sum() <= LARGE_SELECTION


def _preferred(problem: Problem) -> list[str]:
    weighting = problem.structure
    if problem.weighting is None:
        return ["highs", "ipopt", "scip"]  # A smoothing recursion is beyond a global search.
    if weighting is None or not weighting.loss.convex:
        return ["highs", "scip", "deap", "ipopt"]
    large = weighting.purchase is not None and len(weighting.lower) > LARGE_SELECTION
    if weighting.loss.squared:
        direct = problem.repeated or large or weighting.sample.rows > 100 * LONG_TABLE
    else:  # The model has a row for each period, where the dual that activeset solves has one for each forecast.
        direct = weighting.sample.rows > LONG_TABLE or problem.repeated or large
    if direct:
        return ["activeset", "highs", "scip", "deap"]
    if weighting.purchase is None:
        return ["highs", "activeset", "ipopt", "scip"]
    return ["highs", "scip", "activeset", "deap", "ipopt"]


def usable(solver: Solver, problem: Problem) -> bool:
    return _refusal(solver, problem) is None and version_of(solver) is not None


def _alternatives(problem: Problem) -> Message:
    try:
        fitting = [solver for solver in registered().values() if _refusal(solver, problem) is None]
    except OutOfTimeError:
        return Message(SolverCode.ALTERNATIVE_SOLVERS, "Use auto.")
    names = [s.name if version_of(s) else f"{s.name} (to get it, {s.install})" for s in fitting]
    return Message(SolverCode.ALTERNATIVE_SOLVERS, "Solvers that fit: {solvers}; or use auto.", solvers=names)


def describe_solvers() -> list[dict[str, Any]]:
    solvers = [*registered().values(), *(_by_name(name) for name in FAMILIES if name not in registered())]
    return [
        {
            "name": solver.name,
            "installed": version_of(solver) is not None,
            "version": version_of(solver),
            "abilities": dict(solver.abilities),
            "duals": solver.gives_duals,
            "edited_models": solver.reads_model,
            "install": solver.install,
        }
        for solver in solvers
    ]
