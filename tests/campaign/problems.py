"""Draw a table and a specification, with the same problem stated for the brute force."""

from dataclasses import dataclass, field, replace

import numpy as np

import optcomb as oc
from campaign.reference import SQUARED, Truth, best_value

LINEAR = ("mae", "mape", "asymmetric", "last_error")


@dataclass
class Case:
    rng: np.random.Generator
    table: oc.Table
    truth: Truth
    spec: object = None
    model: object = None
    block: object = None
    money: float = 1.0
    """About what the errors of the best single forecast cost."""
    size: float = 1.0
    """That forecast's loss."""
    factor: float = 1.0
    """The reported objective over the truth's."""
    story: list = field(default_factory=list)

    def chance(self, probability):
        return self.rng.random() < probability

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def power(self, low, high):
        return float(10 ** self.rng.uniform(low, high))


def draw(seed, longest=20_000):
    rng = np.random.default_rng(seed)
    method = rng.choice(["cost", "min_loss", "nerls", "erls", "ols", "lad"], p=[0.64, 0.16, 0.08, 0.04, 0.03, 0.05])
    losses = {"nerls": ["mse"], "erls": ["mse"], "ols": ["mse"], "lad": ["mae"]}.get(method)
    loss = str(rng.choice(losses or [*SQUARED, "rmse", *LINEAR, "mae", "mae"]))
    loss = "smape" if losses is None and rng.random() < 0.03 else loss
    low, high = [(5, 60), (60, 500), (500, 3000), (3000, 20_001)][rng.choice(4, p=[0.76, 0.17, 0.055, 0.015])]
    rows, count = min(int(rng.integers(low, high)), longest), int(rng.integers(2, 6))
    rows, count = (min(rows, 12), min(count, 3)) if loss == "smape" else (rows, count)
    discount = rng.choice([1, 1, 1, 0.99, 0.9, 0.8, 0.5])
    actual, forecasts = _data(rng, rows + 1, count)
    table = oc.Table.from_arrays(np.append(actual[:-1], np.nan), forecasts, names=list("ABCDE"[:count]))
    importance = discount ** np.arange(rows)[::-1]
    kept = importance > 1e-40
    errors = (forecasts - actual[:, None])[:-1]
    truth = Truth(errors[kept], actual[:-1][kept], forecasts[-1], loss, importance[kept])
    truth.lower, truth.upper = np.full(count, -np.inf if method == "erls" else 0.0), np.full(count, np.inf)
    case = Case(rng, table, truth, story=[f"{method} {loss} {rows}x{count} discount {discount}"])
    options = {"discount": float(discount), "loss": loss}
    if loss == "asymmetric":
        truth.sides = (1.0, case.pick(0.05, 3.0, 20.0, 1e4))
        options |= {"over": truth.sides[0], "under": truth.sides[1]}
    singles = truth.losses(np.eye(count))[0]
    case.money = case.size = float(singles[singles > 0].min(initial=np.inf) if singles.any() else 1.0)
    if method in ("ols", "lad"):
        _as_regression(truth, forecasts[:-1][kept])
    elif case.chance(0.3):
        options["bounds"] = _bounds(case)
    if method == "cost":
        _price(case, options, singles.min())
        return case
    kinds = {"min_loss": oc.MinLoss, "nerls": oc.NERLS, "erls": oc.ERLS, "ols": oc.OLS, "lad": oc.LAD}
    case.spec = kinds[method](**options)
    if loss in SQUARED:  # The objective is the sum of squares.
        truth.loss, truth.linear = "mse", float(importance.sum())
        case.size = (
            max(float((truth.importance @ errors[kept] ** 2).min() / truth.linear), 0.0)
            or float((errors**2).mean())
            or 1.0
        )
        case.money = case.size * truth.linear
    return case


def _data(rng, rows, count):
    unit, level = 10 ** rng.uniform(-6, 9), 10 ** rng.choice([1, 1.5, 2, 2, 3, 5])
    actual = 1 + 0.1 * rng.normal(size=rows)
    errors = rng.normal(size=(rows, 2)) @ rng.normal(0.3, 1, (2, count)) + rng.normal(size=(rows, count)) * rng.uniform(
        0.3, 1.5, count
    )
    for column in range(1, count):
        kind = rng.choice(["plain", "wild", "copy", "near", "biased", "exact"], p=[0.75, 0.08, 0.04, 0.06, 0.06, 0.01])
        errors[:, column] = {
            "plain": errors[:, column],
            "wild": errors[:, column] * 10 ** rng.uniform(2, 5),
            "copy": errors[:, column - 1],
            "near": errors[:, column - 1] * (1 + 10 ** rng.uniform(-6, -3) * rng.normal(size=rows)),
            "biased": errors[:, column] + 5,
            "exact": 0.0,
        }[kind]
    return unit * actual, unit * (actual[:, None] + rng.permutation(errors, axis=1) / level)


