"""What the single series of a run warn of, counted."""

from collections.abc import Iterable
from typing import Any

from optcomb.core.codes import Code
from optcomb.core.errors import counted, listed
from optcomb.core.messages import Message, Spelling, code_of, together, within
from optcomb.results.chunk import Results

_MOST_KINDS = 8


def _has_figures(text: str) -> bool:
    values = text.args.values() if isinstance(text, Message) else ()
    return any(not isinstance(value, Spelling) and any(map(str.isdigit, str(value))) for value in values)


def counted_warnings(chunks: Iterable[Results]) -> list[str]:
    """One for each code, in the words of one of its series."""
    kinds: dict[str, tuple[str, dict[Any, None]]] = {}
    for chunk in chunks:
        for texts, ids in chunk.warnings():
            for text in texts:
                kinds.setdefault(code_of(text) or text, (text, {}))[1].update(dict.fromkeys(ids))
    commonest = sorted(kinds.values(), key=lambda kind: -len(kind[1]))
    warnings = []
    for text, concerned in commonest[:_MOST_KINDS]:
        warning = within(f"{counted(len(concerned), 'series')} ({listed(concerned, 3)})", text)
        if len(concerned) > 1 and _has_figures(text):
            warning = together([warning, f"(The figures are those of {next(iter(concerned))}.)"])
        warnings.append(warning)
    if (rest := len(commonest) - _MOST_KINDS) > 0:
        template = "The series' own results have {kinds} of warning."
        warnings.append(Message(Code.MORE_WARNINGS, template, kinds=counted(rest, "further kind")))
    return warnings
