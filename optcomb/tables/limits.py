"""Sizes past which input is refused before it is loaded."""

from optcomb.core.errors import InputError
from optcomb.core.messages import Message
from optcomb.tables.codes import TableCode

FILE_BYTES = 2 * 1024**3
UNPACKED_BYTES = 1024**3
SHEET_CELLS = 50_000_000
TABLE_CELLS = 500_000_000
COLUMNS = 5_000
SETTINGS_BYTES = 10 * 1024**2
SCENARIOS = 100_000
SUBSET_FORECASTS = 16
PERIODS = 1_000_000


def refuse_too_wide(columns: int) -> None:
    refuse_past(columns, COLUMNS, "Columns", "Put periods in rows, and series in a column of their own.")


def refuse_past(size: float, limit: int, what: str, remedy: str) -> None:
    if size > limit:
        template = "{what}: {size:,.0f} is past the limit of {limit:,}. {remedy}"
        raise InputError(Message(TableCode.PAST_LIMIT, template, what=what, size=size, limit=limit, remedy=remedy))
