"""Each method's equations as plain text, with the values that a result used."""

from collections.abc import Sequence
from typing import Any

from optcomb.fitting.catalogue import find_method
from optcomb.models.base.spec import equations_of
from optcomb.report.methods import symbols_of
from optcomb.results.document import show


def equations(specification: dict[str, Any], without: Sequence[str] = ()) -> str:
    if "method" not in specification:
        return ""
    kind = find_method(specification["method"])
    fields = {} if kind is None else kind.model_fields
    defaults = {name: field.get_default(call_default_factory=True) for name, field in fields.items()}
    chosen = [
        f"{name} = {_value(value)}"
        for name, value in specification.items()
        if name not in without and (name == "loss" or (value != defaults.get(name) and value not in ([], {})))
    ]
    unknown = f"The equations of {specification['method']} are not shown, as it is not registered or installed here."
    stated = [unknown] if kind is None else [symbols_of(kind), equations_of(kind)]
    return "\n\n".join([*filter(None, stated), "\n".join(chosen)])


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{name} = {_value(item)}" for name, item in value.items()) + " }"
    if isinstance(value, bool):
        return str(value).lower()
    return f"[{', '.join(map(_value, value))}]" if isinstance(value, list) else show(value, 10)
