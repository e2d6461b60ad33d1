"""A shared purchase in backtests, with a user's constraints, and as a Pyomo model when it is validated."""

import shutil
from itertools import combinations

import highspy
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from replay_reference import best_weights, error_costs
from support import ROOT, codes, least_loss, only, planner_frame, refused

import optcomb as oc
from optcomb.core.codes import Code

SOURCES = ["A", "B", "C", "D"]
FRAME = planner_frame(series=3, origins=30, horizons=2, sources=4)
OPTIONS = {
    "purchase": "shared",
    "loss": "mae",
    "pooling": 0,
    "prices": {"A": 30, "B": 2, "C": 5, "D": 8},
    "error_cost": {"linear": 150},
}


class NotBoth(oc.Cost):
    """A and B come from rival vendors."""

    method: str = "not_both"

    def constraints(self, model, data):
        model.not_both = pyo.Constraint(expr=model.use["A"] + model.use["B"] <= 1)


class Capped(oc.Cost):
    """No series leans on A for more than 30%."""

    method: str = "capped"

    def constraints(self, model, data):
        model.cap = pyo.Constraint(model.series_ids, rule=lambda m, s: m.series[s].weight["A"] <= 0.3)


def every_purchase(frame, validate):
    """The price and the cost of errors, by what is bought."""
    if validate:
        errors = error_costs(frame, OPTIONS["prices"], 150, strengths=[0])
    else:
        by_series = [rows for _, rows in frame.dropna(subset="y").groupby("unique_id")]
        purchases = (chosen for size in range(1, 5) for chosen in combinations(SOURCES, size))
        errors = {chosen: 150 * sum(fitted_loss(rows, chosen) for rows in by_series) for chosen in purchases}
    return {chosen: (sum(OPTIONS["prices"][name] for name in chosen), cost) for chosen, cost in errors.items()}


def fitted_loss(rows, chosen):
    errors = rows[list(chosen)].sub(rows["y"], axis=0).to_numpy()
    return least_loss("mae", errors, rows["y"].to_numpy(), [(0, 1)] * len(chosen))


@pytest.fixture(scope="module", params=[False, True], ids=["fitted", "validated"])
def allowed(request):
    every = every_purchase(FRAME, request.param)
    assert {"A", "B"} <= set(min(every, key=lambda chosen: sum(every[chosen])))  # So the constraint bites.
    kept = {chosen: costs for chosen, costs in every.items() if not {"A", "B"} <= set(chosen)}
    return NotBoth(**OPTIONS, validate=request.param), kept


@pytest.mark.slow
def test_a_subclass_constrains_the_shared_purchase(allowed):
    spec, purchases = allowed
    best = min(purchases, key=lambda chosen: sum(purchases[chosen]))
    result = oc.solve(spec, FRAME)
    assert (result.portfolio.status, result.portfolio.bought) == ("optimal", best)
    assert result.portfolio.cost.total == approx(sum(purchases[best]))
    assert result.portfolio.binding == ("not_both",)
    assert (result.weights.drop(columns=list(best)) == 0).all(axis=None)


@pytest.mark.slow
def test_a_sweep_keeps_to_the_constraints(allowed):
    spec, purchases = allowed
    budgets = [1, 2, 9, 36, 100]
    results = oc.sweep(spec, FRAME, {"input_budget": budgets})
    assert (results[0].status, results[0].smallest_budget) == ("infeasible", {"input_budget": 2})
    for budget, result in zip(budgets[1:], results[1:], strict=True):
        least = min(price + errors for price, errors in purchases.values() if price <= budget)
        assert (result.status, result.cost.total) == ("optimal", approx(least))


@pytest.mark.slow
def test_a_frontier_keeps_to_the_constraints(allowed):
    spec, purchases = allowed
    expected = []
    for price, errors in sorted(purchases.values()):
        if not expected or errors < expected[-1][1] * (1 - 1e-9):
            expected.append((price, errors))
    points = oc.frontier(spec, FRAME)
    assert {point.status for point in points} == {"optimal"}
    assert np.array([(point.cost.input, point.cost.error) for point in points]) == approx(np.array(expected))


