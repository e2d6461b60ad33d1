import random

import numpy as np
import pytest
from pytest import approx
from support import PRICES, A, B, Y, brute_force, codes, plain_loss, priced, random_table, table_of

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.problems.standard_form.form import StandardForm
from optcomb.solvers.codes import SolverCode, causes

CASES = {
    "K1": ("rmse", {"linear": 660}, 954.173, 869.836, 0.73276),
    "K2": ("rmse", {"quadratic": 1000}, 848.310, 814.000, 0.73276),
    "K3": ("smape", {"linear": 5}, 745.229, 558.502, 0.83333),
    "K4": ("smape", {"quadratic": 5}, 1109.133, 1109.133, 0.83333),
}
RULES = {
    "none": {},
    "beat_best": {"beat_best": True},
    "input_budget": {"input_budget": 450, "combination_cost": 20},
    "budget": {"budget": 2500},
    "max_forecasts": {"max_forecasts": 2},
    "must_and_never": {"must_use": ["f1"], "never_use": ["f2", "f3"]},
    "min_weight": {"min_weight": 0.3, "must_use": "f2"},
    "bounds": {"bounds": {"f1": (0.1, 0.2), "f2": (0, 0.3), "f4": (0, 0.5)}},
    "bundles": {
        "bundles": {"x": {"price": 150, "forecasts": ["f1", "f2", "f5"]}, "z": {"price": 90, "forecasts": "f3"}}
    },
}
CONVEX = ["rmse", "mse", "theil", "mae", "mape", "last_error", "asymmetric"]