def _as_regression(truth, forecasts):
    """About the means, and with the intercept in the units of the actual's spread."""
    count, spread = forecasts.shape[1] + 1, truth.actual.std()
    truth.errors = np.column_stack([forecasts - forecasts.mean(axis=0), np.full(len(forecasts), spread)])
    truth.means = (forecasts.mean(axis=0), truth.actual.mean(), spread)
    truth.actual, truth.future, truth.total = truth.actual - truth.actual.mean(), np.zeros(count), None
    truth.lower, truth.upper = np.full(count, -np.inf), np.full(count, np.inf)


def _bounds(case):
    bounds, truth = {}, case.truth
    for column, name in enumerate(case.table.names):
        if case.chance(0.5):
            bounds[name] = (case.pick(0.0, 0.0, 0.0, 0.1), case.pick(0.1, 0.3, 0.5, 0.6, 0.9))
            truth.lower[column], truth.upper[column] = bounds[name]
    return bounds


def _price(case, options, best_single):
    truth, rng, names = case.truth, case.rng, case.table.names
    case.money = money = case.power(-6, 9)
    prices = money * rng.uniform(0.02, 0.4, len(names))
    if case.chance(0.25):
        prices = prices[0] * (1 + case.pick(0, 1e-9, 1e-7, 1e-5) * rng.integers(-2, 3, len(names)))
    prices[rng.random(len(names)) < case.pick(0, 0, 0.3, 0.3, 1)] = 0.0
    shape = case.pick((1, 0), (1, 0), (0, 1), (0.5, 0.5))
    truth.linear, truth.quadratic = shape[0] * money / case.size, shape[1] * money / case.size**2
    truth.upper = np.minimum(truth.upper, 1.0)
    some = [str(name) for name in rng.permutation(names)]
    rules = {
        "combination_cost": money * case.pick(0.1, 10, 1e4),
        "must_use": some[: case.pick(1, 1, 2)],
        "never_use": some[2:3],
        "max_forecasts": case.pick(1, 2, 3),
        "min_weight": case.pick(0.05, 0.25, 0.5),
        "beat_best": True,
        "bundles": {"pack": {"price": money * case.pick(0, 0.1, 0.3), "forecasts": list(names[:2])}},
    }
    options |= {name: value for name, value in rules.items() if case.chance(0.18)}
    options |= {"prices": dict(zip(names, prices.tolist(), strict=True))}
    case.spec = spec = oc.Cost(**options, error_cost={"linear": truth.linear, "quadratic": truth.quadratic})
    truth.min_weight, truth.max_loss = spec.min_weight, best_single if spec.beat_best else np.inf
    truth.prices, truth.input_budget = prices, np.inf
    forced, banned = np.isin(names, spec.must_use) | (truth.lower > 0), np.isin(names, spec.never_use)

    def cost_of(bought):
        return (
            spec.combination_cost
            + prices[bought].sum()
            + sum(b.price for b in spec.bundles.values() if bought[:2].any())
        )

    def spent(bought, rounding=1e-14):
        broken = (forced & ~bought).any() or (banned & bought).any() or bought.sum() > (spec.max_forecasts or 9)
        return None if broken or cost_of(bought) > truth.input_budget * (1 + rounding) else cost_of(bought)

    truth.spent = spent
    if case.chance(0.3):
        truth.input_budget = float(cost_of(rng.random(len(names)) < 0.6) * case.pick(1, 1, 1 - 1e-10, 1 - 1e-7, 1.2))
        case.spec = case.spec.replace(input_budget=truth.input_budget)
    if case.chance(0.3) and (optimum := best_value(replace(truth))) < np.inf:
        edge = case.pick(0, 0, 1e-7, -1e-7, -1e-4, 0.5) if truth.loss != "smape" else case.pick(0, 1e-7, -1e-3, 0.5)
        truth.budget = float(optimum * (1 + 1e-15) + edge * (optimum - spec.combination_cost))
        case.spec = case.spec.replace(budget=truth.budget)
        case.story.append(f"budget {edge:+g}")
