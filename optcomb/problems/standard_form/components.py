"""What a Pyomo model may hold, and what its fixed variables already decide."""

import math
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn

from optcomb.checking.tolerances import HOLDS, ROUNDING
from optcomb.core.clock import in_time
from optcomb.core.errors import InputError

_UNDERSTOOD = (
    pyo.Var,
    pyo.Param,
    pyo.Set,
    pyo.RangeSet,
    pyo.SetOf,
    pyo.Expression,
    pyo.Constraint,
    pyo.Objective,
    pyo.Block,
    pyo.Suffix,
    pyo.BuildAction,
    pyo.BuildCheck,
)


@contextmanager
def evaluating(component: Any) -> Iterator[None]:
    """Turn a failure to work out part of a model into an error that names it."""
    try:
        yield
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"'{component.name}' is nested too deeply. Give its steps variables of their own.") from None
    except (ArithmeticError, AttributeError, TypeError, ValueError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"'{component.name}' cannot be evaluated ({cause}). Check its parameters, bounds and fixed variables."
        ) from None


@contextmanager
def deep_expressions() -> Iterator[None]:
    """Pyomo walks expressions by recursion, and a stock carried over a year of days is nested that deep."""
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, 10_000))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


def require_understood(model: Any) -> None:
    for component in model.component_objects(active=True):
        if component.ctype not in _UNDERSTOOD:
            raise InputError(
                f"'{component.name}' is a {component.ctype.__name__}, which optcomb cannot check. Rewrite or "
                "transform it into ordinary constraints, or solve the model with Pyomo directly."
            )
    for variable in in_time(model.component_data_objects(pyo.Var)):
        if variable.fixed:
            if variable.value is None or not math.isfinite(variable.value):
                raise InputError(f"'{variable.name}' is fixed at {variable.value}. Fix it at a number, or unfix it.")
        elif not (variable.is_continuous() or variable.is_integer() or variable.domain is pyo.Any):
            raise InputError(
                f"The domain of '{variable.name}' is neither an interval nor a run of whole numbers, which solvers "
                "cannot take. Write it as a step times an integer variable, or choose its value with binary ones."
            )


def constant_size(node: Any) -> float:
    """The size of the terms that make an expression's constant, before they cancel.

    A fixed continuous variable is known less exactly than a constant is, and counts for more.
    """
    return _sizes(node)[1]


def _sizes(node: Any) -> tuple[float, float]:
    """With every free variable at zero: the sum of the terms' sizes, plain and weighted."""
    if not is_potentially_variable(node):
        return (abs(float(pyo.value(node))),) * 2
    if node.is_variable_type():
        size = abs(node.value) if node.fixed else 0.0
        return size, size * (1.0 if node.is_integer() else HOLDS / ROUNDING)
    plain, weighted = zip(*[_sizes(argument) for argument in node.args], strict=True)
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression | nodes.NegationExpression):
        return sum(plain), sum(weighted)
    if isinstance(node, nodes.ProductExpression):
        return plain[0] * plain[1], max(plain[0] * weighted[1], weighted[0] * plain[1])
    if isinstance(node, nodes.DivisionExpression) and not is_potentially_variable(node.args[1]):
        return plain[0] / plain[1], weighted[0] / plain[1]
    size = abs(pyo.value(node, exception=False) or 0.0) if pyo.is_fixed(node) else 0.0
    return size, size * HOLDS / ROUNDING


def broken_by_fixing(model: Any, constant_rows: Iterable[Any]) -> str | None:
    """The name of a variable with no value left, or of a constraint with no free variable that does not hold."""
    for variable in model.component_data_objects(pyo.Var, active=True):
        lower, upper = variable.bounds
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if variable.fixed:
            value, slack = variable.value, HOLDS * abs(variable.value) + 1e-15
            if variable.is_continuous() or variable.is_integer():
                in_domain = variable.is_continuous() or abs(value - round(value)) <= HOLDS
            else:
                in_domain = value in variable.domain
            if not (in_domain and lower - slack <= value <= upper + slack):
                return str(variable.name)
        elif lower > upper or (variable.is_integer() and upper - lower < 1 and math.ceil(lower - 1e-9) > upper + 1e-9):
            return str(variable.name)
    for row in constant_rows:
        # Variables whose coefficients are all zero are still in the body, with no value.
        value = pyo.value(generate_standard_repn(row.body).constant)
        for limit, sign in ((row.lb, -1), (row.ub, 1)):
            if limit is not None and sign * (value - limit) > ROUNDING * (constant_size(row.body) + abs(limit)):
                return str(row.name)
    return None


def sums_to_one(block: Any) -> bool:
    """Whether `sum_to_one` stands as it was declared."""
    row = getattr(block, "sum_to_one", None)
    return row is not None and row.active and row.equality and row.ub == 1 and row.body is block.weight_sum
