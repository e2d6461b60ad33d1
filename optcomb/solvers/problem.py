"""A problem as solvers see it, and the checked outcome."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

from optcomb.algorithms.convex.least_absolute import BoundedFit, least_absolute
from optcomb.core.arrays import Floats, Ints
from optcomb.problems.standard_form.form import ProblemClass, StandardForm
from optcomb.problems.standard_form.lifting import Lifted, lift
from optcomb.problems.weights import WeightProblem


class Builder(Protocol):
    """A method, as far as a solver needs it."""

    def model_of(self, problem: WeightProblem) -> Any: ...
    def put(self, block: Any, problem: WeightProblem, weights: Floats, intercept: float) -> None: ...


def _read_weights(block: Any) -> Floats:
    return np.array([variable.value for variable in block.weight.values()], dtype=float)


@dataclass(eq=False)
class Problem:
    """`model` is the definition. `weighting` is the same problem as arrays, unless the model was `edited`.

    A model that holds algebra from a user's method counts as edited too.
    """

    make_block: Callable[[], Any]
    """Called at most once, and not at all if a solver can work from `weighting`."""
    weighting: WeightProblem | None = None
    edited: bool = False
    own_objective: bool = True
    """False once the user has changed the objective."""
    repeated: bool = False
    """One of many similar solves."""
    read_weights: Callable[[Any], Floats] = _read_weights
    put: Callable[[Any, Floats, float], None] | None = None
    """Makes a block's variables hold given weights and intercept."""
    progress: Callable[[float, float], None] | None = None
    spec: Builder | None = None
    bounded: str = "weight"
    """The block's variable whose bounds' multipliers are reported."""

    @classmethod
    def of(cls, spec: Builder, weighting: WeightProblem, **fields: Any) -> "Problem":
        fields.setdefault("make_block", lambda: spec.model_of(weighting))
        return cls(
            weighting=weighting, put=lambda block, w, shift: spec.put(block, weighting, w, shift), spec=spec, **fields
        )

    def changed(self, weighting: WeightProblem) -> "Problem":
        """The same method on other arrays, with a model of its own."""
        assert self.spec is not None
        return Problem.of(self.spec, weighting, repeated=self.repeated)

    @cached_property
    def block(self) -> Any:
        return self.make_block()

    @property
    def model(self) -> Any:
        return self.block.model()

    @cached_property
    def program(self) -> StandardForm:
        return StandardForm(self.model)

    @cached_property
    def lifted(self) -> Lifted:
        return lift(self.program)

    @cached_property
    def least_absolute(self) -> BoundedFit:
        """For a linear loss with no purchase."""
        assert self.weighting is not None
        return least_absolute(self.weighting, self.weighting.lower, self.weighting.upper)

    @property
    def purchase_columns(self) -> list[Ints]:
        """The program's columns of `use`, for each block that has some."""
        blocks = [block for block in self.model.block_data_objects(active=True) if hasattr(block, "use_needs_bundle")]
        return [np.array(self.program.columns_of(block.use.values()), dtype=np.int64) for block in blocks]

    @property
    def structure(self) -> WeightProblem | None:
        """The arrays, where they still say everything that the model does."""
        return None if self.edited else self.weighting

    @property
    def has_function(self) -> bool:
        given = self.weighting
        return given is not None and (callable(given.loss.rule) or bool(given.purchase and given.purchase.custom))

    @property
    def problem_class(self) -> ProblemClass:
        return "function" if self.has_function else self.program.problem_class

    @property
    def unit(self) -> float:
        """The user's units per unit of the model's objective."""
        return float(pyo.value(self.block.objective_unit)) if self.own_objective else 1.0
