"""The purchases of a stack of equally shaped samples at once, with a check in bulk."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from optcomb.algorithms.convex.linear_batch import stacked_rates
from optcomb.algorithms.convex.squared_batch import first_duplicates, proved_fields
from optcomb.algorithms.selection import forms
from optcomb.algorithms.selection.each import SearchEach
from optcomb.algorithms.selection.ties import settle_purchase
from optcomb.checking.tolerances import CLOSED, HOLDS, ROUNDING
from optcomb.core.arrays import Floats, Mask
from optcomb.kernels import least_squares as squares
from optcomb.problems.limits import binding_at
from optcomb.problems.weights import LOSS_ROUNDING, WeightProblem, purchase_of, with_purchase
from optcomb.results.fits import NOT_UNIQUE, Weights
from optcomb.results.records import Costs, LossValue
from optcomb.solvers.verify.proof import BY_CONDITIONS, BY_SEARCH
from optcomb.tables.sample import Sample


class _PurchaseStack:
    def __init__(self, rules: WeightProblem, stack: Sample) -> None:
        self.rules, self.stack, self.purchase, loss = rules, stack, purchase_of(rules), rules.loss
        singles = loss.of_each(stack)
        self.max_loss = singles.min(axis=1) if self.purchase.max_loss < np.inf else np.full(len(singles), np.inf)
        unit = squares.typical_size(np.sqrt(stack.squared_errors / stack.mass[..., None]))
        if loss.squared:
            self.scale = loss.from_mean_square(unit**2, stack.actual, stack.importance)
            self.factor = stack.factor / (unit * np.sqrt(stack.mass))[:, None, None]
            held = forms.squared_forms(self.factor, np.zeros(len(stack.names)))
        else:
            self.scale = squares.typical_size(singles)
            rates = stacked_rates(loss, stack) * (unit / self.scale)[:, None, None]
            held = forms.linear_forms(stack.errors / unit[:, None, None], rates)
        self.search = SearchEach(rules, *held)
        limits = np.minimum((self.max_loss + ROUNDING * self.scale) / (1 - LOSS_ROUNDING), 1.001 * singles.max(axis=1))
        self.targets = np.zeros((len(singles), 6))
        self.targets[:, 0] = min(self.purchase.input_budget * (1 + ROUNDING), forms.dearest(self.search.market))
        self.targets[:, 1] = (limits / self.scale) ** (1 / forms.power_of(loss)) + 1e-12
        self.targets[:, 2] = self.purchase.budget * (1 + 3 * LOSS_ROUNDING)
        self.targets[:, 3:] = np.column_stack(forms.rates_by_size(self.purchase, loss, self.scale))

    def error_cost(self, losses: Floats) -> Floats:
        return (self.purchase.linear + self.purchase.quadratic * losses) * losses

    def judge(self, some: slice, weights: Floats) -> dict[str, Any]:
        """From the data alone."""
        purchase, stack, market = self.purchase, self.stack, self.search.market
        importance = None if stack.importance is None else stack.importance[some]
        losses = self.rules.loss(np.einsum("ntm,nm->nt", stack.errors[some], weights), stack.actual[some], importance)
        bought = (weights > 0) | purchase.must_use
        spent = purchase.input_costs(bought)
        total = spent + self.error_cost(losses)
        outside = np.maximum(market.least * bought - weights, weights - market.most).max(axis=1)
        breach = np.maximum(np.abs(weights.sum(axis=1) - 1), outside)
        allowed = (breach <= HOLDS / 100) & (bought.sum(axis=1) <= purchase.max_forecasts)
        allowed &= (spent <= purchase.input_budget * (1 + ROUNDING)) & (total <= purchase.budget * (1 + ROUNDING))
        allowed &= (losses <= self.max_loss[some] * (1 + LOSS_ROUNDING)) & ~(bought & purchase.never_use).any(axis=1)
        near = 10 * CLOSED * (total - purchase.fixed_cost) + ROUNDING * total
        bound = total - near - self.error_cost(ROUNDING * self.scale[some]) - 1e-300
        figures = {"bought": bought, "input_cost": spent, "error_cost": self.error_cost(losses), "fitted_loss": losses}
        return figures | {"bound": np.where(allowed, bound, np.nan), "breach": breach}

    def may_tie(self, weights: Floats, twins: Any) -> Mask:
        """Whether other weights on what is paid for, or on an identical forecast, could do as well."""
        purchase, count = self.purchase, weights.shape[1]
        doubled = twins != np.arange(count)
        doubtful = (doubled & ((weights > 0) | (np.take_along_axis(weights, twins, axis=1) > 0))).any(axis=1)
        given = ((purchase.prices == 0) | purchase.must_use) & ~purchase.never_use
        if self.rules.loss.squared and given.any():
            usable = (weights > 0) | (given & squares.tied_columns(self.factor, weights, 0.0, np.inf))
            products = np.swapaxes(self.factor, 1, 2) @ self.factor + 1
            sizes = usable / np.sqrt(np.einsum("nii->ni", products))
            products = products * sizes[:, None] * sizes[..., None] + np.eye(count) * ~usable[:, None]
            doubtful |= np.linalg.eigvalsh(products)[:, 0] < 1e-10
        return np.asarray(doubtful)


def cheapest_weights(problem_of: Callable[[Sample], WeightProblem], stack: Sample) -> Weights:
    """A row of NaN marks those that are infeasible, or that the check of their search did not prove."""
    data, shape = _PurchaseStack(problem_of(stack.member(0)), stack), (len(stack.actual), len(stack.names))
    weights, proved = np.zeros(shape), np.zeros(shape[0], dtype=bool)
    for some, ends in data.search.runs(data.targets, weights):
        weights[some] *= weights[some] * np.maximum(data.search.sizes[some], 1.0) > 1e-13
        targets, bound = data.targets[some].copy(), data.judge(some, weights[some])["bound"]
        targets[:, 2] = np.nan_to_num(bound)
        proved[some] = data.search.rules_out(some, ends, targets) & ~np.isnan(bound)
    bound, twins = data.judge(slice(None), weights)["bound"], first_duplicates(stack.forecasts)
    several = np.zeros(shape, dtype=bool)
    for index in np.flatnonzero(proved & data.may_tie(weights, twins)).tolist():
        own = with_purchase(replace(data.rules, sample=stack.member(index)), max_loss=float(data.max_loss[index]))
        weights[index], unique = settle_purchase(own, weights[index], look_around=False)
        several[index] = unique is False
    figures = data.judge(slice(None), weights)
    proved &= ~np.isnan(figures["bound"])
    figures |= {"bound": bound.clip(min=0.0), "max_loss": data.max_loss, "twins": twins.astype(np.int16)}
    figures["only"] = np.zeros(shape[0], dtype=bool)
    if data.rules.loss.squared:
        limits = data.rules.bounds_for(figures["bought"])
        figures["optimality"] = squares.optimality_residual(data.factor, weights, *limits)
    weights[~proved] = np.nan
    return Weights(weights, concerns={NOT_UNIQUE: several}, figures=figures)


def purchase_fields(rules: WeightProblem, figures: Mapping[str, Any], weights: Floats) -> dict[str, Any]:
    purchase, costs = purchase_of(rules), Costs.of(float(figures["input_cost"]), float(figures["error_cost"]))
    proof = BY_CONDITIONS if (purchase.must_use | purchase.never_use).all() else BY_SEARCH
    loss, limited = float(figures["fitted_loss"]), with_purchase(rules, max_loss=float(figures["max_loss"]))
    return proved_fields(costs.total, figures["bound"], figures["breach"], figures.get("optimality"), proof) | {
        "loss": LossValue(name=rules.loss.name, value=loss),
        "cost": costs,
        "bought": tuple(name for name, flag in zip(rules.sample.names, figures["bought"], strict=True) if flag),
        "binding": binding_at(limited, weights, loss),
    }
