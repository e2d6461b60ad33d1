"""The base of every method that is a Pyomo model, and the two hooks through which a user adds algebra."""

import traceback
from pathlib import Path
from typing import Any, TypeVar

import pyomo.environ as pyo
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.core.expr.relational_expr import RelationalExpression

from optcomb.core.clock import OutOfTimeError
from optcomb.core.errors import InputError, OptcombError
from optcomb.models.base.conflicts import Feature
from optcomb.models.base.estimator import Estimator
from optcomb.models.base.spec import Spec, overrides
from optcomb.problems.data import Data
from optcomb.problems.provenance import Provenance, UserModel, declare_objective, mark_as_scaled, remember_as_built
from optcomb.reading.read import as_table
from optcomb.tables.table import Table, TableLike

_RESERVED = ("intercept", "excess", "goal", "objective", "objective_unit", "future", "combined_forecast", "origin")


class Modelled(Spec):
    def constraints(self, model: Any, data: Data) -> None:
        """Add your own variables and constraints to `model`, which already holds the method's."""

    def objective(self, model: Any, data: Data) -> Any:
        """The expression to minimise. It is called after `constraints`."""
        raise NotImplementedError

    def build(self, table: TableLike) -> Any:
        """An unsolved Pyomo ConcreteModel, free to edit. `optcomb.solve(model)` solves and checks it."""
        model = pyo.ConcreteModel(name=self.method)
        self._estimator().build_on(model, as_table(table), with_objective=True)
        remember_as_built(model)
        return model

    def block(self, table: TableLike) -> Any:
        """The same model without its objective, as a Block for a model of your own to hold."""
        block = pyo.Block(concrete=True)
        self._estimator().build_on(block, as_table(table), with_objective=False)
        return block


AnyModelled = TypeVar("AnyModelled", bound=Modelled)


