"""Edits and host models. Each changes the Pyomo model and, separately, the brute force's statement of it."""

import numpy as np
import pyomo.environ as pyo

import optcomb as oc


def _column(case):
    column = int(case.rng.integers(len(case.table.names)))
    return column, case.table.names[column]


def cap(case):
    (column, name), limit, unit = _column(case), case.pick(0.0, 0.2, 0.5), case.power(-6, 9)
    case.model.cap = pyo.Constraint(expr=unit * case.block.weight[name] <= unit * limit)
    case.truth.upper[column] = min(case.truth.upper[column], limit)


def any_row(case):
    row, unit = case.rng.normal(size=len(case.table.names)).round(1), case.power(-6, 9)
    limit = float(case.rng.uniform(row.min() - 0.1, row.max()))
    terms = sum(unit * float(a) * weight for a, weight in zip(row, case.block.weight.values(), strict=True))
    case.model.any_row = pyo.Constraint(expr=pyo.inequality(None, terms, unit * limit))
    case.truth.rows.append((row, limit))


def fix_weight(case):
    (column, name), value, truth = _column(case), case.pick(0.0, 0.1, 0.3, 0.7), case.truth
    case.block.weight[name].fix(value, skip_validation=True)
    truth.lower[column], truth.upper[column] = max(truth.lower[column], value), min(truth.upper[column], value)


def relax_sum(case):
    low, high = case.pick((0.9, 1.1), (0.0, 1.0), (1.05, 1.05), (0.999, 0.999))
    case.block.sum_to_one.deactivate()
    case.model.near_one = pyo.Constraint(expr=pyo.inequality(low, sum(case.block.weight.values()), high))
    case.truth.total = (low, high)


def limit_loss(case):
    limit, block = case.size * case.pick(0.3, 0.7, 0.9, 2.0), case.block
    if case.spec.method != "cost" and hasattr(block, "sse"):
        case.model.good = pyo.Constraint(expr=block.sse <= limit * case.truth.linear)
    else:
        case.model.good = pyo.Constraint(expr=block.loss <= limit)
    case.truth.max_loss = min(case.truth.max_loss, limit)


def empty_row(case):
    case.model.nothing = pyo.Param(initialize=0.0, mutable=True)
    case.model.empty = pyo.Constraint(expr=case.model.nothing * case.block.weight["A"] <= case.pick(0, 1))


def _also_forbid(truth, forbidden):
    spent = truth.spent
    truth.spent = lambda bought, *rounding: None if forbidden(bought) else spent(bought, *rounding)


def not_both(case):
    case.model.not_both = pyo.Constraint(expr=case.block.use["A"] + case.block.use["B"] <= 1)
    _also_forbid(case.truth, lambda bought: bought[0] and bought[1])


def fix_use(case):
    (column, name), value = _column(case), case.pick(0, 1)
    if not case.block.use[name].fixed:
        case.block.use[name].fix(value)
        _also_forbid(case.truth, lambda bought: bought[column] != value)


def new_price(case):
    column, name = _column(case)
    case.truth.prices[column] *= case.pick(0.0, 0.5, 3.0)
    case.block.price[name].set_value(float(case.truth.prices[column]))


def _quantities(case):
    """The forecast, its usual size, and a price that makes the forecasts' spread matter about as much as errors do."""
    future = case.truth.future
    usual = float(np.median(abs(future)))
    spread = float(np.median(abs(future - np.median(future)))) or 0.01 * usual
    return next(iter(case.block.combined_forecast.values())), usual, case.money / spread * case.power(-2, 0)


def sell(case):
    most = case.power(-3, 9)
    gain = case.money * case.power(-3, 3) / most
    case.model.sell = pyo.Var(bounds=(0, most))
    return -gain * case.model.sell, lambda forecast, loss: (-gain * most + 0 * loss, 0 * loss, 0.0)