@pytest.mark.parametrize("case", CASES)
def test_the_papers_cases(gdp, k2, case):
    loss, rates, with_rule, without, holt = CASES[case]
    spec = k2.replace(loss=loss, error_cost=rates)
    result, free = oc.solve(spec, gdp), oc.solve(spec.replace(beat_best=False), gdp)
    assert (result.status, free.status) == ("optimal", "optimal")
    assert (result.cost.total, free.cost.total) == approx((with_rule, without), abs=1e-3)
    assert result.weights.tolist() == approx([0, 0, 0, holt, 1 - holt], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("loss", CONVEX)
def test_agrees_with_brute_force(loss, rule):
    seed = 10 * CONVEX.index(loss) + list(RULES).index(rule)
    table = random_table(seed, rows=14, count=10 if rule == "none" and seed % 20 == 0 else 6)
    spec = priced(table, seed, loss, ("linear", "quadratic", "mixed")[seed % 3], **RULES[rule])
    expected = brute_force(spec, table)
    for solver in ["auto", "activeset"] if spec.loss in ("rmse", "mse", "theil") else ["auto"]:
        result = oc.solve(spec, table, solver)
        assert result.status == ("optimal" if expected < np.inf else "infeasible")
        if result.solved:
            assert result.cost.total == approx(expected, rel=1e-6)
            assert set(result.bought) == {*result.weights[result.weights > 0].index, *spec.must_use}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_activeset_agrees_with_scip_on_the_same_model(seed):
    table = random_table(seed, 40, 14)
    model = priced(table, seed, min_weight=0.1 * seed).build(table)
    ours, theirs = oc.solve(model, solver="activeset"), oc.solve(model.clone(), solver="scip")
    assert ours.status == theirs.status == "optimal"
    assert ours.weights.tolist() == approx(theirs.weights.tolist(), abs=1e-8)


@pytest.mark.parametrize(
    ("loss", "shape", "expected"),
    [
        ("mae", "linear", "MILP"),
        ("asymmetric", "linear", "MILP"),
        ("mae", "mixed", "MIQP"),
        ("mse", "linear", "MIQP"),
        ("rmse", "quadratic", "MIQP"),
        ("rmse", "linear", "MINLP"),
        ("smape", "linear", "MINLP"),
    ],
)
def test_easiest_class(gdp, loss, shape, expected):
    assert StandardForm(priced(gdp, 0, loss, shape).build(gdp)).problem_class == expected


@pytest.mark.parametrize("scale", [1e-9, 1e12])
@pytest.mark.parametrize("money", [1e-6, 1e9])
def test_units_of_data_and_money_do_not_matter(gdp, scale, money):
    table = oc.Table.from_arrays(gdp.actual * scale, gdp.forecasts * scale, names=gdp.names)
    prices = {name: price * money for name, price in PRICES.items()}
    spec = oc.Cost(prices=prices, error_cost={"linear": 660 * money / scale}, budget=2000 * money, beat_best=True)
    result = oc.solve(spec, table, "scip")
    assert (result.status, result.cost.total / money) == ("optimal", approx(754.173, abs=1e-3))


@pytest.mark.parametrize("limits", [{"budget": 800}, {"input_budget": 600}, {"budget": 800, "input_budget": 600}])
@pytest.mark.parametrize("loss", ["rmse", "mae"])
def test_the_smallest_budget_works_and_less_does_not(gdp, k2, limits, loss):
    spec = k2.replace(loss=loss, **limits)
    result = oc.solve(spec, gdp)
    assert result.status == "infeasible" and set(result.smallest_budget) == set(limits)
    assert oc.solve(spec.replace(**result.smallest_budget), gdp).status == "optimal"
    for name, amount in result.smallest_budget.items():
        assert oc.solve(spec.replace(**{**result.smallest_budget, name: amount - 0.01}), gdp).status == "infeasible"


def test_rules_that_no_budget_can_meet(gdp, k2):
    result = oc.solve(k2.replace(must_use=["SKN", "AR1"], max_forecasts=1), gdp)
    assert result.status == "infeasible" and result.message.code == Code.RULES_CONFLICT


@pytest.mark.parametrize("solver", ["scip", "activeset", "deap"])
def test_one_of_two_duplicates_is_bought(solver):
    table = table_of(Y, A=A, copy=A, B=B)
    spec = oc.Cost(default_price=10, error_cost={"quadratic": 1000})
    assert oc.solve(spec, table, solver).bought == ("A", "B")
    assert oc.solve(spec.replace(prices={"copy": 9}), table, solver).bought == ("copy", "B")


@pytest.mark.parametrize("loss", ["mse", "rmse", "theil"])
@pytest.mark.parametrize("solver", ["auto", "activeset"])
def test_forecasts_of_very_different_quality(loss, solver):
    table = table_of(Y, good=Y + 1e-5 * (A - Y), poor=B, wild=Y + 1e4 * (B - Y), worse=Y + 1e5)
    rate = 50 / plain_loss(loss, 1e-5 * (A - Y), Y)
    result = oc.solve(oc.Cost(loss=loss, default_price=100, error_cost={"linear": rate}, beat_best=True), table, solver)
    assert (result.status, result.bought, result.cost.total) == ("optimal", ("good",), approx(150))


def test_a_flat_optimum_is_reported(gdp, k2):
    assert oc.solve(k2.replace(loss="mae"), gdp).unique is False


def test_a_perfect_forecast_with_beat_best():
    spec = oc.Cost(prices={"A": 1, "exact": 500}, error_cost={"linear": 1}, beat_best=True)
    result = oc.solve(spec, table_of(Y, A=A, exact=Y))
    assert (result.status, result.cost.total) == ("optimal", 500)


@pytest.mark.parametrize("actual", [[1, -0.5, 2, 0.3], [1, 0, -2, 0.3]])
def test_smape_across_zero_agrees_with_a_fine_grid(actual):
    table = table_of(actual, A=[1.5, 0.4, -1, 0.1], B=[0.2, -1.0, 3, -0.6])
    shares = np.r_[np.linspace(0, 1, 20_001), 5 / 7]
    combined = np.outer(shares, table.forecasts[:, 0]) + np.outer(1 - shares, table.forecasts[:, 1])
    size = abs(combined.round(14)) + abs(table.actual)
    least = (200 * abs(combined.round(14) - table.actual) / np.where(size == 0, 1, size)).mean(axis=1).min()
    assert oc.solve(oc.MinLoss(loss="smape"), table).loss.value == approx(least, rel=1e-4)


def test_ipopt_says_when_its_answer_is_local(gdp):
    result = oc.solve(oc.MinLoss(loss="smape"), gdp, "ipopt")
    assert result.status == "feasible" and SolverCode.LOCAL_OPTIMUM in codes(causes(result.message))
    assert result.loss.value >= oc.solve(oc.MinLoss(loss="smape"), gdp, "scip").loss.value - 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_deap_finds_the_papers_cases_on_twenty_seeds(gdp, k2, case):
    loss, rates, expected, *_ = CASES[case]
    results = [oc.solve(k2.replace(loss=loss, error_cost=rates), gdp, "deap", seed=seed) for seed in range(20)]
    assert {result.status for result in results} == {"feasible"}
    assert [result.cost.total for result in results] == approx([expected] * 20, rel=1e-3)


@pytest.mark.slow
def test_deap_at_24_forecasts():
    close = 0
    for seed in range(20):
        table = random_table(seed, 120, 24)
        spec = priced(table, seed).replace(error_cost={"quadratic": 15_000})
        close += oc.solve(spec, table, "deap", seed=seed).cost.total <= 1.01 * oc.solve(spec, table).cost.total
    assert close >= 19


def test_deap_fails_and_never_claims_infeasibility(gdp, k2):
    assert oc.solve(k2.replace(budget=100), gdp, "deap").status == "failed"


@pytest.mark.slow
def test_deap_is_repeatable_reports_progress_and_leaves_random_alone(gdp, k2):
    state, calls = random.getstate(), []
    first = oc.solve(k2, gdp, "deap", seed=3, progress=lambda done, total: calls.append(done))
    assert first == oc.solve(k2, gdp, "deap", seed=3)
    assert random.getstate() == state and calls[:2] == [1, 2]


@pytest.mark.slow
def test_python_functions(gdp, k2):
    step = oc.solve(k2.replace(error_cost=lambda loss: 0 if loss < 0.384 else 1000), gdp)
    assert (step.solver.name, step.status, step.cost.total) == ("deap", "feasible", 1050)
    worst = oc.solve(oc.MinLoss(loss=lambda errors: abs(errors).max()), table_of([0, 0], A=[3, 1], B=[-1, 2]))
    assert worst.loss.value == approx(1.4, rel=1e-4)
    both = oc.solve(oc.MinLoss(loss=lambda actual, forecast: plain_loss("mape", forecast - actual, actual)), gdp)
    assert both.loss.value == approx(oc.solve(oc.MinLoss(loss="mape"), gdp).loss.value, rel=5e-3)
    with pytest.raises(oc.SolverError, match="deap"):
        oc.solve(oc.MinLoss(loss=np.std), gdp, "scip")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"prices": {**PRICES, "Hollt": 1}}, "Did you mean 'Holt'"),
        ({"prices": {"Holt": 1}}, "none for SKN"),
        ({"budgte": 1}, "Did you mean 'budget'"),
        ({"budget": -1}, "budget: must be greater"),
        ({"budget": True}, "not true or false"),
        ({"error_cost": {"quadratik": 1}}, "Did you mean 'quadratic'"),
        ({"error_cost": 5}, "linear = RATE"),
        ({"error_cost": None}, "error_cost is missing"),
        ({"loss": "rsme"}, "loss: must be 'rmse'"),
        ({"must_use": "Holt", "never_use": "holt"}, "both"),
        ({"seasons": 4}, "does not apply"),
        ({"over": 2}, "asymmetric"),
    ],
)
def test_bad_specifications(gdp, k2, change, message):
    with pytest.raises(oc.InputError, match=message):
        oc.solve(k2.replace(**change), gdp)


def test_specifications_are_frozen(k2):
    with pytest.raises(ValueError, match="frozen"):
        k2.budget = 1
    with pytest.raises(TypeError, match="frozen"):
        k2.prices["Holt"] = 1
    assert hash(k2) == hash(k2.replace())
