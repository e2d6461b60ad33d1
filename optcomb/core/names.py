"""Matching of column names, whatever their letter case and stray spaces."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from optcomb.core.codes import Code
from optcomb.core.errors import InputError, nearest
from optcomb.core.messages import Message

_INVISIBLE = re.compile("[\u200b-\u200f\u2060\ufeff]")


def tidy(name: object) -> str:
    text = str(name)
    if not text.isascii():  # Every series' id comes through here, and ASCII needs neither step.
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text))
    return " ".join(text.split())


def key(name: object) -> str:
    return tidy(name).casefold()


@lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Lower case without accents or separators, to look a name up among well-known ones."""
    letters = unicodedata.normalize("NFKD", key(name).replace("ł", "l"))
    return "".join(letter for letter in letters if letter.isalnum())


def find(name: object, names: Iterable[str]) -> str | None:
    wanted = key(name)
    return next((known for known in names if key(known) == wanted), None)


def require(name: object, names: Sequence[str], asked_by: str, kind: str = "column") -> str:
    match = find(name, names)
    if match is None:
        raise InputError(
            Message(
                Code.UNKNOWN_NAME,
                "{asked_by}: there is no {kind} '{name}'. {hint}",
                asked_by=asked_by,
                kind=kind,
                name=str(name),
                hint=nearest(str(name), names),
            )
        )
    return match
