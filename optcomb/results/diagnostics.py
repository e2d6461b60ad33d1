"""The codes and arguments of a result's messages, as they are saved beside the words."""

from collections.abc import Sequence
from typing import Any

from optcomb.core.messages import Message


def diagnostics_of(**fields: str | Sequence[str] | None) -> dict[str, Any]:
    """The key `diagnostics` of a saved result, if any of these fields holds a Message."""
    entries: list[dict[str, Any]] = []
    for name, value in fields.items():
        texts = [value] if value is None or isinstance(value, str) else value
        for index, text in enumerate(texts):
            if isinstance(text, Message):
                entries.append({"field": name, "index": index, **text.to_data()})
    return {"diagnostics": entries} if entries else {}


def with_messages(data: dict[str, Any]) -> dict[str, Any]:
    """A saved result without its `diagnostics`, and with a Message in place of each text that they describe."""
    if "diagnostics" not in data:
        return data
    restored = {name: value for name, value in data.items() if name != "diagnostics"}
    for entry in data["diagnostics"]:
        name, message = entry["field"], Message.from_data(entry)
        if isinstance(restored[name], str):
            restored[name] = message
        else:
            restored[name] = list(restored[name])
            restored[name][entry["index"]] = message
    return restored
