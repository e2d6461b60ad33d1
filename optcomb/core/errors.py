"""The errors and the warning that optcomb raises, and helpers for wording them."""

from collections.abc import Iterable
from difflib import get_close_matches

from optcomb.core.messages import code_of, message_of


class OptcombError(Exception):
    """Base of every error that optcomb raises on purpose. The message names the cause and the remedy."""

    @property
    def code(self) -> str | None:
        """What the error is about, such as "too_few_rows"; None for one that no program needs to tell apart."""
        return code_of(message_of(self))


class InputError(OptcombError, ValueError):
    """A table, specification or option cannot be used."""


class SolverError(OptcombError):
    """The solver asked for is unknown, not installed, or unfit for the problem."""


class OptcombWarning(UserWarning):
    """A stated rule was applied in place of something missing."""


def listed(items: Iterable[object], most: int = 12) -> str:
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def joined(items: Iterable[object], most: int = 6) -> str:
    """As in a sentence: A, B and C."""
    texts = [str(item) for item in items]
    return listed(texts, most) if not 1 < len(texts) <= most else f"{', '.join(texts[:-1])} and {texts[-1]}"


def nearest(word: str, known: Iterable[str]) -> str:
    """A sentence offering the closest known word, or all of them."""
    by_lower = {name.lower(): name for name in known}
    close = get_close_matches(word.lower(), by_lower, n=1)
    if close:
        return f"Did you mean '{by_lower[close[0]]}'?"
    return f"Choose from: {listed(by_lower.values(), 30)}."


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 or noun.endswith("series") else "s")
