"""The options that say how to read a table."""

from typing import Annotated, Literal

from pydantic import Field

from optcomb.options import Count, Options, Several


class ReadOptions(Options):
    """The keys of a model file's [data] section. What is left out is detected."""

    actual: str | None = None
    time: Several[str] | None = None
    series: str | None = None
    forecasts: Several[str] | None = None
    model_column: str | None = None
    value_column: str | None = None
    missing: Literal["drop", "fill"] = "drop"
    residuals: bool = False
    sheet: str | None = None
    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    frequency: Literal["quarter", "month", "dekad", "week"] | None = None
    header_row: Count | None = None
    skip_rows: Several[Count] = ()
    na_values: Several[str] = ()