class ModelBuilder(Estimator[AnyModelled]):
    @property
    def has_custom_objective(self) -> bool:
        return overrides(type(self.spec), "objective")

    def build_on(self, block: Any, table: Table, with_objective: bool) -> None:
        self.require_compatible(Feature.PYOMO_MODEL)
        self.declare_on(block, self.prepare(table), with_objective)
        block.origin = Provenance(self.spec, table)

    def declare_on(self, block: Any, table: Table, with_objective: bool) -> None:
        raise NotImplementedError

    def follow_edits(self, block: Any, table: Table) -> None:
        """For a block whose algebra relies on limits that a user may lift. Most rely on none."""

    def complete(self, block: Any, data: Data, size: float | None) -> None:
        """After the built-in algebra: the user's, then the objective, whose typical `size` is None in a block."""
        mark_as_scaled(block)
        goal = self.add_user_algebra(block, data) if self.is_custom else None
        if goal is not None:
            block.goal = pyo.Expression(expr=goal)
        if size is not None and goal is not None:
            declare_objective(block, block.goal, 1.0)
        elif size is not None:
            declare_objective(block, self.spec.objective(block, data), size)

    def problem_state(self, held: UserModel | None) -> dict[str, Any]:
        """What a solver's Problem must know of where its model comes from."""
        if held is None:
            return {"edited": self.is_custom}
        edited = held.edited or self.is_custom
        return {"make_block": lambda: held.block, "edited": edited, "own_objective": held.own_objective}

    def add_user_algebra(self, block: Any, data: Data) -> Any:
        """The user's objective, if there is one."""
        ours, attributes, owner = dict(block.component_map()), set(vars(block)), type(self.spec).__name__
        fixed = [(variable, variable.value) for variable in block.component_data_objects(pyo.Var) if variable.fixed]
        if self._call("constraints", block, data) is not None:
            raise InputError(f"{owner}.constraints must add to the model, as in model.cap = pyo.Constraint(expr=...).")
        goal = self._call("objective", block, data) if self.has_custom_objective else None
        if getattr(goal, "ctype", None) is pyo.Objective or list(block.component_objects(pyo.Objective)):
            raise InputError(f"{owner} declares an Objective. Return what it minimises from objective() instead.")
        if self.has_custom_objective and not _is_objective(goal):
            raise InputError(f"{owner}.objective must return one Pyomo expression to minimise, not {str(goal)[:60]}.")
        added = [name for name, part in block.component_map().items() if part is not ours.get(name)]
        lost = [name for name, part in ours.items() if part.ctype is not pyo.Constraint and name in added]
        lost += [name for name in block._scaled_variables if not hasattr(block, name)]
        if taken := {*lost, *(name for name in added if name in _RESERVED or name.startswith("define_"))}:
            raise InputError(f"{owner}: the model uses the name {min(taken)!r} itself. Choose another.")
        if stray := [name for name in set(vars(block)) - attributes - set(added) if _is_loose(getattr(block, name))]:
            raise InputError(
                f"{owner}: model.{min(stray)} is no part of the model, so it would be ignored. Make it a "
                "pyo.Constraint(expr=...), or add each one to a pyo.ConstraintList()."
            )
        if moved := [(variable, value) for variable, value in fixed if not variable.fixed or variable.value != value]:
            block.fixed_by_options = pyo.ConstraintList()  # A hook must not undo an option such as never_use.
            for variable, value in moved:
                block.fixed_by_options.add(variable == value)
        block._own_components = tuple(added)  # Pickled models have it under this name.
        return goal

    def _call(self, hook: str, block: Any, data: Data) -> Any:
        try:
            return getattr(self.spec, hook)(block, data)
        except (OptcombError, OutOfTimeError, MemoryError):
            raise
        except Exception as error:  # The command shows no traceback, so the message says where.
            name, frames = f"{type(self.spec).__name__}.{hook}", traceback.extract_tb(error.__traceback__)[1:]
            cause = " ".join(f"{type(error).__name__}: {error}".split())
            if not frames:
                raise InputError(f"{name} cannot be called ({cause}). Write def {hook}(self, model, data).") from error
            place = f"line {frames[0].lineno} of {Path(frames[0].filename).name}"
            raise InputError(f"{name} failed at {place} ({cause}). Mend it there.") from error


def _is_loose(value: Any) -> bool:
    """Whether it is, or holds, a relation or a constraint that belongs to no model."""
    if isinstance(value, dict | list | tuple):
        return any(map(_is_loose, value.values() if isinstance(value, dict) else value))
    unattached = getattr(value, "ctype", None) is pyo.Constraint and value.parent_block() is None
    return unattached or isinstance(value, RelationalExpression)


def _is_objective(goal: Any) -> bool:
    numeric = getattr(goal, "is_numeric_type", lambda: False)()
    return bool(numeric and not goal.is_indexed() and is_potentially_variable(goal))


def _user_components(block: Any) -> list[Any]:
    """Those that the hooks added."""
    parts = (block.component(name) for name in getattr(block, "_own_components", ()))
    return [part for part in parts if part is not None]


def user_constraints(block: Any) -> list[Any]:
    blocks = [part for part in _user_components(block) if part.ctype is pyo.Block]
    nested = [row for part in blocks for one in part.values() for row in one.component_data_objects(pyo.Constraint)]
    return [
        *nested,
        *(row for part in _user_components(block) if part.ctype is pyo.Constraint for row in part.values()),
    ]


def user_values(block: Any) -> dict[str, Any]:
    """For `details`: the solved values of the single variables and expressions that the hooks added."""
    single = [part for part in _user_components(block) if part.ctype in (pyo.Var, pyo.Expression) and part.dim() == 0]
    values = {part.local_name: pyo.value(part, exception=False) for part in single}
    known = {name: float(value) + 0.0 for name, value in values.items() if value is not None}
    return ({"values": known} if known else {}) | ({"own_objective": True} if hasattr(block, "goal") else {})
