"""The prices and the buyer's rules, and their form as arrays."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from optcomb.core.arrays import Floats, Mask
from optcomb.core.errors import InputError, listed
from optcomb.core.names import find, key, require
from optcomb.core.options import Amount, Count, Named, Options, Several
from optcomb.models.base.formulation import Bounded
from optcomb.problems.weights import Purchase, WeightProblem, purchase_of
from optcomb.tables.losses import number_from
from optcomb.tables.sample import Sample


class ErrorCost(Options):
    """g(L) = linear·L + quadratic·L²."""

    linear: Amount = 0.0
    """The cost of one unit of the loss."""
    quadratic: Amount = 0.0
    """The cost of one unit of the loss's square."""


class Bundle(Options):
    """One price, paid once if any of these forecasts is used."""

    price: Amount
    """Paid once, if any member is used."""
    forecasts: Several[str]
    """Its members. A forecast is in one bundle at most."""


if TYPE_CHECKING:  # A caller may pass a dict, which becomes a Bundle.
    _BundleOrDict = Any
else:
    _BundleOrDict = Bundle

# The option's name is that of a deprecated method of pydantic's, which nothing calls.
warnings.filterwarnings("ignore", 'Field name "validate" in .* shadows an attribute', UserWarning)


class Priced(Bounded):
    prices: Named[Amount] = Field(default_factory=dict, validate_default=True)
    """By forecast; 0 for a free one. Each needs a price, a bundle or default_price."""
    default_price: Amount | None = None
    """The price of any forecast that has no other."""
    bundles: Named[_BundleOrDict] = Field(default_factory=dict, validate_default=True)
    """By name, each with a price and its forecasts: paid once if any member is used."""
    combination_cost: Amount = 0.0
    """Paid whatever is bought."""
    error_cost: ErrorCost | dict[str, float] | Callable[[float], float] | None = None
    """What errors cost, as the rates linear and quadratic of the loss. In Python, any function of the loss too."""
    budget: Amount | None = None
    """The most for the total: what is paid, plus the cost of errors."""
    input_budget: Amount | None = None
    """The most that is paid for forecasts. This is what is usually meant by a budget."""
    beat_best: bool = False
    """Be at least as accurate as the best single forecast, bought or not."""
    max_forecasts: Count | None = None
    """Use at most so many forecasts."""
    must_use: Several[str] = ()
    """Forecasts or bundles that are paid for, even if they get no weight."""
    never_use: Several[str] = ()
    """Forecasts or bundles that are ruled out."""
    min_weight: Annotated[Amount, Field(le=1)] = 0.0
    """The least weight of a forecast that is used."""
    purchase: Literal["shared", "per_series"] | None = None
    """With many series: shared pays each price once for all, and per_series once for each."""
    price_periods: Annotated[Amount, Field(gt=0)] | None = None
    """How many periods a price covers. The cost of errors in one period is multiplied by this."""
    series_value: Named[Amount] | str | None = None
    """What each series' errors count, such as a margin: by series, or the name of a column."""
    series_prices: Named[Amount] | None = None
    """By forecast: a fee for each series that uses it."""
    validate: bool = False  # type: ignore[assignment]
    """Judge each purchase on rows that did not fit its weights."""
    current: Several[str] | None = None
    """The forecasts and bundles that are paid for today, to state the saving against."""

    later_options: ClassVar[tuple[str, ...]] = (
        *Bounded.later_options,
        "purchase",
        "price_periods",
        "series_value",
        "series_prices",
        "validate",
        "current",
    )
    priced: ClassVar[bool] = True
    settable: ClassVar[tuple[str, ...]] = ()
    inapplicable: ClassVar[tuple[str, ...]] = ("seasons", "shrink")

    @model_validator(mode="before")
    @classmethod
    def _rates_as_options(cls, values: Any) -> Any:
        rates = values.get("error_cost") if isinstance(values, dict) else None
        if isinstance(rates, dict):
            try:
                return {**values, "error_cost": ErrorCost(**rates)}
            except InputError as error:
                raise ValueError(f"error_cost: {error}") from None
        if not (rates is None or callable(rates) or isinstance(rates, ErrorCost)):
            raise ValueError("error_cost: write { linear = RATE } and/or { quadratic = RATE }.")
        return values

    @model_validator(mode="after")
    def _rules_agree(self) -> Self:
        if both := [name for name in self.must_use if find(name, self.never_use)]:
            raise ValueError(f"{listed(both)} is in both must_use and never_use. Remove it from one.")
        members = [name for bundle in self.bundles.values() for name in bundle.forecasts]
        for names, place in ((members, "bundles"), (list(self.prices), "prices")):
            keys = [key(name) for name in names]
            if len(set(keys)) < len(keys):
                twice = next(name for name in names if keys.count(key(name)) > 1)
                raise ValueError(f"{place}: '{twice}' is named twice. Keep one.")
        if self.series_value is not None and not self.shares_purchase:
            raise ValueError('series_value weighs series against each other. Set purchase = "shared" too.')
        if self.validate and self.loss == "last_error":
            raise ValueError("validate holds rows out in turn, but last_error has only one. Use another loss.")
        if (self.validate or self.shares_purchase) and self.has_custom_formulation():
            raise ValueError(
                f"{self.method} has algebra of its own, which is for one series on its fitted rows. Leave out purchase "
                "and validate, or add your constraints to the model that Cost(...).build(table) returns."
            )
        return self

    @property
    def shares_purchase(self) -> bool:
        return self.purchase == "shared"

    def many_series_warnings(self, count: int) -> list[str]:
        prices = [*self.prices.values(), *(bundle.price for bundle in self.bundles.values()), self.default_price]
        limited = self.budget is not None or self.input_budget is not None
        if self.purchase is not None or count < 2 or not (limited or any(prices) or self.combination_cost):
            return []
        return [
            f"Every price is paid, and every budget applies, per series: once for each of the {count:,}. If one "
            'purchase serves them all, set purchase = "shared". If this is what you mean, set purchase = "per_series".'
        ]

    def among(self, given: Sequence[str], names: tuple[str, ...]) -> Mask:
        """A name that is a bundle's, and no forecast's, stands for its members."""
        bundles = [self.bundles[own] for name in given if not find(name, names) and (own := find(name, self.bundles))]
        wanted = {key(name) for own in (given, *(bundle.forecasts for bundle in bundles)) for name in own}
        return np.array([key(name) in wanted for name in names])

    def _free(self, names: tuple[str, ...]) -> Mask:
        purchase = purchase_of(self.rules_for(names))
        return np.asarray(purchase.is_free & (self.fees_for(names) == 0))

    def refilled(self, sample: Sample) -> Sample:
        """From the free forecasts alone, where a row has any: a gap must not let in one that is not bought."""
        if sample.gaps is None or not sample.gaps.any():
            return sample
        given = self._free(sample.names) & ~sample.gaps
        count = given.sum(axis=-1, keepdims=True)
        open_gaps = sample.gaps & (count > 0)

        def filled(values: Floats) -> Floats:
            return np.where(open_gaps, (values * given).sum(axis=-1, keepdims=True) / np.maximum(count, 1), values)

        quantiles = None if sample.quantiles is None else filled(sample.quantiles.swapaxes(0, 1)).swapaxes(0, 1)
        return replace(sample, forecasts=filled(sample.forecasts), quantiles=quantiles, known_factor=None)

    def fill_warnings(self, sample: Sample) -> tuple[str, ...]:
        if (
            sample.gaps is None
            or not (sample.gaps.any(axis=1) & ~(self._free(sample.names) & ~sample.gaps).any(axis=1)).any()
        ):
            return ()
        return (
            "Some rows have no free forecast, so their gaps were filled from priced ones, bought or not. That flatters "
            'a purchase without those. Use missing = "drop".',
        )

    def fees_for(self, names: tuple[str, ...]) -> Floats:
        fees = {key(name): fee for name, fee in (self.series_prices or {}).items()}
        return np.array([fees.get(key(name), 0.0) for name in names])

    def rules_for(self, names: tuple[str, ...]) -> WeightProblem:
        """The problem on no rows in particular, and without the fees."""
        rows = Sample(names, np.full((2, len(names)), 3.0), np.array([1.0, 2.0]), levels=(0.5,))
        return self._problem(rows, np.zeros(len(names)))

    @property
    def rates(self) -> ErrorCost | None:
        """None if there are none, or `error_cost` is a function."""
        return self.error_cost if isinstance(self.error_cost, ErrorCost) else None

    def require_names_in(self, names: tuple[str, ...]) -> None:
        super().require_names_in(names)
        named: dict[str, Any] = {"prices": self.prices, "series_prices": self.series_prices or {}}
        for place, own in (("must_use", self.must_use), ("never_use", self.never_use), ("current", self.current or ())):
            named[place] = [name for name in own if not find(name, self.bundles)]
        named |= {f"bundles.{name}": bundle.forecasts for name, bundle in self.bundles.items()}
        for place, group in named.items():
            for name in group:
                require(name, names, place, "forecast")

    def problem(self, sample: Sample) -> WeightProblem:
        return self._problem(self.refilled(sample), self.fees_for(sample.names))

    def _problem(self, sample: Sample, fees: Floats) -> WeightProblem:
        base, names = super().problem(sample), sample.names
        if absent := [name for name in self.must_use if not (find(name, names) or find(name, self.bundles))]:
            raise InputError(f"must_use: the column of {listed(absent)} is empty. Fill it, or drop the rule.")
        keys = [key(name) for name in names]
        prices = {key(name): price for name, price in self.prices.items()}
        member_of = {key(name): b for b, bundle in enumerate(self.bundles.values()) for name in bundle.forecasts}
        never = self.among(self.never_use, names)
        priced = np.isin(keys, [*prices, *member_of, *map(key, self.series_prices or ())]) | never
        if self.default_price is None and not priced.all():
            raise InputError(
                f"prices: none for {listed(np.array(names)[~priced])}. Give each forecast a price (0 if it is "
                "free), or set default_price."
            )
        rates, periods = self.rates or ErrorCost(), self.price_periods or 1.0
        function = self.error_cost if callable(self.error_cost) else None
        purchase = Purchase(
            prices=fees + [prices.get(k, 0.0 if k in member_of else self.default_price or 0.0) for k in keys],
            fixed_cost=self.combination_cost,
            bundle_names=tuple(self.bundles),
            bundle_prices=np.array([bundle.price for bundle in self.bundles.values()]),
            bundle_of=np.array([member_of.get(k, -1) for k in keys]),
            must_use=self.among(self.must_use, names) | (base.lower > 0),
            never_use=never,
            max_forecasts=self.max_forecasts or len(names),
            min_weight=self.min_weight,
            budget=np.inf if self.budget is None else self.budget,
            input_budget=np.inf if self.input_budget is None else self.input_budget,
            max_loss=float(self.measure.of_each(sample).min()) if self.beat_best else np.inf,
            linear=periods * rates.linear,
            quadratic=periods * rates.quadratic,
            custom=partial(_times, periods, function) if function and periods != 1 else function,
        )
        return replace(base, upper=np.minimum(base.upper, 1.0), purchase=purchase)

    def require_fit_for(self, sample: Sample) -> None:
        super().require_fit_for(sample)
        self.require_rates()

    def require_rates(self) -> None:
        if self.error_cost is None:
            raise InputError(
                "error_cost is missing, so the cheapest forecast would always win. Say what errors cost, as in "
                "error_cost = { quadratic = 1000 }, or run `frontier` to see every trade-off."
            )


def _times(periods: float, function: Callable[[float], float], loss: float) -> float:
    return periods * number_from(function, "error_cost", loss)