def shortage(case):
    """A capacity, with a penalty far above any price on what it leaves uncovered."""
    (forecast, usual, price), model = _quantities(case), case.model
    capacity = float(case.pick(2 * usual, usual, 0.5 * usual))
    penalty = price * case.power(1, 9 if capacity > 1.5 * usual else 4)
    model.make, model.short = pyo.Var(bounds=(0, capacity)), pyo.Var(bounds=(0, case.pick(None, None, 1e9 * usual)))
    model.cover = pyo.Constraint(expr=model.make + model.short >= forecast)

    def host(forecast, loss):
        value = price * forecast.clip(0, capacity) + penalty * (forecast - capacity).clip(min=0)
        return value, np.where(forecast > capacity, penalty, price * (forecast > 0)), 0.0

    return price * model.make + penalty * model.short, host


def safety_stock(case):
    (forecast, usual, price), model = _quantities(case), case.model
    if case.truth.loss != case.spec.loss:
        return sell(case)
    factor = 0.02 * usual / case.size
    model.order = pyo.Var(domain=pyo.NonNegativeReals)
    model.cover = pyo.Constraint(expr=model.order >= forecast + factor * case.block.loss)

    def host(forecast, loss):
        needed = forecast + factor * loss
        return price * needed.clip(min=0), price * (needed > 0), price * factor * (needed > 0)

    return price * model.order, host


def tracking(case):
    (forecast, usual, price), model = _quantities(case), case.model
    most, rate = float(np.median(case.truth.future)) * case.pick(0.98, 1.0, 1.5), price / (0.01 * usual)
    model.order = pyo.Var(bounds=(None, most))
    if case.chance(0.3):
        return price * abs(model.order - forecast), lambda f, loss: (
            price * (f - most).clip(min=0),
            price * (f > most),
            0.0,
        )
    return rate * (model.order - forecast) ** 2, lambda f, loss: (
        rate * (f - most).clip(min=0) ** 2,
        2 * rate * (f - most).clip(min=0),
        0.0,
    )


def batches(case):
    (forecast, usual, _), model = _quantities(case), case.model
    size, price = usual / case.pick(2.0, 2.001, 2.5), case.money * case.pick(0.1, 1.0)
    model.batches = pyo.Var(domain=pyo.NonNegativeIntegers, bounds=(1, 4))
    model.cover = pyo.Constraint(expr=size * model.batches >= forecast)
    case.truth.batches = tuple((price * count, size * count) for count in range(1, 5))
    return price * model.batches, None


def _block_objective(case, block):
    if case.spec.method == "cost":
        return block.total_cost
    return block.sse if hasattr(block, "sse") else block.loss


def edit(case):
    """Give the case a model with one to three changes."""
    regression, smape = case.truth.total is None, case.truth.loss == "smape"
    if case.chance(0.5):
        case.model = case.block = case.spec.build(case.table)
        case.model.note = pyo.Param(initialize=1)
    else:
        case.model = pyo.ConcreteModel()
        case.model.mix = case.block = case.spec.block(case.table)
        host = sell if regression else case.pick(sell, shortage, shortage, safety_stock, tracking, batches, None)
        case.story.append(host.__name__ if host else "two blocks")
        if host is None:
            case.model.twin = case.spec.block(case.table)
            case.model.goal = pyo.Objective(
                expr=(_block_objective(case, case.block) + _block_objective(case, case.model.twin)) / 2
            )
            return
        extra, case.truth.host = host(case)
        case.factor = case.pick(1, 1, -1)
        sense = pyo.minimize if case.factor > 0 else pyo.maximize
        case.model.goal = pyo.Objective(expr=case.factor * (_block_objective(case, case.block) + extra), sense=sense)
    changes = [empty_row] if regression else [cap, any_row, fix_weight, limit_loss, empty_row]
    if not (regression or smape):
        changes.append(relax_sum)
    if isinstance(case.spec, oc.Cost):
        changes += [not_both, fix_use, new_price]
    for number in case.rng.permutation(len(changes))[: case.pick(0, 1, 1, 2)]:
        changes[number](case)
        case.story.append(changes[number].__name__)
