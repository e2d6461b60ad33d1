"""Statuses where numbers lie far apart: discounts, penalties, millions and budgets on the edge."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import brute_force, noisy_table, priced, random_table

import optcomb as oc
from optcomb.solvers.registry import describe_solvers

INSTALLED = [solver["name"] for solver in describe_solvers() if solver["installed"]]


def need(solver):
    if solver not in ("auto", *INSTALLED):
        pytest.skip(f"{solver} is not installed")


def assert_proved(result, objective, rel=1e-9):
    assert (result.status, result.objective) == ("optimal", approx(objective, rel=rel))
    assert result.bound == approx(objective, rel=1e-7) and result.gap <= 1e-7


# The totals are from an enumeration of every purchase, each by SciPy's linprog.
@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "activeset", "glpk", "cbc"])
@pytest.mark.parametrize(
    ("rows", "discount", "seed", "prices", "cap", "total", "bought"),
    [
        (870, 0.9, 2, [8, 6, 4], None, 53.08158454797288, ("A", "B")),
        (135, 0.5, 1326, [7, 8, 9], None, 31.198421794441387, ("A", "B")),
        (415, 0.8, 1080, [10, 8, 7], 0.6, 75.03333228075296, ("A", "C")),
    ],
)
def test_a_discounted_purchase(solver, rows, discount, seed, prices, cap, total, bought):
    need(solver)
    spec = oc.Cost(
        loss="mae",
        discount=discount,
        prices=dict(zip("ABC", prices, strict=True)),
        error_cost={"linear": 50},
        bounds=cap and dict.fromkeys("ABC", (0, cap)),
    )
    result = oc.solve(spec, noisy_table(rows, 3, seed), solver)
    assert_proved(result, total)
    assert (result.bought, result.check.proof) == (bought, "checked branch and bound")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "ipopt", "activeset"])
@pytest.mark.parametrize("spec", [oc.MinLoss(loss="mae", discount=0.9), oc.LAD(discount=0.5)], ids=["mae", "lad"])
def test_faded_rows_change_nothing(solver, spec):
    table = noisy_table(1000, 4, 0)
    assert_proved(oc.solve(spec, table, solver), oc.solve(spec, table.take(slice(-300, None))).objective)


@pytest.mark.parametrize("spec", [oc.MinLoss(loss="mae"), oc.LAD()], ids=["mae", "lad"])
def test_a_long_table_needs_no_model_and_gets_the_same_answer(spec):
    table = noisy_table(1500, 4, 1)
    direct, by_model = oc.solve(spec, table), oc.solve(spec, table, "highs")
    assert_proved(direct, by_model.objective)
    assert (direct.solver.name, direct.unique, by_model.unique) == ("activeset", True, True)
    if by_model.lagrange:
        assert direct.lagrange.constraints == approx(by_model.lagrange.constraints)
        assert direct.lagrange.multiplier == approx(by_model.lagrange.multiplier)


@pytest.mark.parametrize("spec", [oc.NERLS(discount=0.8), oc.BatesGranger(discount=0.8)], ids=["nerls", "formula"])
def test_an_interval_discounts_from_the_last_row_that_it_fits(spec):
    rng = np.random.default_rng(0)
    actual = 100 + rng.normal(size=8760)
    table = oc.Table.from_arrays(actual, actual[:, None] + rng.normal(size=(8760, 3)) * [1, 2, 30])
    errors = np.sort(abs(table.forecasts @ oc.solve(spec, table.take(slice(4380))).weights - actual)[4380:])
    assert oc.solve(spec, table).half_width == approx(errors[int(np.ceil(4381 * 0.95)) - 1])
    frame = table.to_frame().assign(unique_id="a", ds=np.arange(8760))
    frame.loc[8760] = {**frame.iloc[-1], "actual": np.nan, "ds": 8760}
    assert oc.solve_many(spec, frame)["a"].half_width == approx(oc.solve(spec, table).half_width)


def plan_in_millions():
    rng = np.random.default_rng(0)
    actual = 1e6 + 1e5 * rng.normal(size=36)
    table = oc.Table.from_arrays(actual, actual[:, None] + rng.normal(size=(36, 3)) * [2e4, 3e4, 4e4])
    spec = oc.Cost(default_price=1e4, must_use=table.names, error_cost={"quadratic": 0.1})
    plan = pyo.ConcreteModel()
    plan.mix = spec.block(table)
    return plan, brute_force(spec, table)


@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "ipopt", "gurobi", "cplex"])
@pytest.mark.parametrize(("most", "gain"), [(1e6, 5), (1e12, 1e-9), (1e-3, 1e12)])
def test_no_profit_is_left_unused(solver, most, gain):
    need(solver)
    plan, alone = plan_in_millions()
    plan.sell = pyo.Var(bounds=(0, most))
    plan.cost = pyo.Objective(expr=plan.mix.total_cost - gain * plan.sell)
    assert_proved(oc.solve(plan, solver=solver), alone - gain * most, rel=1e-8)
    assert plan.sell.value == approx(most)


@pytest.mark.parametrize("penalty", [1e6, 1e12, 1e18])
@pytest.mark.parametrize("spec", [oc.NERLS(), oc.MinLoss(loss="mae")], ids=["nerls", "mae"])
def test_an_unused_penalty_leaves_the_answer_exact(spec, penalty):
    table = noisy_table(30, 4, 0)
    model = spec.build(table)
    model.slack = pyo.Var(domain=pyo.NonNegativeReals)
    model.soft = pyo.Constraint(expr=model.weight["A"] <= 0.99 + model.slack)
    model.objective.set_value(model.objective.expr + penalty * model.slack)
    result, plain = oc.solve(model), oc.solve(spec, table)
    assert_proved(result, plain.objective)
    assert result.weights.tolist() == approx(plain.weights.tolist(), abs=1e-8)


@pytest.mark.parametrize("solver", ["auto", "scip", "ipopt"])
def test_a_wild_forecast_that_must_have_weight(solver):
    rng = np.random.default_rng(5)
    actual = 1e5 + 1e4 * rng.normal(size=60)
    wild = 2e7 * rng.normal(size=60)
    table = oc.Table.from_arrays(
        actual, actual[:, None] + np.column_stack([wild, 2e3 * rng.normal(size=60), wild + 99])
    )
    rates = {"linear": 5.5, "quadratic": 3}
    spec = oc.Cost(loss="mape", default_price=5, must_use=table.names, bounds={"f2": (0, 0.1)}, error_cost=rates)
    model = spec.replace(budget=1.5 * brute_force(spec, table)).build(table)
    model.note = pyo.Param(initialize=1)
    assert_proved(oc.solve(model, solver=solver), brute_force(spec, table), rel=1e-7)


@pytest.mark.parametrize("solver", ["auto", "scip"])
@pytest.mark.parametrize(("loss", "shape"), [("asymmetric", "mixed"), ("rmse", "mixed"), ("mse", "linear")])
def test_two_blocks_with_a_budget_at_the_optimum(solver, loss, shape):
    table = random_table(3, 6, 5)
    spec = priced(table, 3, loss, shape, combination_cost=1e9, must_use="f4", min_weight=0.25)
    total = oc.solve(spec, table).cost.total
    assert total == approx(brute_force(spec, table), abs=1e-3)
    for budget, status in ((total, "optimal"), (total - 0.01, "infeasible")):
        host = pyo.ConcreteModel()
        host.a, host.b = (spec.replace(budget=budget).block(table) for _ in range(2))
        host.mean = pyo.Objective(expr=(host.a.total_cost + host.b.total_cost) / 2)
        assert oc.solve(host.a, solver=solver).status == status


@pytest.mark.parametrize("edited", [False, True])
@pytest.mark.parametrize("loss", ["rmse", "mae", "smape"])
def test_an_input_budget_holds_to_the_cent_in_the_billions(loss, edited):
    table = noisy_table(8, 3, 0)
    spec = oc.Cost(loss=loss, prices={"A": 2e9, "B": 2e9 - 0.01, "C": 9e9}, error_cost={"linear": 1e9})
    for budget, bought in ((2e9, ("A",)), (2e9 - 0.01, ("B",)), (2e9 - 0.02, None)):
        model = spec.replace(input_budget=budget).build(table)
        if edited:
            model.note = pyo.Param(initialize=1)
        result = oc.solve(model)
        assert (result.status, result.bought) == ("optimal" if bought else "infeasible", bought)


@pytest.mark.parametrize("solver", ["auto", "scip", "activeset"])
@pytest.mark.parametrize("extra", [{}, {"prices": {"A": 5}, "must_use": "A"}, {"prices": {"A": 11}, "must_use": "A"}])
def test_an_input_budget_on_free_forecasts(solver, extra):
    table, spec = noisy_table(30, 4, 0), oc.Cost(default_price=0, input_budget=10, error_cost={"linear": 1}, **extra)
    result, expected = oc.solve(spec, table, solver), brute_force(spec, table)
    assert (result.status, result.objective or np.inf) == (
        "optimal" if result.solved else "infeasible",
        approx(expected),
    )


def test_an_exact_fit_has_no_gap():
    table = noisy_table(3, 5, 0)
    for spec in (oc.ERLS(), oc.OLS(), oc.LAD()):
        result = oc.solve(spec, table)
        assert (result.status, result.objective, result.bound) == ("optimal", approx(0, abs=1e-9), approx(0, abs=1e-9))
        assert result.gap == 0


def test_weights_fitted_in_bulk_have_a_bound():
    frame = noisy_table(20, 3, 0).to_frame().assign(unique_id="a", ds=np.arange(20))
    for spec in (oc.NERLS(), oc.ERLS()):
        assert_proved(oc.solve_many(spec, frame)["a"], oc.solve(spec, noisy_table(20, 3, 0)).objective)


@pytest.mark.slow
@given(st.integers(0, 99), st.integers(-6, 9), st.integers(-6, 9), st.sampled_from(["rmse", "mae", "mse"]))
def test_units_change_neither_the_purchase_nor_the_proof(seed, data, money, loss):
    table = random_table(seed, 10, 4)
    spec = priced(table, seed, loss, "mixed")
    unit = (10.0**data) ** (2 if loss == "mse" else 1)
    rates = {"linear": spec.error_cost.linear / unit, "quadratic": spec.error_cost.quadratic / unit**2}
    scaled = spec.replace(
        prices={name: price * 10.0**money for name, price in spec.prices.items()},
        error_cost={name: rate * 10.0**money for name, rate in rates.items()},
    )
    model = scaled.build(oc.Table.from_arrays(table.actual * 10.0**data, table.forecasts * 10.0**data))
    model.note = pyo.Param(initialize=1)
    result = oc.solve(model)
    assert (result.status, result.cost.total / 10.0**money) == ("optimal", approx(brute_force(spec, table), rel=1e-6))
