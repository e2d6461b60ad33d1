"""The options that say how to read a table."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field

from optcomb.options import Count, Named, Options, Several


def _frozen(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | set) else value


class ReadOptions(Options):
    """The keys of a model file's [data] section. What is left out is detected."""

    actual: str | None = None
    time: Several[str] | None = None
    series: str | tuple[str, ...] | None = None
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
    frequency: Literal["quarter", "month", "dekad", "week", "year"] | None = None
    header_row: Count | None = None
    skip_rows: Several[Count] = ()
    na_values: Several[str] = ()
    origin_column: str | None = None
    """Like the next, "" says that there is none."""
    horizon_column: str | None = None
    actuals_path: Any = None
    """A file, or in Python a frame too."""
    actuals_sheet: str | None = None
    where: Named[Annotated[Any, BeforeValidator(_frozen)]] | None = None

    later_options: ClassVar[tuple[str, ...]] = (
        "origin_column",
        "horizon_column",
        "actuals_path",
        "actuals_sheet",
        "where",
    )

    @property
    def has_separate_actuals(self) -> bool:
        return self.actuals_path is not None or self.actuals_sheet is not None
