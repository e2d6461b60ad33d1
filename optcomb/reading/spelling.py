"""The ways in which one number, or its absence, is written."""

import re

from optcomb.core.names import tidy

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
_FLAG = re.compile(r"(?<=[\d:.]) (?!bn$)(?:[bcdefnprsuz]{1,3}|@C)$|(?<=[\d:.]) ?(?:\([a-zA-Z]\)|\[[a-z]\]|\*{1,2})$")
"""A statistical office's remark on a value. Letters that could be a multiplier, such as k and m, are none."""
UNCALCULATED = "(a formula with no result)"
UNCALCULATED_ADVICE = (
    "the formula has never been calculated, so the file holds no result for it. Open the workbook in a spreadsheet "
    "program, and save it."
)


def split_flag(text: str) -> tuple[str, str]:
    flag = _FLAG.search(text)
    return (text, "") if flag is None else (text[: flag.start()], flag.group().strip())


def bare(text: str) -> str:
    """Without units, flags, spaces between digits and unusual ways to write a minus."""
    text = re.sub("[−–‐‑]", "-", UNITS.sub("", split_flag(tidy(text))[0])).strip().removeprefix("'")
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].strip()
    return re.sub(r"^([-+]) ", r"\1", _SPACED.sub("", text))


def spells_number(text: str) -> bool:
    digits = bare(text)
    return any(pattern.fullmatch(digits) for pattern in PATTERNS.values())