def test_a_constraint_on_weights_equals_the_same_bound_and_is_refused_with_validate():
    result = oc.solve(Capped(**OPTIONS), FRAME)
    bounded = oc.solve(oc.Cost(**OPTIONS, bounds={"A": (0, 0.3)}), FRAME)
    assert result.portfolio.status == "optimal" and result.weights["A"].max() == approx(0.3)
    assert result.portfolio.cost.total == approx(bounded.portfolio.cost.total)
    with refused(Code.NO_ALGEBRA):
        oc.solve(Capped(**OPTIONS, validate=True), FRAME)


@pytest.mark.slow
@pytest.mark.parametrize("validate", [False, True])
def test_a_backtest_decides_at_each_origin_on_what_was_known_then(validate):
    spec, known = oc.Cost(**OPTIONS, validate=validate, input_budget=40), FRAME.dropna(subset="y")
    (entry,) = [entry for entry in oc.compare([spec], FRAME, holdout=2).entries if entry["method"] == "cost"]
    scored, errors, purchases = known.groupby("unique_id").tail(2), [], []
    for origin, rows in scored.groupby("cutoff"):
        past = known[known["ds"] <= origin]
        costs = {chosen: pair for chosen, pair in every_purchase(past, validate).items() if pair[0] <= 40}
        chosen = list(min(costs, key=lambda chosen: sum(costs[chosen])))
        purchases.append({"origin": origin, "bought": chosen, "input_cost": costs[tuple(chosen)][0], "renewed": True})
        for _, row in rows.iterrows():
            history = past[past["unique_id"] == row["unique_id"]]
            weights = best_weights(history[chosen].sub(history["y"], axis=0).to_numpy())
            errors.append(row[chosen].to_numpy(float) @ weights - row["y"])
    assert entry["purchases"] == purchases
    assert (entry["rows"], entry["losses"]["mae"]) == (6, approx(np.abs(errors).mean()))


@pytest.mark.slow
def test_one_series_is_a_portfolio_of_one():
    rows = FRAME[FRAME["unique_id"] == "s0"]
    for validate in (False, True):
        spec = oc.Cost(**OPTIONS, validate=validate, input_budget=45)
        whole = oc.explain(spec, rows).portfolio
        single = oc.explain(spec.replace(purchase=None), rows.drop(columns="unique_id"))
        assert (whole.bought, whole.cost.total) == (single.bought, approx(single.cost.total))
        prices = [pd.DataFrame(result.explanation["forecasts"]).loc["flip_price"] for result in (whole, single)]
        assert prices[0].to_numpy(float) == approx(prices[1].to_numpy(float), nan_ok=True)


@pytest.fixture(scope="module")
def portfolio():
    file = oc.read_model(ROOT / "models" / "portfolio.toml")
    return file, oc.solve(file.spec, file.table).portfolio


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["highs", "scip", "cbc"])
def test_any_solver_proves_the_validated_purchase(portfolio, solver):
    if solver == "cbc" and not shutil.which("cbc"):
        pytest.skip("needs CBC")
    file, searched = portfolio
    for result in (oc.solve(file.spec, file.table, solver), oc.solve(file.spec.build(file.table), solver=solver)):
        whole = result.portfolio
        assert (whole.status, whole.solver.name, whole.bought) == ("optimal", solver, searched.bought)
        assert whole.cost.total == approx(searched.cost.total)


@pytest.mark.slow
def test_an_edit_of_the_validated_model_equals_the_same_option(portfolio):
    file, searched = portfolio
    for source in ("Skyline", "planner"):
        model = file.spec.build(file.table)
        model.without = pyo.Constraint(expr=model.use[source] == 0)
        expected = oc.solve(file.spec.replace(never_use=[source]), file.table).portfolio
        assert expected.cost.total != approx(searched.cost.total)
        assert oc.solve(model).portfolio.cost.total == approx(expected.cost.total)


@pytest.mark.slow
def test_the_exported_validated_purchase_solves_without_optcomb(portfolio, run):
    assert run("export", ROOT / "models" / "portfolio.toml", "--out", "purchase.mps").code == 0
    highs = highspy.Highs()
    highs.silent()
    highs.readModel("purchase.mps")
    highs.run()
    assert highs.getObjectiveValue() == approx(portfolio[1].cost.total)


def capped_input(model):
    model.cap = pyo.Constraint(expr=model.input_cost <= 40)


