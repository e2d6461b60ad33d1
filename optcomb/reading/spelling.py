"""The ways in which one number, or its absence, is written."""

import re

from optcomb.tables.names import tidy

_MISSING_WORDS = (
    r"na n/a n.a. #n/a #na #n/d #n/d! #nv <na> nan null none nil \n - -- – — − . .. ... … : ? b.d. brak missing"
)
MISSING = frozenset(["", *_MISSING_WORDS.split()])
UNITS = re.compile(r"%|(?:US|R)?\$|[€£¥₹₽]|zł|Kč|\b(?:PLN|EUR|USD|GBP|CHF|CZK|JPY|SEK|zl|kr)\b", re.IGNORECASE)
_SPACED = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_POINT = re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d\d)*(?:,\d{3})+)(?:\.\d*)?|\.\d+)" + _EXPONENT, re.ASCII)
_COMMA = re.compile(r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)" + _EXPONENT, re.ASCII)
PATTERNS = {".": _POINT, ",": _COMMA}


def bare(text: str) -> str:
    """Without units, spaces between digits and unusual ways to write a minus."""
    text = re.sub("[−–‐‑]", "-", UNITS.sub("", tidy(text))).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    return re.sub(r"^([-+]) ", r"\1", _SPACED.sub("", text))


def spells_number(text: str) -> bool:
    digits = bare(text)
    return any(pattern.fullmatch(digits) for pattern in PATTERNS.values())
