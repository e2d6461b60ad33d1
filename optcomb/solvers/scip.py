"""SCIP, in process through PySCIPOpt."""

import ctypes
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from optcomb.core.codes import Code
from optcomb.core.errors import InputError, nearest
from optcomb.core.messages import Message
from optcomb.solvers.codes import limit_reached, quoted
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings, Termination, package_version
from optcomb.solvers.scip_model import hides_its_squares, load, load_convex

_TERMINATIONS: dict[str, Termination] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "unbounded",
    "primallimit": "unbounded",
}
_ENDLESS = 1e15


def _new_scip(options: Mapping[str, Any], verbose: bool = False) -> Any:
    import pyscipopt

    engine = pyscipopt.Model()
    engine.hideOutput(not verbose)
    known = engine.getParams() if options else {}
    for name, value in options.items():
        if name not in known:
            template = "SCIP has no option '{key}'. {hint}"
            raise InputError(Message(Code.UNKNOWN_KEY, template, key=name, hint=nearest(name, known)))
        try:
            engine.setParam(name, value)
        except (ValueError, TypeError, LookupError, OverflowError):
            template = "SCIP option '{key}' cannot be {value}. Its default is {default}."
            message = Message(Code.INVALID_OPTION, template, key=name, value=repr(value), default=repr(known[name]))
            raise InputError(message) from None
    return engine


@contextmanager
def _errors_printed(wanted: bool) -> Iterator[None]:
    """SCIP prints its errors past hideOutput, even those that it recovers from. PySCIPOpt has no switch for them."""
    import pyscipopt.scip

    library = ctypes.CDLL(pyscipopt.scip.__file__)
    silenced = not wanted and hasattr(library, "SCIPmessageSetErrorPrinting")
    if silenced:
        library.SCIPmessageSetErrorPrinting(None, None)
    try:
        yield
    finally:
        if silenced:
            library.SCIPmessageSetErrorPrintingDefault()


class Scip(Solver):
    name = "scip"
    abilities = dict.fromkeys(("LP", "QP", "NLP", "MILP", "MIQP", "MINLP"), "global")
    install = "pip install pyscipopt"

    def version(self) -> str | None:
        return package_version("pyscipopt")

    def check_options(self, options: Mapping[str, Any]) -> None:
        _new_scip(options)

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        program, deadline = problem.program, time.monotonic() + settings.time_limit
        engine = _new_scip({}, settings.verbose)
        lifted = problem.lifted if hides_its_squares(program) and problem.lifted.exact else None
        variables = load(engine, program) if lifted is None else load_convex(engine, lifted.model)
        offset, scale = (
            (program.offset, program.scales[-1]) if lifted is None else (lifted.model.offset, lifted.scales[-1])
        )
        engine.setParams(
            {
                "limits/time": max(deadline - time.monotonic(), 0.0),
                "nlpi/ipopt/optfile": str(Path(__file__).with_name("scip_ipopt.opt")),
                # On an unbounded model it would go on finding better points until its time is up.
                "limits/primal": -_ENDLESS,
                "limits/gap": max(settings.gap, 3e-7),
                "limits/absgap": 1e-8,
                # Any tighter, and its LP solver struggles and prints warnings past hideOutput.
                "numerics/feastol": 1e-7,
                "constraints/nonlinear/tightenlpfeastol": False,
                # Presolve would put the named factors back, and multiply them out.
                **dict.fromkeys(("presolving/donotaggr", "presolving/donotmultaggr"), program.has_named_factors),
                "randomization/randomseedshift": settings.seed,
                **settings.options,
            }
        )
        try:
            with _errors_printed(settings.verbose):
                engine.optimizeNogil()
        except Exception as error:  # PySCIPOpt raises a bare Exception for numerical trouble.
            return Answer("error", message=quoted(str(error)))
        status = engine.getStatus()
        if status == "userinterrupt":
            raise KeyboardInterrupt
        loaded = engine.getNSols() > 0
        if loaded:
            best = engine.getBestSol()
            point = np.array([engine.getSolVal(best, variable) for variable in variables])
            program.write(point if lifted is None else lifted.to_program(point))
        bound = engine.getDualbound()
        return Answer(
            _TERMINATIONS.get(status, "limit"),
            loaded,
            bound=float((bound + offset) * scale) if abs(bound) < 1e19 else None,
            message=_reason(status),
        )


def _reason(status: str) -> Message:
    if status.endswith("limit"):
        return limit_reached(status.replace("sollimit", "solutionlimit").removesuffix("limit"))
    return quoted(status)
