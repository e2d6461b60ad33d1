"""Expressions as the user wrote them. Multiplied out, (order − forecast)² is a small difference of huge terms."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable
from pyomo.repn import generate_standard_repn

_APART = 1e3
"""A factor whose numbers are farther apart than this is likely to cancel."""


class Measure(NamedTuple):
    value: float
    size: float
    """Of its terms that hold a variable."""
    noise: float
    """How far the value moves with the variables' own noise; infinite at the edge of a function's domain."""


def measure(node: Any, noise_of: Callable[[Any], float]) -> Measure:
    if not is_potentially_variable(node):
        return Measure(float(pyo.value(node)), 0.0, 0.0)
    if node.is_variable_type():
        return Measure(float(node.value), abs(node.value), 0.0 if node.fixed else float(noise_of(node)))
    parts = [measure(argument, noise_of) for argument in node.args]
    values = [part.value for part in parts]
    if node.is_named_expression_type() or isinstance(node, nodes.SumExpression | nodes.NegationExpression):
        total = -values[0] if isinstance(node, nodes.NegationExpression) else math.fsum(values)
        return Measure(total, sum(part.size for part in parts), sum(part.noise for part in parts))
    value, noise = float(node._apply_operation(values)), 0.0
    for place, part in enumerate(parts):
        moved = ([*values[:place], part.value + side * part.noise, *values[place + 1 :]] for side in (-1, 1))
        noise += max(_change(node, arguments, value) for arguments in moved) if part.noise else 0.0
    if isinstance(node, nodes.ProductExpression) and not all(map(is_potentially_variable, node.args)):
        return Measure(value, abs(values[0]) * parts[1].size + abs(values[1]) * parts[0].size, noise)
    return Measure(value, abs(value), noise)


def _change(node: Any, arguments: list[float], value: float) -> float:
    try:
        return float(abs(node._apply_operation(arguments) - value))
    except ValueError:  # Outside the domain, where the variable does not go.
        return 0.0
    except ArithmeticError:
        return math.inf


class Factors:
    """Gives a variable of its own to each factor that would cancel, so that solvers never see it multiplied out."""

    def __init__(self) -> None:
        self.model = pyo.ConcreteModel()
        self.model.factor, self.model.define_factor = pyo.VarList(), pyo.ConstraintList()
        self._named: dict[Any, tuple[Any, Any]] = {}

    def named_in(self, node: Any) -> Any:
        """The same function, and the same node if nothing in it needs a name."""
        if (
            not is_potentially_variable(node)
            or not node.is_expression_type()
            or isinstance(node, nodes.LinearExpression)
        ):
            return node
        arguments = [self.named_in(argument) for argument in node.args]
        if isinstance(node, nodes.PowExpression):
            arguments[0] = self._name(arguments[0])
        elif isinstance(node, nodes.ProductExpression):
            (first, left), (second, right) = ((_key(part), part) for part in arguments)
            # price·(a − b·price) is concave only as long as the two factors are seen to share a variable.
            if first and second and (first == second or not dict(first[1]).keys() & dict(second[1]).keys()):
                arguments = [self._name(left), self._name(right)]
        if all(new is old for new, old in zip(arguments, node.args, strict=True)):
            return node
        return arguments[0] if node.is_named_expression_type() else node.create_node_with_local_data(tuple(arguments))

    def _name(self, node: Any) -> Any:
        if (key := _key(node)) is None:
            return node
        sizes = [abs(number) for number in (key[0], *dict(key[1]).values()) if number]
        if max(sizes) < _APART * min(sizes):
            return node
        if key not in self._named:
            self._named[key] = (variable := self.model.factor.add()), node
            self.model.define_factor.add(variable == node)
        return self._named[key][0]

    def follow(self) -> None:
        """Bring the names up to date with the model's variables."""
        for variable, node in self._named.values():
            variable.set_value(pyo.value(node, exception=False), skip_validation=True)


def _key(node: Any) -> tuple[float, frozenset[tuple[int, float]]] | None:
    """The constant and the terms of a linear expression with a free variable."""
    if not is_potentially_variable(node) or node.polynomial_degree() != 1:
        return None
    terms = generate_standard_repn(node)
    pairs = frozenset(zip(map(id, terms.linear_vars), map(float, terms.linear_coefs), strict=True))
    return (float(terms.constant), pairs) if pairs else None
