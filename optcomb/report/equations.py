"""Each method's equations as plain text, with the values that a result used."""

import inspect
from typing import Any

from optcomb.document import show
from optcomb.models.catalogue import METHODS


def equations(specification: dict[str, Any]) -> str:
    """The specification's docstring is the one statement of its mathematics."""
    kind = METHODS.get(specification.get("method", ""))
    if kind is None:
        return ""
    defaults = {name: field.get_default(call_default_factory=True) for name, field in kind.model_fields.items()}
    chosen = [
        f"{name} = {_value(value)}"
        for name, value in specification.items()
        if name == "loss" or (value != defaults.get(name) and value not in ([], {}))
    ]
    symbols = (
        "" if kind.__name__ in ("WMA", "HoltWinters") else "y: actuals.  F: forecasts.  E = F − y.  w: weights.\n\n"
    )
    return f"{symbols}{inspect.getdoc(kind)}\n\n" + "\n".join(chosen)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_value(item)}" for name, item in value.items()) + " }"
    return f"[{', '.join(map(_value, value))}]" if isinstance(value, list) else show(value, 10)
