"""Write a model as an LP, MPS or NL file."""

import os
import re
import shutil
import tempfile
import unicodedata
from pathlib import Path
from typing import Any

from optcomb.errors import InputError
from optcomb.models.spec import Spec
from optcomb.saving import replacing
from optcomb.solvers.optimise import LOCK
from optcomb.solvers.program import Program
from optcomb.tables.table import Table


class _Labels:
    """Names such as weight(Holt): readable, distinct, and of characters that every format takes as a name."""

    def __init__(self) -> None:
        self._by_id: dict[int, str] = {}
        self._taken: set[str] = set()

    def __call__(self, component: Any) -> str:
        if id(component) not in self._by_id:
            index = component.index()
            parts = [] if index is None else index if isinstance(index, tuple) else [index]
            label = _safe(component.parent_component().name) + (f"({'_'.join(map(_safe, parts))})" if parts else "")
            label += f"_{len(self._taken)}" if label in self._taken else ""
            self._taken.add(label)
            self._by_id[id(component)] = label
        return self._by_id[id(component)]


def _safe(text: object) -> str:
    letters = unicodedata.normalize("NFKD", str(text).replace("ł", "l").replace("Ł", "L"))
    return re.sub(r"\W+", "_", "".join(c for c in letters if not unicodedata.combining(c)), flags=re.ASCII)[:80]


def export(spec: Any, table: Table | None, path: str | os.PathLike[str]) -> float:
    """Write a specification's model, or a Pyomo model (with table None), in the format of the path's suffix.

    Returns the factor that turns the file's objective into the user's units. An NL file has its names in
    .row and .col files beside it.
    """
    target = Path(path)
    form = target.suffix.lower().removeprefix(".")
    if form not in ("lp", "mps", "nl"):
        raise InputError(f"Cannot export to '{target.name}'. End the name in .lp, .mps or .nl.")
    if isinstance(spec, Spec) and not hasattr(spec, "build"):
        raise InputError(f"{spec.method} is a formula, not an optimisation model, so there is nothing to export.")
    with LOCK, tempfile.TemporaryDirectory() as folder:
        model = spec if hasattr(spec, "component_objects") else spec.build(table)
        if form != "nl" and Program(model).nonlinear:
            raise InputError(f"This model has terms beyond quadratic, which {form.upper()} cannot hold. Export to .nl.")
        options: dict[str, Any] = {"symbolic_solver_labels": True} if form == "nl" else {"labeler": _Labels()}
        if form == "mps":
            options["skip_objective_sense"] = all(goal.sense == 1 for goal in [Program(model).objective])
        draft = Path(folder, f"model.{form}")
        model.write(str(draft), io_options=options)
        if form == "lp":  # Readers disagree on the spaces in "x ^ 2", but all take "x * x".
            draft.write_text(re.sub(r"(\S+) \^ 2$", r"\1 * \1", draft.read_text(), flags=re.MULTILINE))
        for written in Path(folder).iterdir():
            with replacing(target if written.suffix == f".{form}" else target.with_suffix(written.suffix)) as temporary:
                shutil.copyfile(written, temporary)
    return float(model.objective_unit.value) if hasattr(model, "objective_unit") else 1.0