FEES = {"series_prices": {"A": 3}}
EDITS = {
    "a lifted count": ({"max_forecasts": 1}, lambda model: model.max_forecasts.deactivate()),
    "a source let back in": ({"never_use": ["A"]}, lambda model: model.use["A"].unfix()),
    "a source forced back in": ({"never_use": ["A"]}, lambda model: model.use["A"].fix(1)),
    "a source let go": ({"must_use": ["D"]}, lambda model: model.use["D"].unfix()),
    "a lifted budget with fees": ({**FEES, "input_budget": 36}, lambda model: model.input_budget.deactivate()),
    "a price with fees and a budget": ({**FEES, "input_budget": 36}, lambda model: model.price["A"].set_value(1)),
    "a cap on what fees add to": (FEES, capped_input),
}


@pytest.mark.parametrize(("options", "edit"), EDITS.values(), ids=EDITS)
def test_an_edit_that_the_candidates_cannot_follow_is_refused(options, edit):
    model = oc.Cost(**OPTIONS, **options, validate=True).build(FRAME)
    edit(model)
    with refused(Code.CANDIDATES_OUTDATED):
        oc.solve(model)


def test_a_hook_that_the_candidates_cannot_follow_is_refused():
    class Capped(oc.Cost):
        method: str = "capped_input"

        def constraints(self, model, data):
            capped_input(model)

    with refused(Code.CANDIDATES_OUTDATED):
        oc.solve(Capped(**OPTIONS, **FEES, validate=True), FRAME)
    for options in (FEES, {"validate": True}):
        expected = oc.solve(oc.Cost(**OPTIONS, **options, input_budget=40), FRAME).portfolio
        assert oc.solve(Capped(**OPTIONS, **options), FRAME).portfolio.cost.total == approx(expected.cost.total)


def test_edits_that_the_candidates_can_follow_equal_the_same_options():
    spec = oc.Cost(**OPTIONS, validate=True)
    model = spec.replace(input_budget=2).build(FRAME)
    model.input_budget.deactivate()
    model.price["A"] = 300
    expected = oc.solve(spec.replace(prices=OPTIONS["prices"] | {"A": 300}), FRAME).portfolio
    assert oc.solve(model).portfolio.cost.total == approx(expected.cost.total)

    free = spec.replace(prices=dict.fromkeys(SOURCES, 0))
    model = free.build(FRAME)
    model.max_forecasts = pyo.Constraint(expr=sum(model.use.values()) <= 2)  # A name that an option has too.
    expected = oc.solve(free.replace(max_forecasts=2), FRAME).portfolio
    assert oc.solve(model).portfolio.cost.total == approx(expected.cost.total)


def test_a_series_that_counts_for_nothing_is_named_where_the_model_leaves_its_weights_open():
    values = {"series_value": {"s0": 1, "s1": 0, "s2": 1}}
    assert only(oc.solve(Capped(**OPTIONS, **values), FRAME).warnings, Code.WEIGHTS_UNDECIDED) == {"ids": "s1"}
    assert Code.WEIGHTS_UNDECIDED not in codes(oc.solve(NotBoth(**OPTIONS, **values), FRAME).warnings)


def test_a_backtests_purchases_are_listed_by_origin_whatever_the_gap():
    origins = sorted(set(FRAME.dropna(subset="y").groupby("unique_id").tail(4)["cutoff"]))
    for gap in (0, 2):
        entry = oc.compare([oc.Cost(**OPTIONS)], FRAME, holdout=4, gap=gap).entries[1]
        assert [purchase["origin"] for purchase in entry["purchases"]] == origins


def test_a_backtest_says_what_kept_it_from_its_work():
    spec = oc.Cost(**OPTIONS, validate=True)
    assert Code.NOTHING_TO_VALIDATE in codes(oc.compare([spec], FRAME, holdout=2, window=1).entries[0]["warnings"])
    assert str(oc.compare([spec.replace(budget=1)], FRAME, holdout=2)).startswith("cost could not be backtested.")
    with_new_product = pd.concat([FRAME.tail(1).assign(unique_id="new"), FRAME])
    with refused(Code.NOT_BACKTESTED) as raised:
        oc.compare([spec], with_new_product, holdout=500)
    assert raised.value.args[0].args["reason"].code == Code.HOLDOUT_TOO_LONG
