"""At each origin of a long backtest, cost must have the cheapest purchase for the rows before it."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from campaign.portfolios import frame_of
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog
from test_long_backtests import assert_refitted, drifting, path_of, refits  # noqa: F401

import optcomb as oc
from optcomb.algorithms.convex.simplex import Simplex
from optcomb.algorithms.expanding import purchases as growing
from optcomb.algorithms.expanding import selection as growing_purchase

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::RuntimeWarning"), pytest.mark.usefixtures("refits")]


@pytest.fixture(params=["one tree", "a search for each"])
def either_way(request, monkeypatch):
    monkeypatch.setattr(growing, "_ROWS_BY_SQUARE", 0 if request.param == "one tree" else np.inf)


def rates_of(loss, y, discount):
    """What a unit of error adds to the loss in each row, over and under."""
    shares = discount ** np.arange(len(y))[::-1]
    shares = shares / shares.sum()
    scale = {"mape": np.abs(y) / 100, "wape": shares @ np.abs(y) / 100, "mase": np.abs(np.diff(y)).mean()}
    shares = shares / scale.get(loss, 1.0)
    return (3 * shares, shares) if loss == "asymmetric" else (shares, shares)


def least_loss(errors, over, under, limits):
    rows, count = errors.shape
    sizes = np.abs(errors).mean(), over.mean()
    equal = np.block([[errors / sizes[0], -np.eye(rows), np.eye(rows)], [np.ones(count), np.zeros(2 * rows)]])
    costs, limits = np.r_[np.zeros(count), over, under] / sizes[1], limits + [(0, None)] * (2 * rows)
    found = linprog(costs, A_eq=equal, b_eq=np.r_[np.zeros(rows), 1], bounds=limits)
    return found.fun * sizes[0] * sizes[1] if found.status == 0 else np.inf


def total_of(spec, chosen, loss, best_single):
    """Infinite if that breaks a rule."""
    spent = spec.combination_cost + sum(spec.prices[name] for name in chosen)
    spent += sum(bundle.price for bundle in spec.bundles.values() if set(bundle.forecasts) & set(chosen))
    total = spent + spec.error_cost.linear * loss + spec.error_cost.quadratic * loss**2 if loss < np.inf else np.inf
    allowed = set(spec.must_use) <= set(chosen) and not set(spec.never_use) & set(chosen)
    allowed &= len(chosen) <= (spec.max_forecasts or 99) and spent <= (spec.input_budget or np.inf)
    return total if allowed and not (spec.beat_best and loss > best_single * (1 + 1e-9)) else np.inf


def assert_cheapest(spec, y, errors, weights):
    names, (over, under) = list(spec.prices), rates_of(spec.loss, y, spec.discount or 1.0)
    single = np.maximum(over * errors.T, -under * errors.T).sum(axis=1).min()
    limits = np.array([(spec.bounds or {}).get(name, (0, 1)) for name in names]).clip(min=[spec.min_weight, 0])
    totals = []
    for chosen in (list(some) for size in range(len(names)) for some in combinations(range(len(names)), size + 1)):
        if total_of(spec, bought := [names[i] for i in chosen], 0.0, single) < np.inf:
            totals.append(
                total_of(spec, bought, least_loss(errors[:, chosen], over, under, list(limits[chosen])), single)
            )
    used = (weights > 0) | np.isin(names, spec.must_use)
    assert weights.sum() == approx(1) and (weights >= used * limits[:, 0]).all() and (weights <= limits[:, 1]).all()
    loss = np.maximum(over * (errors @ weights), -under * (errors @ weights)).sum()
    assert total_of(spec, np.array(names)[used], loss, single) == approx(min(totals), rel=1e-7)


RULES = {
    "max_forecasts": 2,
    "min_weight": 0.2,
    "must_use": ["f2"],
    "never_use": ["f3"],
    "beat_best": True,
    "input_budget": 4.5,
    "bundles": {"both": {"price": 0.5, "forecasts": ["f1", "f4"]}},
    "bounds": {"f4": (0, 0.3)},
    "combination_cost": 0.25,
}


def drawn(seed, count, rules, loss, discount, data, unit):
    rng, (y, errors) = np.random.default_rng(seed), drifting(320, count, seed)
    y = y * np.linspace(1, 2, len(y))
    if data == "whole numbers":
        y, errors = y.round(), errors.round()
    errors[:, 3] = {"twins": errors[:, 0], "a mean": errors[:, :2].mean(axis=1)}.get(data, errors[:, 3])
    errors[:, 2] *= 1e4 if data == "a wild forecast" else 1
    y, errors = y * unit, errors * unit
    typical = rates_of(loss, y, 1.0)[0] @ np.abs(errors[:, 0])
    prices = {f"f{i + 1}": price for i, price in enumerate(rng.choice([0, 0.01, 0.3, 1, 1, 1.5], count))}
    rates = {"linear": 30 / typical} if seed % 2 else {"quadratic": 20 / typical**2}
    options = {name: RULES[name] for name in rules} | ({"over": 3} if loss == "asymmetric" else {})
    return oc.Cost(prices=prices, error_cost=rates, loss=loss, discount=discount, **options), y, errors


CASES = st.tuples(
    st.integers(0, 999),
    st.integers(4, 5),
    st.sets(st.sampled_from(sorted(RULES)), max_size=3).filter(
        lambda rules: "beat_best" not in rules or len(rules) < 2
    ),
    st.sampled_from(["mae", "mape", "wape", "mase", "asymmetric"]),
    st.sampled_from([None, None, 0.99, 0.9]),
    st.sampled_from(["plain", "whole numbers", "twins", "a mean", "a wild forecast"]),
    st.sampled_from([1.0, 1e-9, 1e9]),
)


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(CASES)
def test_against_every_purchase_by_an_independent_lp(either_way, case):
    spec, y, errors = drawn(*case)
    weights = path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))[0]
    for back in (1 + case[0] % 100, 101 + case[0] % 100):
        assert_cheapest(spec, y[:-back], errors[:-back], weights[-back])


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "mae", "beat_best": True, "error_cost": {"linear": 3}},
        {"loss": "mase", "min_weight": 0.3, "current": "f1"},
        {"loss": "wape", "discount": 0.98, "max_forecasts": 2, "budget": 70},
        {"loss": "theil", "error_cost": {"linear": 2000}, "discount": 0.99},
        {"loss": "rmse", "current": "f1", "error_cost": {"linear": 12}},
    ],
    ids=lambda options: options["loss"],
)
def test_no_origin_is_fitted_by_itself(options, either_way, request):
    y, errors = drifting(330, 4)
    spec = oc.Cost(**{"default_price": 1, "error_cost": {"linear": 25}} | options)
    weights = path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))[0]
    assert not request.getfixturevalue("refits") and len(np.unique(weights > 0, axis=0)) > 1
    assert_refitted(spec, y, errors, 29)


@pytest.mark.parametrize("prices", [(1, 1), (0, 0), (0.5, 1)])
def test_twins_are_settled_as_in_a_single_fit(prices, either_way):
    y, errors = drifting(330, 4)
    errors[:250, 1] = errors[:250, 0]
    spec = oc.Cost(prices=dict(zip(("f1", "f2"), prices, strict=True)), default_price=1, error_cost={"linear": 25})
    assert_refitted(spec.replace(loss="mae"), y, errors, 23)


def test_quantiles_and_seasonal_mase_on_dates_with_gaps(either_way):
    (y, errors), dates = drifting(330, 3), pd.period_range("1980-01", periods=400, freq="M").astype(str)
    dates = dates[np.sort(np.random.default_rng(0).permutation(400)[:330])]
    levels = {"q0.1": -1.5, "q0.5": 0.0, "q0.9": 1.5}
    parts = (pd.DataFrame({q: y + own + shift for q, shift in levels.items()}) for own in errors.T)
    frame = pd.concat(part.assign(date=dates, model=name, y=y) for name, part in zip("abc", parts, strict=True))
    for loss, rate in (("pinball", 60), ("mase", 120)):
        spec, table = oc.Cost(default_price=1, error_cost={"linear": rate}, loss=loss), oc.Table.from_frame(frame)
        weights = path_of(spec, table)[0]
        assert len(np.unique(weights > 0, axis=0)) > 1
        for back in range(1, len(weights), 31):
            assert weights[-back] == approx(oc.solve(spec, table.take(slice(-back))).weights.to_numpy(), abs=1e-7)


def test_a_long_table_takes_the_tree_and_fits_few_nodes(monkeypatch):
    fitted, fit = [], growing_purchase._Block.fit
    monkeypatch.setattr(growing_purchase._Block, "fit", lambda *both: fitted.append(len(both[1].origins)) or fit(*both))
    assert_refitted(oc.Cost(default_price=1, error_cost={"linear": 25}, loss="mae"), *drifting(4500, 5), 997)
    assert 3000 <= sum(fitted) <= 4 * 3000  # Of 31 purchases at each of 3,000 origins.


@pytest.mark.parametrize("seed", range(3))
def test_later_rows_never_change_an_origins_purchase_even_between_ties(seed, either_way):
    y, errors = ((part / 2).round() for part in drifting(330, 4, seed))
    spec = oc.Cost(default_price=1, error_cost={"linear": 50}, loss="mae", max_forecasts=3)
    before = path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))[0]
    errors[-90:] *= [9, -4, 0.1, 1]
    after = path_of(spec, oc.Table.from_arrays(y, y[:, None] + errors))[0]
    assert after[:-89] == approx(before[:-89], abs=1e-10)
    assert after[-1] != approx(before[-1], abs=1e-3)


def test_a_faulty_kernel_costs_only_time(monkeypatch):
    class Faulty(Simplex):
        def solve(self, *arguments):
            weights, duals = super().solve(*arguments)
            return np.roll(weights, 1), 3 * duals

    monkeypatch.setattr(growing_purchase, "Simplex", Faulty)
    assert_refitted(oc.Cost(default_price=1, error_cost={"linear": 25}, loss="mae"), *drifting(330, 3), 29)


def test_the_first_origin_over_the_budget_is_named(either_way):
    y, errors = drifting(330, 3)
    errors[200:] *= 50
    spec, table = oc.Cost(default_price=1, error_cost={"linear": 25}, loss="mae", budget=90), (y, y[:, None] + errors)
    statuses = [
        oc.solve(spec, oc.Table.from_arrays(*(part[:rows] for part in table))).status for rows in range(200, 215)
    ]
    reason = oc.compare(spec, oc.Table.from_arrays(*table)).entries[1]["reason"]
    assert f"infeasible on {200 + statuses.index('infeasible')} rows" in reason


def test_an_origin_that_is_not_scored_cannot_fail_the_backtest():
    y, errors = drifting(450, 2)
    errors[:80] *= 30
    spec = oc.Cost(default_price=1, error_cost={"linear": 10}, loss="mae", discount=0.9, budget=40)
    assert oc.solve(spec, oc.Table.from_arrays(y[:60], (y[:, None] + errors)[:60])).status == "infeasible"
    assert_refitted(spec, y, errors, 59)


def test_origins_that_run_out_of_time_are_counted():
    y, errors = drifting(45, 5)
    spec, table = oc.Cost(default_price=0.1, error_cost={"linear": 10}, loss="mae"), (y, y[:, None] + errors)
    hurried = oc.compare({"buy": spec}, oc.Table.from_arrays(*table), solver=oc.SolverSettings(time_limit=1e-9))
    assert re.search(r"buy, at \d+ origins: Not proved optimal.*time limit", str(hurried))
    assert "Not proved" not in str(oc.compare({"buy": spec}, oc.Table.from_arrays(*table)))
    many = oc.Table.from_frame(frame_of(0, series=2, rows=20))
    assert "of 2 series (p0, p1): Not proved" in str(oc.compare(spec, many, solver=oc.SolverSettings(time_limit=1e-9)))
    assert "Not proved" not in str(oc.compare(spec, many))


def test_a_window_of_zero_actuals_is_refused_quietly():
    y, errors = drifting(400, 3)
    y[250:270] = 0
    spec = oc.Cost(default_price=1, error_cost={"linear": 1}, loss="wape")
    assert (
        "wape divides" in oc.compare(spec, oc.Table.from_arrays(y, y[:, None] + errors), window=10).entries[1]["reason"]
    )
