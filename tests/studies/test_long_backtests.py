"""A long backtest takes short cuts. At each origin it must still have the weights of a fit on the rows before it."""

import numpy as np
import pytest
from pytest import approx

import optcomb as oc


def drifting(rows, count, seed=0):
    rng = np.random.default_rng(seed)
    skills = np.linspace(0.6, 1.4, count) + 0.4 * np.sin(np.arange(rows)[:, None] / 90 + np.arange(count))
    y = 100 + 5 * rng.normal(size=rows)
    return y, rng.normal(size=(rows, 1)) + skills * rng.standard_t(5, (rows, count))


def assert_refitted(spec, y, errors, every, window=None):
    table = oc.Table.from_arrays(y, y[:, None] + errors)
    weights = np.array(list(oc.compare(spec, table, window=window).entries[1]["weights"].values())).T
    assert np.ptp(weights[:, 0]) > 1e-3
    for back in range(1, len(weights) + 1, every):
        rows = slice(max(len(y) - back - (window or len(y)), 0), -back)
        assert weights[-back] == approx(oc.solve(spec, table.take(rows)).weights.to_numpy(), abs=1e-7)


@pytest.mark.parametrize(("rows", "count", "every"), [(200, 3, 1), (2500, 4, 37), (700, 25, 23)])
@pytest.mark.parametrize("discount", [None, 0.97, 0.5])
def test_auto(rows, count, every, discount):
    assert_refitted(oc.Auto(discount=discount), *drifting(rows, count), every)


@pytest.mark.parametrize("change", ["early errors are huge", "a wild forecast", "duplicates", "tiny units"])
def test_auto_keeps_its_digits(change):
    y, errors = drifting(2000, 4, 1)
    errors[300:420] *= 1e5 if change == "early errors are huge" else 1
    errors[:, 3] = {"a wild forecast": 1e4 * errors[:, 3], "duplicates": errors[:, 2]}.get(change, errors[:, 3])
    unit = 1e-40 if change == "tiny units" else 1
    assert_refitted(oc.Auto(), y * unit, errors * unit, 41)


@pytest.mark.parametrize(
    ("spec", "window"),
    [
        (oc.Auto(), 40),
        (oc.LAD(), 41),
        (oc.MinLoss(loss="mae", discount=0.9), 30),
        (oc.LAD(), None),
        (oc.Cost(default_price=1, error_cost={"linear": 25}), None),
        (oc.Cost(default_price=1, error_cost={"quadratic": 9}, loss="mse", discount=0.95), None),
    ],
)
def test_windows_and_other_methods(spec, window):
    assert_refitted(spec, *drifting(330, 4), 17, window)
