"""The values of --vary."""

import re
from decimal import Decimal, InvalidOperation
from typing import Any

from optcomb.core.codes import Code
from optcomb.core.dotted_keys import parse_value
from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.tables import limits


def grid_values(key: str, text: str) -> list[Any]:
    """From a,b,c or START:STOP:STEP, which includes STOP."""
    values: list[Any] = []
    for item in re.findall(r"(?:\[[^\]]*\]|\{[^}]*\}|[^,])+", text):
        if re.fullmatch(r"[-+\d.eE ]*(:[-+\d.eE ]*)+", item):
            values += _range(key, item)
        else:
            values.append(parse_value(key, item))
    return values


def _range(key: str, text: str) -> list[int | float]:
    try:
        start, stop, step = map(Decimal, text.split(":"))
        steps = (stop - start) / step
    except (ValueError, InvalidOperation, ArithmeticError):
        steps = Decimal(-1)
    if steps < 0:
        template = "--vary {key}={text}: write START:STOP:STEP with a step that leads to STOP, such as 800:2200:100."
        raise InputError(Message(Code.INVALID_OPTION, template, key=key, text=text))
    limits.refuse_past(float(steps) + 1, limits.SCENARIOS, "Scenarios", "Use a larger step.")
    numbers = (start + step * index for index in range(int(steps) + 1))
    return [int(number) if number == int(number) else float(number) for number in numbers]
