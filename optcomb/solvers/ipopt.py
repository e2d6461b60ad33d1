"""Ipopt, in process through cyipopt. pip brings no Ipopt executable, so derivatives come from our adapter."""

import io
import time
from collections.abc import Mapping
from functools import cache
from typing import Any, ClassVar

import numpy as np
from pyomo.common.tee import capture_output

from optcomb.algorithms.general.tree import search_for_any_point
from optcomb.core.arrays import Floats
from optcomb.core.clock import OUT_OF_TIME
from optcomb.core.codes import Code
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.problems.standard_form.derivatives import Derivatives
from optcomb.solvers.codes import quoted
from optcomb.solvers.problem import Problem
from optcomb.solvers.protocol import Answer, Solver, SolverSettings, Termination

_STOPPED_BY_CALLBACK = 5
_TERMINATIONS: dict[int, Termination] = {
    0: "local",
    1: "local",
    3: "local",
    6: "local",
    2: "infeasible",
    4: "unbounded",
    _STOPPED_BY_CALLBACK: "limit",
    -1: "limit",
    -4: "limit",
    -5: "limit",
}


@cache
def _installed_version() -> str | None:
    try:
        import cyipopt
    except ImportError:
        return None
    return ".".join(map(str, cyipopt.IPOPT_VERSION))


class _Callbacks:
    """The program in the shape that cyipopt calls."""

    def __init__(self, derivatives: Derivatives, deadline: float) -> None:
        self._derivatives, self._deadline = derivatives, deadline
        self._rows, self._columns = derivatives.jacobian_positions()
        self._in_objective = self._rows == derivatives.program.objective_row
        self._latest: dict[str, tuple[bytes, Floats]] = {}

    def _at(self, point: Floats, name: str) -> Floats:
        """Ipopt asks for the objective and the constraints separately, at the same point."""
        if name not in self._latest or self._latest[name][0] != point.tobytes():
            self._latest[name] = (point.tobytes(), getattr(self._derivatives, name)(point))
        return self._latest[name][1]

    def objective(self, point: Floats) -> float:
        return float(self._at(point, "values")[-1])

    def constraints(self, point: Floats) -> Floats:
        return self._at(point, "values")[:-1]

    def gradient(self, point: Floats) -> Floats:
        entries = np.nan_to_num(self._at(point, "jacobian_entries")[self._in_objective])
        return np.bincount(self._columns[self._in_objective], entries, len(point)).astype(float)

    def jacobianstructure(self) -> tuple[Any, Any]:
        return self._rows[~self._in_objective], self._columns[~self._in_objective]

    def jacobian(self, point: Floats) -> Floats:
        return np.asarray(np.nan_to_num(self._at(point, "jacobian_entries")[~self._in_objective]))

    def hessianstructure(self) -> tuple[Any, Any]:
        # One zero entry more, as cyipopt takes an empty Hessian for a missing one.
        rows, columns = self._derivatives.hessian_positions()
        return np.append(rows, 0), np.append(columns, 0)

    def hessian(self, point: Floats, multipliers: Floats, objective_factor: float) -> Floats:
        entries = self._derivatives.hessian_entries(point, np.append(multipliers, objective_factor))
        return np.append(np.nan_to_num(entries), 0.0)

    def intermediate(self, *progress: Any) -> bool:
        return time.monotonic() < self._deadline


class Ipopt(Solver):
    name = "ipopt"
    abilities = {"LP": "global", "QP": "global", "NLP": "local"}  # noqa: RUF012
    install = "install Ipopt (Debian: coinor-libipopt-dev), then pip install '.[ipopt]' in the optcomb checkout"
    gives_duals: ClassVar[bool] = True

    def version(self) -> str | None:
        return _installed_version()

    def check_options(self, options: Mapping[str, Any]) -> None:
        import cyipopt

        class Flat:
            def objective(self, point: Floats) -> float:
                return 0.0

            def gradient(self, point: Floats) -> Floats:
                return point

        engine = cyipopt.Problem(1, 0, Flat())
        # Ipopt prints its complaint as well as returning it.
        with capture_output(io.StringIO(), capture_fd=True):
            _set_options(engine, options)

    def solve(self, problem: Problem, settings: SolverSettings) -> Answer:
        import cyipopt

        program = problem.program
        callbacks = _Callbacks(Derivatives(program), time.monotonic() + settings.time_limit)
        engine = cyipopt.Problem(
            len(program.variables),
            len(program.constraints),
            callbacks,
            program.lower,
            program.upper,
            program.row_lower,
            program.row_upper,
        )
        defaults = {"sb": "yes", "tol": 1e-11, "acceptable_tol": 1e-8, "bound_relax_factor": 1e-12}
        defaults["option_file_name"] = ""  # Or an ipopt.opt in the working folder would overrule the settings.
        _set_options(engine, {**defaults, "print_level": 5 if settings.verbose else 0, **settings.options})
        start = np.clip(np.nan_to_num(program.read(), nan=0.5), program.lower, program.upper)
        point, report = engine.solve(start)
        termination = _TERMINATIONS.get(report["status"], "error")
        # From a poor start it can lose its way even on a convex model.
        if termination in ("infeasible", "error") and problem.lifted.exact:
            feasible = search_for_any_point(problem.lifted.model).best.point
            if feasible is not None:
                point, report = engine.solve(problem.lifted.to_program(feasible))
                termination = _TERMINATIONS.get(report["status"], "error")
        if termination == "infeasible" and not problem.lifted.exact:
            termination = "error"  # Ipopt sees only the neighbourhood it searched.
        program.write(point)
        return Answer(
            termination,
            loaded=termination != "infeasible",
            duals=program.model_duals(-report["mult_g"]),  # Ipopt's sign is the opposite of ours.
            message=_reason(report),
        )


def _reason(report: Mapping[str, Any]) -> Message:
    if report["status"] == _STOPPED_BY_CALLBACK:  # Ours stops it only at the deadline.
        return OUT_OF_TIME
    return quoted(report["status_msg"].decode().split(".")[0].lower())


def _set_options(engine: Any, options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        given = ("no", "yes")[value] if isinstance(value, bool) else value
        try:
            engine.add_option(name, given)
        except TypeError:
            if not isinstance(given, int):
                template = "Ipopt has no option '{key}', or it cannot be {value}. See Ipopt's list of options."
                raise InputError(Message(Code.INVALID_OPTION, template, key=name, value=repr(value))) from None
            _set_options(engine, {name: float(given)})
