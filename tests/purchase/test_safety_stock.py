"""`debias` as an intercept inside the model, against a textbook LP with a free column."""

from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog
from support import codes, least_loss, noisy_table, on_kernels, panel, plain_loss, refused

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.tables.losses import Loss

SHORTAGE = {"loss": "asymmetric", "over": 1, "under": 9}


def least_with_intercept(errors, loss="asymmetric", most=1):
    rows, count = errors.shape
    if loss == "rmse":
        return least_loss("rmse", errors - errors.mean(axis=0), np.ones(rows), [(0, most)] * count)
    shifted = np.column_stack([errors, np.ones(rows)])
    sides = np.block([[shifted, -np.eye(rows)], [-9 * shifted, -np.eye(rows)]])
    bounds = [(0, most), *[(0, 1)] * (count - 1), (None, None), *[(0, None)] * rows]
    total = [np.r_[np.ones(count), np.zeros(rows + 1)]]
    return linprog(
        np.r_[np.zeros(count + 1), np.full(rows, 1 / rows)], sides, np.zeros(2 * rows), total, [1], bounds
    ).fun


def errors_of(table):
    return table.forecasts - table.actual[:, None]


@given(st.lists(st.integers(-5, 5), min_size=1, max_size=9), st.sampled_from([0.2, 1, 9]))
def test_the_best_shift_is_the_best_of_all_kinks(errors, under):
    errors, loss = np.array(errors, dtype=float), Loss("asymmetric", 1, under)
    least = min(plain_loss("asymmetric", errors - kink, errors, 1, under) for kink in errors)
    assert loss(errors + loss.best_shift(errors, errors), errors) == approx(least)


@pytest.mark.parametrize("solver", ["auto", "scip"])
def test_min_loss_finds_weights_and_intercept_together(solver):
    table, spec = noisy_table(40, 3, 0), oc.MinLoss(**SHORTAGE, debias=True)
    result = oc.solve(spec, table, solver)
    assert (result.status, result.loss.value) == ("optimal", approx(least_with_intercept(errors_of(table))))
    model = spec.build(table)
    assert oc.solve(model).intercept == approx(result.intercept) == pyo.value(model.intercept)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-7, 1, 1e9])
@pytest.mark.parametrize("most", [1, 0.2])
def test_many_series_get_the_same_optimum_from_the_kernel(unit, most):
    frame = panel(8, 25)
    table = oc.Table.from_frame(frame.assign(**{name: frame[name] * unit for name in ("actual", "f1", "f2", "f3")}))
    with on_kernels():
        results = oc.solve_many(oc.MinLoss(**SHORTAGE, debias=True, bounds={"f1": (0, most)}), table)
    for name, result in results.items():
        assert (result.status, result.solver.name) == ("optimal", "activeset")
        assert result.loss.value / unit == approx(least_with_intercept(errors_of(table.series(name)) / unit, most=most))


@pytest.mark.parametrize("method", [oc.Mean, oc.Median])
def test_other_methods_get_the_best_intercept_for_their_forecast(method):
    table = noisy_table(41, 3, 1)
    errors = (np.mean if method is oc.Mean else np.median)(errors_of(table), axis=1)
    assert oc.solve(method(**SHORTAGE, debias=True), table).loss.value == approx(least_with_intercept(errors[:, None]))


