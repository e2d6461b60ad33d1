"""What every method is: frozen options, what it can do, and what it says in a report.

The other layers ask a method through these members. They never test its type or its name.
"""

import inspect
import math
from difflib import get_close_matches
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from optcomb.core.errors import InputError, listed
from optcomb.core.options import Count, Number, Options
from optcomb.core.saving import plain_data
from optcomb.results.document import Chart, Section, show
from optcomb.results.result import Result
from optcomb.tables.table import Table

Confidence = Annotated[Number, Field(gt=0, lt=1)]
Horizon = Annotated[Count, Field(le=10_000)]
HOOKS = ("constraints", "objective")
_SETTINGS = ("least_weight", "has_intercept")


class Spec(Options):
    """A method and its options: the [model] section of a model file."""

    method: str
    """The method's name."""

    needs_one_series: ClassVar[bool] = False
    """It forecasts a series from that series' own past, in place of combining forecasts."""
    has_model: ClassVar[bool] = False
    """Its answer is the optimum of a Pyomo model."""
    priced: ClassVar[bool] = False
    """It chooses which forecasts to buy."""
    inapplicable: ClassVar[tuple[str, ...]] = ()
    """Shared options that mean nothing for this method."""
    symbols: ClassVar[str] = ""
    """What the letters in its equations stand for."""
    least_weight: ClassVar[float] = -math.inf
    has_intercept: ClassVar[bool] = False
    settable: ClassVar[tuple[str, ...]] = ()
    """Which of those two a user's subclass may change."""

    @classmethod
    def name_of_method(cls) -> str:
        default = cls.model_fields["method"].default
        return default if isinstance(default, str) else ""

    @classmethod
    def _offers(cls, name: str) -> bool:
        return name not in ("method", *cls.inapplicable)

    @classmethod
    def built_in_base(cls) -> "type[Spec]":
        """The class itself, or the nearest of ours that a user's class derives from."""
        return next(base for base in cls.__mro__ if base.__module__.startswith("optcomb."))

    @classmethod
    def overrides(cls, hook: str) -> bool:
        return getattr(cls, hook, None) is not getattr(cls.built_in_base(), hook, None)

    @classmethod
    def has_custom_formulation(cls) -> bool:
        """Whether only its Pyomo model says what it is, so that every path that works from arrays steps aside."""
        return any(map(cls.overrides, (*HOOKS, *_SETTINGS)))

    @classmethod
    def __pydantic_init_subclass__(cls, **keywords: Any) -> None:
        """Refuse a subclass whose algebra would be ignored, or that would replace a part of ours by accident."""
        super().__pydantic_init_subclass__(**keywords)
        base = cls.built_in_base()
        if base is cls:
            return
        own = [name for name in {**vars(cls), **cls.model_fields} if not name.startswith(("_", "model_"))]
        for name in _SETTINGS:
            if name in own and name not in base.settable:
                raise InputError(f"{base.__name__} cannot honour {name}. Derive {cls.__name__} from Method instead.")
            if name in cls.model_fields or not isinstance(getattr(cls, name), int | float):
                raise InputError(f"{cls.__name__}.{name} needs a plain value, such as 0 or True, and no annotation.")
        own = [name for name in own if name not in base.model_fields]
        if not cls.has_custom_formulation():
            for name in own:
                if not hasattr(base, name) and name not in cls.model_fields and (meant := _misspelt_hook(name)):
                    raise InputError(f"{cls.__name__}.{name} would never be called. Name it '{meant}'.")
        elif not base.has_model:
            raise InputError(
                f"{base.__name__} is a formula, with no model for {cls.__name__} to add to. Derive from Method, "
                "or from a method that has one, such as NERLS."
            )
        elif taken := [name for name in own if hasattr(base, name) and name not in (*HOOKS, *_SETTINGS, "least_rows")]:
            raise InputError(f"{cls.__name__}: optcomb uses the name {listed(map(repr, taken))} itself. Rename it.")

    @classmethod
    def require_own_name(cls) -> None:
        """A result must not pass for that of another method."""
        name = cls.name_of_method()
        borrowed = cls.has_custom_formulation() and any(
            issubclass(base, Spec)
            and base.name_of_method() == name
            and any(getattr(base, hook, None) is not getattr(cls, hook, None) for hook in (*HOOKS, *_SETTINGS))
            for base in cls.__mro__[1:]
        )
        if not name or borrowed:
            raise InputError(f'{cls.__name__} needs a name of its own. Add a line such as method: str = "my_method".')

    @model_validator(mode="before")
    @classmethod
    def _is_this_method(cls, values: Any) -> Any:
        cls.require_own_name()
        if isinstance(values, dict) and values.get("method", cls.name_of_method()) != cls.name_of_method():
            raise ValueError(f"method: must be '{cls.name_of_method()}', not {values['method']!r}.")
        return values

    @model_validator(mode="after")
    def _options_apply(self) -> Self:
        for name in self.inapplicable:
            if getattr(self, name):
                raise ValueError(f"'{name}' does not apply to method {self.method}. Leave it out.")
        return self

    @property
    def shares_purchase(self) -> bool:
        """It decides for all the series of a table at once."""
        return False

    @property
    def large_from(self) -> int:
        """So many fits are a large job: the kernels then save more time than loading them takes."""
        return 200

    def table_for(self, table: Table) -> Table:
        """As this method sees it."""
        return table

    def many_series_warnings(self, count: int) -> list[str]:
        """For a run that fits each of so many series by itself."""
        return []

    def to_data(self) -> dict[str, Any]:
        data: dict[str, Any] = plain_data(self.model_dump(exclude_none=True))
        return data

    def lineage(self) -> dict[str, str]:
        """For `details`: the class of ours that can show a user's subclass where that is not installed."""
        base = self.built_in_base().name_of_method()
        return {} if base == self.method else {"based_on": base or "Method"}

    @classmethod
    def equations(cls) -> str:
        """A method's docstring is the one statement of its mathematics. A subclass's follows its base's."""
        base = cls.built_in_base()
        stated = [*cls.__mro__[: cls.__mro__.index(base)], *([base] if base.name_of_method() else [])]
        texts = (kind.own_docstring() if issubclass(kind, Options) else kind.__doc__ for kind in reversed(stated))
        return "\n\n".join(inspect.cleandoc(text) for text in texts if text)

    @classmethod
    def headline(cls, result: Result) -> str:
        """The decision. Like the four below, this is for a solved result, and needs only what is saved of it."""
        raise NotImplementedError

    @classmethod
    def lead(cls, result: Result) -> list[str]:
        """Sentences on what it gains, and how sure that is."""
        return []

    @classmethod
    def sections(cls, result: Result) -> list[Section]:
        raise NotImplementedError

    @classmethod
    def evidence(cls, result: Result) -> list[str]:
        if not (result.lagrange and (duals := result.lagrange.constraints)):
            return []
        shown = {name: value for name, value in duals.items() if value or len(duals) <= 12}
        values = listed(f"{name} {show(value)}" for name, value in shown.items())
        return [f"Multipliers (objective per unit of the right-hand side): {values}."] if shown else []

    @classmethod
    def charts(cls, result: Result, table: Table | None) -> list[Chart]:
        """`table` is None for a result that was saved."""
        raise NotImplementedError


def _misspelt_hook(name: str) -> str | None:
    return next(iter(get_close_matches(name, HOOKS, n=1, cutoff=0.8)), None)
