"""Selections too wide for the ellipsoids: the compiled search against the plain one, which shares none of its bounds.

python -m campaign.wide COUNT [FIRST_SEED], from the folder tests.
"""

import sys
from collections import Counter
from unittest import mock

import numpy as np
from joblib import Parallel, delayed
from support import as_many, on_kernels

import optcomb as oc
from optcomb.algorithms.selection import search as selection

ODDITIES = ("none", "none", "few rows", "duplicate", "near duplicate", "mean of others", "wild", "nearly exact")


def single_losses(spec, table):
    estimator = spec._estimator()
    return estimator.loss.of_each(estimator.only_sample(table))


def draw(seed, widths=(9, 19)):
    rng = np.random.default_rng(seed)
    loss, oddity = rng.choice(["rmse", "rmse", "mse", "theil", "mae", "asymmetric"]), rng.choice(ODDITIES)
    count = int(rng.integers(*widths)) if loss in ("rmse", "mse", "theil") else widths[0]
    rows = int(rng.integers(2, count)) if oddity == "few rows" else int(rng.integers(count, 8 * count))
    errors = rng.normal(size=(rows, 2)) @ rng.normal(0.5, 0.7, (2, count))
    errors += rng.normal(size=(rows, count)) * rng.uniform(0.3, 1.5, count)
    errors[:, 0] = {
        "duplicate": errors[:, 1],
        "near duplicate": errors[:, 1] * (1 + 10.0 ** rng.integers(-9, -3) * rng.normal(size=rows)),
        "mean of others": errors[:, 1:4].mean(axis=1),
        "wild": errors[:, 0] * 10.0 ** rng.integers(2, 8),
        "nearly exact": 10.0 ** rng.integers(-7, -1) * errors[:, 0] - errors[:, 1] - errors[:, 2],
    }.get(oddity, errors[:, 0])
    unit, money, actual = 10.0 ** rng.integers(-6, 9), 10.0 ** rng.integers(-3, 7), 20 + rng.normal(size=rows)
    names = [f"f{column}" for column in range(count)]
    table = oc.Table.from_arrays(unit * actual, unit * (actual[:, None] + errors), names=names)
    prices = money * (rng.uniform(1, 9, count) if rng.random() < 0.7 else rng.integers(0, 3, count))
    rules = {
        "input_budget": money * rng.uniform(1, 25),
        "budget": money * rng.uniform(5, 200),
        "max_forecasts": int(rng.integers(1, 6)),
        "min_weight": rng.uniform(0.02, 0.4),
        "beat_best": True,
        "must_use": [names[rng.integers(4)]],
        "never_use": [names[-1]],
        "bounds": {name: (0.05 * (name == "f4"), rng.uniform(0.1, 0.8)) for name in names[:5]},
        "bundles": {"x": {"price": 6 * money, "forecasts": names[1:4]}, "y": {"price": money, "forecasts": names[4:6]}},
        "combination_cost": money * 10.0 ** rng.integers(0, 3),
        "discount": rng.uniform(0.7, 1),
    }
    options = {name: rule for name, rule in rules.items() if rng.random() < 0.2}
    options |= {"loss": str(loss)} | ({"over": 3.0, "under": rng.choice([0.5, 1e-3])} if loss == "asymmetric" else {})
    size = np.median(single_losses(oc.Mean(loss=str(loss)), table))
    worth = money * 10 ** rng.uniform(1, 3.5)
    rates = [
        {"linear": worth / size},
        {"quadratic": worth / size**2},
        {"linear": worth / size, "quadratic": worth / size**2},
    ]
    return oc.Cost(prices=dict(zip(names, prices, strict=True)), error_cost=rates[seed % 3], **options), table, oddity


def plainly():
    return mock.patch.multiple(selection, MANY_FORECASTS=10**6, _PLAIN_NODES=np.inf, _PLAIN_LINEAR_NODES=np.inf)


def faults(seed, widths=(9, 19)):
    spec, table, oddity = draw(seed, widths)
    traces = seed % 4 == 0
    with plainly():
        reference, points = oc.solve(spec, table, "activeset"), oc.frontier(spec, table) if traces else []
    with on_kernels():
        by_route = {"search": oc.solve(spec, table, "activeset"), "stack": oc.solve_many(spec, as_many(table))["only"]}
        traced = oc.frontier(spec, table) if traces else []
    for route, result in by_route.items():
        if result.status != reference.status:
            yield seed, oddity, route, f"{result.status}, not {reference.status}"
        elif result.solved and not np.isclose(
            result.cost.total, reference.cost.total, rtol=1e-8, atol=1e-9 * max(spec.prices.values())
        ):
            yield seed, oddity, route, f"{result.cost.total!r}, not {reference.cost.total!r}"
        elif result.solved and result.bound > reference.cost.total * (1 + 1e-11) + 1e-9 * max(spec.prices.values()):
            yield seed, oddity, route, f"bound {result.bound!r} over {reference.cost.total!r}"
    solved = [point for point in points if point.solved]
    for point in solved:
        most = point.loss.value * (1 + 1e-7) + 1e-12 * single_losses(spec, table).min()
        if not any(ours.cost.input <= point.cost.input * (1 + 1e-12) and ours.loss.value <= most for ours in traced):
            yield seed, oddity, "frontier", f"lacks {point.bought}"
    if traces and points[0].status == "optimal" != traced[0].status:
        yield seed, oddity, "frontier", traced[0].status


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int([*sys.argv, 0][2])
    runs = Parallel(-1)(delayed(lambda seed: list(faults(seed)))(seed) for seed in range(first, first + count))
    every = [fault for run in runs for fault in run]
    print(*every, f"{count} problems, faults: {dict(Counter(fault[2] for fault in every))}", sep="\n")
    sys.exit(bool(every))
