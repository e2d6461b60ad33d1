"""What a warning, a note or an error about a fit is about. The values are saved with results, and never change."""

from enum import StrEnum, auto


class Code(StrEnum):
    INVALID_OPTION = auto()
    MISSING_OPTION = auto()
    UNKNOWN_KEY = auto()
    TIME_LIMIT = auto()
