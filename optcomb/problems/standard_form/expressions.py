"""Quick ways to write and to fill Pyomo components."""

from typing import Any

import numpy as np
from pyomo.core.expr import LinearExpression


def dot(values: Any, variables: Any) -> Any:
    """Σ value·variable. Much quicker than sum() on long tables."""
    return LinearExpression(linear_coefs=np.asarray(values, dtype=float).tolist(), linear_vars=list(variables))


def put(variables: Any, values: Any) -> None:
    for variable, value in zip(variables.values(), values, strict=True):
        if not variable.fixed:
            variable.set_value(float(value), skip_validation=True)
