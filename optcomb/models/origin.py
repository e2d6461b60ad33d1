"""What a built model remembers, so that it can be solved later and its edits be told apart."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.errors import InputError
from optcomb.models.spec import Spec
from optcomb.tables.table import Table


@dataclass(frozen=True, eq=False)
class Origin:
    spec: Spec
    table: Table

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # Frozen, so a cloned model can share it.


def declare_objective(model: Any, expression: Any, size: float) -> None:
    """Minimise `expression`, in the user's units unless its typical `size` would trouble a solver.

    objective × objective_unit is always in the user's units.
    """
    unit = 1.0 if 1e-2 <= size <= 1e6 else 10.0 ** round(float(np.log10(size)))
    model.objective_unit = pyo.Param(initialize=unit)
    model.objective = pyo.Objective(expr=expression if unit == 1 else expression * (1 / unit), sense=pyo.minimize)


def find_block(model: Any) -> Any:
    """The block built by optcomb: `model` itself, or the only one inside it."""
    if not hasattr(model, "block_data_objects"):
        raise InputError(
            f"Expected a specification such as NERLS(), or a model built from one, not a {type(model).__name__}."
        )
    blocks = [
        block for block in model.block_data_objects(active=True) if isinstance(getattr(block, "origin", None), Origin)
    ]
    if not blocks:
        raise InputError("This model holds no optcomb block. Make one with spec.build(table) or spec.block(table).")
    if blocks[0] is not model and len(blocks) > 1:
        raise InputError(
            f"This model holds {len(blocks)} optcomb blocks. Pass the one whose result you want, such as "
            f"model.{blocks[0].name}; the whole model is solved either way."
        )
    return blocks[0]


def signature(model: Any) -> list[Any]:
    """Everything about a model that can change its optimum."""
    parts: list[Any] = []
    for component in model.component_objects(descend_into=True):
        kind = component.ctype
        if kind is pyo.Var:
            parts += [(v.name, v.bounds, v.is_integer(), v.fixed and (v.value,)) for v in component.values()]
        elif kind is pyo.Param:
            parts.append((component.name, component.extract_values()))
        elif kind in (pyo.Constraint, pyo.Expression, pyo.Objective):
            parts += [
                (item.name, item.active, str(item.expr), getattr(item, "sense", None)) for item in component.values()
            ]
        elif kind not in (pyo.Set, pyo.RangeSet, pyo.Suffix):
            parts.append(component.name)
    return parts
