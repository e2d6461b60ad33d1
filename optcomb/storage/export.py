"""Write a model as an LP, MPS or NL file."""

import io
import os
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException
from pyomo.repn.plugins.nl_writer import NLWriter

from optcomb.core.errors import InputError
from optcomb.core.saving import require_writable, write_text
from optcomb.models.base.conflicts import Feature
from optcomb.models.base.spec import Spec
from optcomb.problems.provenance import follow_edits, has_own_objective
from optcomb.problems.standard_form.components import deep_expressions
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers.run import LOCK
from optcomb.storage.export_rows import rows_of
from optcomb.storage.export_text import lp_lines, mps_lines
from optcomb.tables.table import TableLike


def export(spec: Any, table: TableLike | None, path: str | os.PathLike[str]) -> float:
    """Write a specification's model, or a Pyomo model (with table None), in the format of the path's suffix.

    Returns the factor that turns the file's objective into the user's units. It is negative for a maximisation in
    MPS, which is written as the minimisation of the negative. An NL file has its names in .row and .col files
    beside it.
    """
    target = Path(path)
    form = target.suffix.lower().removeprefix(".")
    if form not in ("lp", "mps", "nl"):
        raise InputError(f"Cannot export to '{target.name}'. End the name in .lp, .mps or .nl.")
    if isinstance(spec, Spec):
        spec._estimator().require_compatible(Feature.PYOMO_MODEL)
    with LOCK, deep_expressions():
        model = spec if hasattr(spec, "component_objects") else spec.build(table)
        follow_edits(model)
        program = StandardForm(model)
        if name := program.contradiction():
            raise _never_holds(f"'{name}'")
        factor = float(pyo.value(model.objective_unit)) if has_own_objective(model) else 1.0
        if form == "nl":
            texts = _nl_files(model, target)
        elif program.nonlinear:
            raise InputError(f"This model has terms beyond quadratic, which {form.upper()} cannot hold. Export to .nl.")
        else:
            rows = rows_of(program)
            if crossed := [column.name for column in rows.columns if column.lower > column.upper]:
                raise _never_holds(f"the bounds of the integer '{crossed[0]}'")
            texts = {target: "\n".join(lp_lines(rows) if form == "lp" else mps_lines(rows)) + "\n"}
            if form == "mps" and rows.maximise:
                factor = -factor
    _write_all(texts)
    return factor


def _write_all(texts: dict[Path, str]) -> None:
    """None is written unless all can be."""
    for file in texts:
        require_writable(file)
    for file, text in texts.items():
        write_text(file, text)


def _never_holds(what: str) -> InputError:
    return InputError(f"The model is infeasible as it stands: no values can satisfy {what}. Relax it, then export.")


def _nl_files(model: Any, target: Path) -> dict[Path, str]:
    """Not by `model.write`, which leaves a symbol map in the model and writes names in the locale's encoding."""
    streams = {file: io.StringIO() for file in (target, target.with_suffix(".row"), target.with_suffix(".col"))}
    options = {"scale_model": False, "linear_presolve": False, "skip_trivial_constraints": True}
    try:
        written = NLWriter().write(model, *streams.values(), symbolic_solver_labels=True, **options)
    except InfeasibleConstraintException as error:
        raise _never_holds(f"one of its constraints ({error})") from None
    if not written.variables:
        raise InputError("Every variable of this model is fixed, which NL cannot hold. Free one, or export to .lp.")
    return {file: stream.getvalue() for file, stream in streams.items()}
