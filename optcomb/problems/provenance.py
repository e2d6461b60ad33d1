"""What a built model remembers, so that it can be solved later and its edits be told apart."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from optcomb.core.errors import InputError
from optcomb.tables.table import Table


@dataclass(frozen=True, eq=False)
class Provenance:
    spec: Any
    table: Table

    def __deepcopy__(self, memo: Any) -> "Provenance":
        return self  # Frozen, so a cloned model can share it.


@dataclass(frozen=True, eq=False)
class UserModel:
    """A model that the user holds, and may have edited. The answer is left in its variables."""

    block: Any
    edited: bool
    own_objective: bool
    """False once the user has changed the objective."""


def declare_objective(model: Any, expression: Any, size: float) -> None:
    """Minimise `expression`, in the user's units unless its typical `size` would trouble a solver.

    objective × objective_unit is always in the user's units.
    """
    if not np.isfinite(size):
        raise InputError("The objective is too large to compute. Use larger units for the prices or the data.")
    unit = 1.0 if 1e-2 <= size <= 1e6 else 10.0 ** round(float(np.log10(size)))
    model.objective_unit = pyo.Param(initialize=unit)
    model.objective = pyo.Objective(expr=expression if unit == 1 else expression * (1 / unit), sense=pyo.minimize)


def mark_as_scaled(block: Any) -> None:
    """Tell the scaling step that the variables declared so far are near 1, so that it need not estimate them."""
    block._scaled_variables = tuple(block.component_map(pyo.Var))


def find_block(model: Any) -> Any:
    """The block built by optcomb: `model` itself, or the only one inside it."""
    if not hasattr(model, "block_data_objects"):
        raise InputError(
            f"Expected a specification such as NERLS(), or a model built from one, not a {type(model).__name__}."
        )
    blocks = [
        block
        for block in model.block_data_objects(active=True)
        if isinstance(getattr(block, "origin", None), Provenance)
    ]
    if not blocks:
        raise InputError("This model holds no optcomb block. Make one with spec.build(table) or spec.block(table).")
    if blocks[0] is not model and len(blocks) > 1:
        raise InputError(
            f"This model holds {len(blocks)} optcomb blocks. Pass the one whose result you want, such as "
            f"model.{blocks[0].name}; the whole model is solved either way."
        )
    if lost := [name for name in getattr(blocks[0], "_scaled_variables", ()) if not hasattr(blocks[0], name)]:
        raise InputError(f"The block's variable '{lost[0]}' was deleted. Fix it instead, or build the model again.")
    return blocks[0]


class _AsBuilt:
    """What a model held when it was built. A clone or a pickle has other objects, so it starts without this."""

    def __init__(self, contents: dict[str, list[Any]] | None = None) -> None:
        self.contents, self.model = contents, None

    def __reduce__(self) -> tuple[Any, ...]:
        return _AsBuilt, ()


def remember_as_built(model: Any) -> None:
    model._as_built = _AsBuilt(_contents(model))


def _as_built(block: Any) -> dict[str, list[Any]]:
    """Empty for a block in a host, which always counts as edited."""
    if block is not block.model() or not hasattr(block, "_as_built"):
        return {}
    if block._as_built.contents is None:
        # The fresh model is kept whole, since its expressions print their variables' names through it.
        block._as_built.model = fresh = block.origin.spec.build(block.origin.table)
        block._as_built.contents = fresh._as_built.contents
    return dict(block._as_built.contents)


def is_edited(block: Any) -> bool:
    """Whether anything that can change the optimum differs from the model as built."""
    return _differ(_contents(block), _as_built(block))


def models_differ(one: Any, other: Any) -> bool:
    return _differ(_contents(one), _contents(other))


def changes_by(action: Callable[[], None], model: Any) -> tuple[list[str], list[str]]:
    """The names of the components that it changes or removes, and of those that it adds."""
    before = _contents(model)
    action()
    after = _contents(model)
    changed = [name for name in before if name not in after or not _same(after[name], before[name])]
    return changed, [name for name in after if name not in before]


def _differ(now: dict[str, list[Any]], before: dict[str, list[Any]]) -> bool:
    return now.keys() != before.keys() or not all(_same(now[name], before[name]) for name in now)


def has_own_objective(block: Any) -> bool:
    active, before = [goal.name for goal in block.component_data_objects(pyo.Objective, active=True)], _as_built(block)
    built = bool(before) and hasattr(block, "objective_unit")
    return active == ["objective"] and built and _same(_state(block.objective), before["objective"])


def follow_edits(model: Any) -> None:
    """Let each optcomb block restate what it had assumed of its weights and an edit has undone."""
    for block in model.block_data_objects(active=True):
        if isinstance(getattr(block, "origin", None), Provenance):
            estimator = block.origin.spec._estimator()
            estimator.follow_edits(block, estimator.prepare(block.origin.table))


def _contents(model: Any) -> dict[str, list[Any]]:
    parts = model.component_objects(descend_into=True)
    return {part.name: _state(part) for part in parts if part.ctype not in (pyo.Set, pyo.RangeSet, pyo.Suffix)}


def _state(component: Any) -> list[Any]:
    """Pairs of plain data and an expression. Expressions never change in place, so holding them is enough."""
    kind = component.ctype
    if kind is pyo.Var:
        return [((v.bounds, v.domain.get_interval(), v.fixed and (v.value,)), None) for v in component.values()]
    if kind is pyo.Param:
        return [(component.extract_values(), None)]
    if kind in (pyo.Constraint, pyo.Expression, pyo.Objective):
        return [((item.active, getattr(item, "sense", None)), item.expr) for item in component.values()]
    return []


def _same(now: list[Any], before: list[Any]) -> bool:
    return len(now) == len(before) and all(
        facts == old_facts and (expression is old or str(expression) == str(old))
        for (facts, expression), (old_facts, old) in zip(now, before, strict=True)
    )
