"""Names that every LP and MPS reader takes as names, and as distinct ones."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

CONSTANT = "ONE_VAR_CONSTANT"
"""A column fixed at 1. It carries the objective's constant, on which readers otherwise disagree."""

_LONGEST = 84
"""CBC takes 100 characters, and a name may still gain a number and a row's affixes."""
_KEYWORDS = (
    "min(imi[sz]e|imum)?|max(imi[sz]e|imum)?|subject|such|to|that|st|bounds?|free|end|gen(erals?)?|int(egers?)?|"
    "bin(ary|aries)?|semis?|sos[12]?|s[123]|lazy|user|cuts|constraints?|pwl(obj)?|scenario|"
    "name|objsense?|objname|rows|usercuts|lazycons|columns|marker|rhs|ranges?|sets|quadobj|qmatrix|qcmatrix|qsection|"
    "csection|indicators|gencons|pwlnam|pwlcon|delayedrows|modelcuts|basis|endata"
)
_LIKE_A_NUMBER = r"\d|inf|nan|e(?![a-df-z])"
_MISREAD = re.compile(rf"({_KEYWORDS}|{CONSTANT}|c_e_{CONSTANT})$|{_LIKE_A_NUMBER}|$", re.IGNORECASE)


def spelled(component: Any) -> str:
    """The name as the user knows it, such as weight(Holt)."""
    name, parts = _pieces(component)
    return name + (f"({','.join(parts)})" if parts else "")


def labels(components: Sequence[Any]) -> list[str]:
    wanted = [_label(component) for component in components]
    unique, taken, clashes = list(wanted), set[str](), Counter[str]()
    reserved = set(wanted)
    # A name that needed no change has the first claim on itself.
    for place in sorted(range(len(wanted)), key=lambda place: wanted[place] != spelled(components[place])):
        label = wanted[place]
        while unique[place] in taken or (unique[place] != label and unique[place] in reserved):
            clashes[label] += 1
            unique[place] = f"{label}_{clashes[label] + 1}"
        taken.add(unique[place])
    return unique


def _pieces(component: Any) -> tuple[str, list[str]]:
    index = component.index()
    name = str(component.parent_component().name)
    if index is None:
        return name, []
    parts = index if isinstance(index, tuple) else (index,)
    return name, [str(part) for part in parts]


def _label(component: Any) -> str:
    name, parts = _pieces(component)
    name, index = _in_ascii(name), "_".join(map(_in_ascii, parts))
    if parts:
        name = name[: max(_LONGEST - 2 - len(index), _LONGEST // 2)]
        name += f"({index[: _LONGEST - 2 - len(name)]})"
    return f"_{name[:_LONGEST]}" if _MISREAD.match(name) else name[:_LONGEST]


def _in_ascii(text: str) -> str:
    if not text.isascii():
        text = "".join(map(_letter, unicodedata.normalize("NFC", text).replace("ł", "l").replace("Ł", "L")))
    return re.sub(r"\W+", "_", text, flags=re.ASCII)


def _letter(character: str) -> str:
    """Without its accent if it is Latin, and else its code point."""
    bare = "".join(part for part in unicodedata.normalize("NFKD", character) if not unicodedata.combining(part))
    return bare if bare and bare.isascii() else f"u{ord(character):04X}"