@pytest.mark.slow
@pytest.mark.parametrize("loss", [SHORTAGE, {"loss": "rmse"}], ids=["asymmetric", "rmse"])
@pytest.mark.parametrize("way", ["auto", "scip", "built", "shared", "shared and built"])
def test_a_purchase_with_an_intercept_is_the_best_of_all(loss, way):
    table, prices = noisy_table(30, 3, 2), {"A": 30, "B": 4, "C": 0}
    table = oc.Table.from_arrays(table.actual, table.forecasts + np.array([0, -20, 9]), names=list(prices))
    least = min(
        sum(list(prices.values())[column] for column in chosen)
        + 25 * least_with_intercept(errors_of(table)[:, chosen], loss["loss"])
        for size in (1, 2, 3)
        for chosen in combinations(range(3), size)
    )
    spec = oc.Cost(
        **loss, prices=prices, error_cost={"linear": 25}, debias=True, purchase="shared" if "shared" in way else None
    )
    result = oc.solve(spec.build(table)) if "built" in way else oc.solve(spec, table, "scip" if way == "scip" else None)
    assert (result.status, result.cost.total) == ("optimal", approx(least, rel=1e-5))
    errors = result.predict(table).to_numpy() - table.actual
    assert 25 * plain_loss(loss["loss"], errors, table.actual, 1, 9) == approx(result.cost.error, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [SHORTAGE, {"loss": "rmse"}], ids=["asymmetric", "rmse"])
def test_beat_best_gives_the_single_sources_an_intercept_too_and_a_saving_is_stated(loss):
    table = noisy_table(30, 3, 2)
    table = oc.Table.from_arrays(table.actual, table.forecasts - 50, names=table.names)
    spec = oc.Cost(**loss, prices={"A": 30, "B": 20, "C": 1}, error_cost={"linear": 1}, debias=True, beat_best=True)
    bar = min(least_with_intercept(errors[:, None], loss["loss"]) for errors in errors_of(table).T)
    result, built = oc.solve(spec, table), oc.solve(spec.build(table))
    assert result.loss.value <= bar * (1 + 1e-6) and built.cost.total == approx(result.cost.total, rel=1e-5)
    assert result.details["savings"]["best_single"]["name"] == "C" and "against the best single source" in str(result)


@pytest.mark.slow
def test_a_vendor_that_only_adds_a_constant_is_not_bought():
    rng = np.random.default_rng(0)
    level = rng.uniform(400, 600, 120)
    frame = pd.DataFrame({"actual": level + rng.normal(0, 10, 120), "free": level, "vendor": level + 13})
    spec = oc.Cost(
        **SHORTAGE, error_cost={"linear": 12}, prices={"free": 0, "vendor": 10}, validate=True, current=["vendor"]
    )
    result = oc.solve(spec, frame)
    assert spec.debias and not spec.replace(validate=False).debias
    assert (result.bought, result.intercept) == (("free",), approx(12.8, abs=2))
    assert result.details["savings"]["current"]["amount"] == approx(10, abs=1) and "should save" in str(result)
    assert Code.PAYS_FOR_BIAS not in codes(result.warnings)
    for other in (spec.replace(debias=False), spec.replace(validate=False)):
        biased = oc.solve(other, frame)
        assert "vendor" in biased.bought and Code.PAYS_FOR_BIAS in codes(biased.warnings)


@pytest.mark.slow
def test_a_pooled_safety_stock_is_in_each_series_own_units():
    rng, sizes = np.random.default_rng(0), np.repeat([1, 1000.0], 200)
    frame = pd.DataFrame({"unique_id": np.arange(400) // 40, "ds": np.arange(400) % 40, "y": 100 * sizes})
    frame["A"] = frame["y"] + sizes * rng.normal(size=400)
    frame["B"] = frame["y"] + sizes * rng.normal(size=400)
    options = {**SHORTAGE, "debias": True, "pooling": "full"}
    purchase = oc.Cost(**options, purchase="shared", validate=True, default_price=0, error_cost={"linear": 1})
    ours, theirs = (oc.solve_many(spec, frame).to_frame()["intercept"] for spec in (purchase, oc.MinLoss(**options)))
    assert ours.to_numpy() == approx(theirs.to_numpy())
    assert (ours / sizes[::40]).to_numpy() == approx(1.28 / np.sqrt(2), rel=0.3)


def test_what_cannot_have_one():
    with refused(Code.CANNOT_COMBINE):
        oc.MinLoss(loss="pinball", debias=True)
    with refused(Code.CANNOT_COMBINE):
        oc.solve(oc.Online(**SHORTAGE, debias=True), noisy_table(20, 2, 0))
