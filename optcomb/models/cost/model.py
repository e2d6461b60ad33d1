"""Cost-optimal combination (Kaźmierska-Zatoń 2011): which forecasts to buy, and how to weight them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
import pyomo.environ as pyo
from pydantic import Field, model_validator

from optcomb.arrays import Floats
from optcomb.errors import InputError, listed
from optcomb.models import terms
from optcomb.models.base.formulation import Bounded
from optcomb.models.base.origin import declare_objective, mark_as_scaled
from optcomb.options import Amount, Count, Named, Options, Several
from optcomb.tables.names import find, key, require
from optcomb.tables.sample import Sample
from optcomb.weighting import Purchase, Weighting


class ErrorCost(Options):
    """g(L) = linear·L + quadratic·L²."""

    linear: Amount = 0.0
    quadratic: Amount = 0.0


class Bundle(Options):
    """One price, paid once if any of these forecasts is used."""

    price: Amount
    forecasts: Several[str]


class Cost(Bounded):
    """With uᵢ = 1 if forecast i is bought at price pᵢ, and L the loss of the combination:

    minimise    total = input + g(L),   input = combination_cost + Σ pᵢuᵢ + the bundles used
    subject to  Σw = 1,   min_weight·uᵢ ≤ wᵢ ≤ uᵢ,   Σu ≤ max_forecasts
                total ≤ budget,   input ≤ input_budget
                L ≤ the best single forecast's loss     (beat_best)
    """

    method: Literal["cost"] = "cost"
    prices: Named[Amount] = Field(default_factory=dict, validate_default=True)
    default_price: Amount | None = None
    bundles: Named[Bundle] = Field(default_factory=dict, validate_default=True)
    combination_cost: Amount = 0.0
    error_cost: ErrorCost | dict[str, float] | Callable[[float], float] | None = None
    budget: Amount | None = None
    input_budget: Amount | None = None
    beat_best: bool = False
    max_forecasts: Count | None = None
    must_use: Several[str] = ()
    never_use: Several[str] = ()
    min_weight: Annotated[Amount, Field(le=1)] = 0.0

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
        return self

    def require_names_in(self, names: tuple[str, ...]) -> None:
        super().require_names_in(names)
        named = {"prices": self.prices, "must_use": self.must_use, "never_use": self.never_use}
        named |= {f"bundles.{name}": bundle.forecasts for name, bundle in self.bundles.items()}
        for place, group in named.items():
            for name in group:
                require(name, names, place, "forecast")

    def problem(self, sample: Sample) -> Weighting:
        base, names = self.weighting(sample, self.measure), sample.names
        if absent := [name for name in self.must_use if not find(name, names)]:
            raise InputError(f"must_use: the column of {listed(absent)} is empty. Fill it, or drop the rule.")
        keys = [key(name) for name in names]
        prices = {key(name): price for name, price in self.prices.items()}
        member_of = {key(name): b for b, bundle in enumerate(self.bundles.values()) for name in bundle.forecasts}
        never = np.isin(keys, [key(name) for name in self.never_use])
        priced = np.isin(keys, [*prices, *member_of]) | never
        if self.default_price is None and not priced.all():
            raise InputError(
                f"prices: none for {listed(np.array(names)[~priced])}. Give each forecast a price (0 if it is "
                "free), or set default_price."
            )
        rates = self.error_cost if isinstance(self.error_cost, ErrorCost) else ErrorCost()
        purchase = Purchase(
            prices=np.array([prices.get(k, 0.0 if k in member_of else self.default_price or 0.0) for k in keys]),
            fixed_cost=self.combination_cost,
            bundle_names=tuple(self.bundles),
            bundle_prices=np.array([bundle.price for bundle in self.bundles.values()]),
            bundle_of=np.array([member_of.get(k, -1) for k in keys]),
            must_use=np.isin(keys, [key(name) for name in self.must_use]) | (base.lower > 0),
            never_use=never,
            max_forecasts=self.max_forecasts or len(names),
            min_weight=self.min_weight,
            budget=np.inf if self.budget is None else self.budget,
            input_budget=np.inf if self.input_budget is None else self.input_budget,
            max_loss=float(self.measure.of_each(sample).min()) if self.beat_best else np.inf,
            linear=rates.linear,
            quadratic=rates.quadratic,
            custom=self.error_cost if callable(self.error_cost) else None,
        )
        return replace(base, upper=np.minimum(base.upper, 1.0), purchase=purchase)

    def require_fit_for(self, sample: Sample) -> None:
        super().require_fit_for(sample)
        if self.error_cost is None:
            raise InputError(
                "error_cost is missing, so the cheapest forecast would always win. Say what errors cost, as in "
                "error_cost = { quadratic = 1000 }, or run `frontier` to see every trade-off."
            )

    def declare(self, block: Any, problem: Weighting) -> None:
        purchase = purchase_of(problem)
        if purchase.custom is not None:
            raise InputError("A Python function cannot be written as a Pyomo model. Solve it with solver='deap'.")
        super().declare(block, problem)
        _declare_usage(block, problem, purchase)
        _declare_error_cost(block, problem, purchase)
        mark_as_scaled(block)
        block.total_cost = pyo.Expression(expr=block.input_cost + block.error_cost)
        if purchase.budget < np.inf:
            block.budget = pyo.Constraint(expr=pyo.inequality(None, block.total_cost, purchase.budget))
        if purchase.input_budget < np.inf:
            block.input_budget = pyo.Constraint(expr=pyo.inequality(None, block.input_cost, purchase.input_budget))
        if purchase.max_loss < np.inf:
            bar = purchase.max_loss / problem.loss_scale
            if problem.loss.squared:
                block.beat_best = pyo.Constraint(
                    expr=block.scaled_mse <= (bar if problem.loss.rule == "mse" else bar**2)
                )
            else:
                block.beat_best = pyo.Constraint(expr=block.relative_loss <= bar)

    def declare_objective(self, model: Any, problem: Weighting) -> None:
        goal = purchase_of(problem).goal
        if goal == "loss":
            super().declare_objective(model, problem)
        else:
            declare_objective(model, model.total_cost if goal == "total" else model.input_cost, problem.objective_scale)

    def put(self, block: Any, problem: Weighting, weights: Floats, intercept: float) -> None:
        super().put(block, problem, weights, intercept)
        purchase = purchase_of(problem)
        terms.put(block.use, purchase.bought(weights))
        terms.put(block.subscribe, purchase.bundles_paid(purchase.bought(weights)))
        if hasattr(block, "scaled_loss"):
            terms.put(block.scaled_loss, [problem.loss_of(weights) / problem.loss_scale])


def purchase_of(problem: Weighting) -> Purchase:
    assert problem.purchase is not None
    return problem.purchase


def with_purchase(problem: Weighting, **changes: Any) -> Weighting:
    return replace(problem, purchase=replace(purchase_of(problem), **changes))


def _declare_usage(block: Any, problem: Weighting, purchase: Purchase) -> None:
    names = problem.sample.names
    block.bundles = pyo.Set(initialize=purchase.bundle_names)
    block.price = pyo.Param(
        block.forecasts, mutable=True, initialize=dict(zip(names, purchase.prices.tolist(), strict=True))
    )
    block.bundle_price = pyo.Param(
        block.bundles,
        mutable=True,
        initialize=dict(zip(purchase.bundle_names, purchase.bundle_prices.tolist(), strict=True)),
    )
    block.use = pyo.Var(block.forecasts, domain=pyo.Binary)
    block.subscribe = pyo.Var(block.bundles, domain=pyo.Binary)
    settled = purchase.must_use | purchase.never_use
    for column in np.flatnonzero(settled):
        block.use[names[column]].fix(int(not purchase.never_use[column]))
    for number, name in enumerate(purchase.bundle_names):
        members = purchase.bundle_of == number
        if settled[members].all():
            block.subscribe[name].fix(int(purchase.must_use[members].any()))
    block.weight_needs_use, block.use_needs_bundle = pyo.Constraint(block.forecasts), pyo.Constraint(block.forecasts)
    for f, bundle in zip(names, purchase.bundle_of.tolist(), strict=True):
        block.weight_needs_use[f] = block.weight[f] <= block.use[f]
        if bundle >= 0:
            block.use_needs_bundle[f] = block.use[f] <= block.subscribe[purchase.bundle_names[bundle]]
    if purchase.min_weight:
        block.min_weight = pyo.Constraint(block.forecasts)
        for f in names:
            block.min_weight[f] = block.weight[f] >= purchase.min_weight * block.use[f]
    if purchase.too_dear:
        block.not_all_of = pyo.ConstraintList()
        for chosen in purchase.too_dear:
            block.not_all_of.add(sum(block.use[names[column]] for column in chosen) <= len(chosen) - 1)
    if purchase.max_forecasts < len(names):
        block.max_forecasts = pyo.Constraint(expr=sum(block.use[f] for f in names) <= purchase.max_forecasts)
    block.input_cost = pyo.Expression(
        expr=purchase.fixed_cost
        + sum(block.price[f] * block.use[f] for f in names)
        + sum(block.bundle_price[b] * block.subscribe[b] for b in block.bundles)
    )


def _declare_error_cost(block: Any, problem: Weighting, purchase: Purchase) -> None:
    """g(L) in the easiest exact class. `scaled_loss` ≥ L/loss_scale exists only where g needs it."""
    linear, quadratic = purchase.linear * problem.loss_scale, purchase.quadratic * problem.loss_scale**2
    is_root = problem.loss.squared and problem.loss.rule != "mse"
    loss = block.scaled_mse if problem.loss.squared else block.relative_loss
    if linear if is_root else quadratic:
        block.scaled_loss = pyo.Var(domain=pyo.NonNegativeReals)
        block.define_loss = pyo.Constraint(expr=loss <= (block.scaled_loss**2 if is_root else block.scaled_loss))
    if is_root:
        cost = (linear * block.scaled_loss if linear else 0) + quadratic * loss
    else:
        cost = linear * loss + (quadratic * block.scaled_loss**2 if quadratic else 0)
    block.error_cost = pyo.Expression(expr=cost)
