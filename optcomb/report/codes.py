"""What a sentence of a report is about."""

from enum import StrEnum, auto


class ReportCode(StrEnum):
    LIMITS_NOT_APPLIED = auto()
    MORE_ROWS = auto()
