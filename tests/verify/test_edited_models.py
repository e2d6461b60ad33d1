"""An edited model means what it says."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import nnls
from support import A, B, Y, codes, noisy_table, only, plain_loss, table_of

import optcomb as oc
from optcomb.solvers import Answer, Solver, registry
from optcomb.solvers.codes import SolverCode, causes

TWO = table_of(Y, a=A, b=B)
TABLE = noisy_table(30, 4, 0)
SERIES = oc.Table.from_arrays([20, 23, 21, 25, 22, 24, 27, 23, 26, 28, 25, 29, 27, 30, 26, 31])


def relaxed(model, low, high):
    model.sum_to_one.deactivate()
    model.near_one = pyo.Constraint(expr=pyo.inequality(low, sum(model.weight.values()), high))
    return model


@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "ipopt"])
def test_a_relaxed_sum_is_least_squares_on_the_forecasts(solver):
    result = oc.solve(relaxed(oc.NERLS().build(TWO), 0.9, 1.1), solver=solver)
    weights, distance = nnls(TWO.forecasts, Y)
    assert (result.status, result.objective) == ("optimal", approx(distance**2)) == ("optimal", approx(4.36337))
    assert (result.weights.tolist(), result.loss.value) == (approx(weights), approx(distance / 6**0.5))


def test_pyomos_own_solvers_read_a_relaxed_sum_the_same_way():
    model = relaxed(oc.NERLS().build(TWO), 0.9, 1.1)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.sse) == approx(4.36337, rel=1e-5)


@pytest.mark.parametrize("total", [0.3, 1.4])
@pytest.mark.parametrize("loss", ["rmse", "mae", "mape", "smape"])
def test_every_loss_follows_the_sum(loss, total):
    model = oc.Cost(loss=loss, default_price=0, error_cost={"linear": 1}).build(TWO)
    model.sum_to_one.set_value(model.weight_sum == total)
    result = oc.solve(model)
    shares = np.linspace(max(total - 1, 0), min(total, 1), 2001)
    least = min(plain_loss(loss, share * A + (total - share) * B - Y, Y) for share in shares)
    assert (result.status, result.objective, result.loss.value) == ("optimal", *[approx(least, rel=1e-5)] * 2)


def test_smape_follows_a_negative_weight():
    model = oc.MinLoss(loss="smape").build(table_of(Y, near=Y + (A - Y), far=Y + 2 * (A - Y)))
    model.weight["far"].setlb(-3)
    result = oc.solve(model)
    assert (result.weights.tolist(), result.loss.value) == (approx([2, -1], abs=1e-5), approx(0, abs=1e-5))


def test_a_moving_average_with_a_relaxed_sum():
    model = oc.WMA(lags=3).build(SERIES)
    model.sum_to_one.deactivate()
    result, values = oc.solve(model), SERIES.actual
    sums = np.column_stack([sum(values[3 - lag : -lag] for lag in range(1, count + 1)) for count in (3, 2, 1)])
    assert (result.status, result.objective) == ("optimal", approx(nnls(sums, values[3:])[1] ** 2))
    assert result.details["sse"] == approx(result.objective)
    assert result.forecast[0].value == approx(result.weights @ values[:-4:-1])


@pytest.mark.parametrize("spec", [oc.NERLS(), oc.MinLoss(loss="mae")], ids=["nerls", "mae"])
def test_the_sums_multiplier_is_what_relaxing_it_gives(spec):
    def least(total):
        model = spec.build(TABLE)
        model.sum_to_one.set_value(model.weight_sum == total)
        return oc.solve(model).objective

    slope = (least(1 + 1e-6) - least(1 - 1e-6)) / 2e-6
    assert oc.solve(spec, TABLE).lagrange.constraints["sum_to_one"] == approx(slope, rel=1e-5)


@pytest.mark.parametrize("values", [range(0, 101, 25), [0, 10, 100], [0.5, 1.5, 2.5]])
def test_a_domain_in_steps_is_refused(values, tmp_path):
    model = oc.NERLS().build(TABLE)
    model.allowed = pyo.Set(initialize=values)
    model.percent = pyo.Var(domain=model.allowed)
    model.link = pyo.Constraint(expr=100 * model.weight["A"] == model.percent)
    for use in (oc.solve, lambda model: oc.export(model, None, tmp_path / "m.nl")):
        with pytest.raises(oc.InputError, match=r"'percent'.*integer variable"):
            use(model)


def test_steps_by_an_integer_variable():
    model = oc.NERLS().build(TABLE)
    model.quarters = pyo.Var(model.forecasts, domain=pyo.NonNegativeIntegers)
    model.link = pyo.Constraint(model.forecasts, rule=lambda m, f: 4 * m.weight[f] == m.quarters[f])
    grid = np.array([point for point in np.ndindex(5, 5, 5, 5) if sum(point) == 4]) / 4
    least = ((grid @ TABLE.forecasts.T - TABLE.actual) ** 2).sum(axis=1).min()
    assert (oc.solve(model).status, oc.solve(model).objective) == ("optimal", approx(least))


@pytest.mark.parametrize("with_free_variable", [False, True])
def test_rounding_among_fixed_variables_is_no_contradiction(with_free_variable):
    model = oc.NERLS().build(TABLE)
    for name, value in zip("ABC", (0.1, 0.2, 0.3), strict=True):
        model.weight[name].fix(value)
    model.spare = pyo.Var(domain=pyo.NonNegativeReals)
    left = model.weight["A"] + model.weight["B"] + (model.spare if with_free_variable else 0)
    model.same = pyo.Constraint(expr=left == model.weight["C"])
    result = oc.solve(model)
    assert (result.status, result.weights["D"]) == ("optimal", approx(0.4))
    model.weight["C"].fix(0.2999)
    assert oc.solve(model).status == "infeasible"


@pytest.mark.parametrize(("name", "value"), [("weight", 0.9), ("use", 0.5), ("use", 2)])
def test_a_fixed_variable_keeps_its_bounds_and_domain(name, value):
    model = oc.Cost(bounds={"A": (0, 0.3)}, default_price=1, error_cost={"linear": 9}).build(TABLE)
    model.component(name)["A"].fix(value, skip_validation=True)
    result = oc.solve(model)
    assert result.status == "infeasible" and only([result.message], SolverCode.CONTRADICTION) == {"name": f"{name}[A]"}


@pytest.mark.parametrize("solver", ["auto", "highs", "scip", "ipopt"])
def test_a_model_with_everything_fixed(solver):
    model = oc.MinLoss(loss="mae").build(TABLE)
    first = oc.solve(model)
    for variable in model.component_data_objects(pyo.Var):
        variable.fix()
    again = oc.solve(model, solver=solver)
    assert (again.status, again.objective) == ("optimal", approx(first.objective))


@pytest.mark.parametrize(("limit", "status"), [(0, "optimal"), (-1e-9, "infeasible")])
def test_an_empty_row(limit, status):
    model = oc.NERLS().build(TABLE)
    model.zero, model.unused = pyo.Param(initialize=0, mutable=True), pyo.Var(bounds=(3, 4))
    model.empty = pyo.Constraint(expr=model.zero * model.unused <= limit)
    assert oc.solve(model).status == status


def with_goal(goal, domain=pyo.Reals, rule=None):
    model = oc.NERLS().build(TWO)
    model.objective.deactivate()
    model.p, model.q = pyo.Var(domain=domain), pyo.Var(domain=domain)
    model.gain = pyo.Objective(expr=goal(model), sense=pyo.maximize)
    if rule:
        model.rule = pyo.Constraint(expr=rule(model))
    return model


@pytest.mark.parametrize(
    "model",
    [
        lambda: with_goal(lambda m: m.p * m.q),
        lambda: with_goal(lambda m: m.p**2 - m.sse),
        lambda: with_goal(lambda m: 1e-9 * m.p - m.sse),
        lambda: with_goal(lambda m: m.p - m.loss, pyo.Integers, lambda m: m.p <= 3 * m.q),
        lambda: with_goal(lambda m: pyo.log(m.p + 1) - m.sse, pyo.NonNegativeReals),
        lambda: with_goal(lambda m: m.p - m.sse, rule=lambda m: m.p**2 <= m.q),
        lambda: with_goal(lambda m: m.p - m.loss, pyo.NonNegativeReals, lambda m: m.p * m.q == 1),
        lambda: with_goal(lambda m: 1e-6 * m.p - m.sse, rule=lambda m: 1e5 * (m.p - 300) ** 2 + m.sse <= m.q),
        lambda: with_goal(lambda m: m.p - m.sse, pyo.NonNegativeReals, lambda m: m.p <= pyo.sqrt(m.q + 1)),
        lambda: with_goal(lambda m: pyo.log(m.p + 1), pyo.NonNegativeReals, lambda m: m.p**3 == m.q),
    ],
)
def test_an_unbounded_model_says_so_without_a_fallback(model):
    result = oc.solve(model())
    assert result.status == "failed" and "'p'" in only([result.message], SolverCode.UNBOUNDED)["names"]
    assert result.solver is None or not result.solver.fallbacks


def test_a_far_optimum_is_not_unbounded():
    result = oc.solve(with_goal(lambda m: m.p - 1e-12 * m.p**2 - m.sse))
    assert (result.status, result.objective) == ("optimal", approx(2.5e11))


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_a_row_that_keeps_a_factor_positive_holds(solver):
    model = with_goal(lambda m: m.p - m.sse, rule=lambda m: m.p * m.q == 1)
    model.positive = pyo.Constraint(expr=model.q >= 0)
    assert oc.solve(model, solver=solver).message.code == SolverCode.UNBOUNDED


@pytest.mark.slow
def test_a_very_far_optimum_on_a_curve_is_not_unbounded():
    model = with_goal(lambda m: m.p - 1e-40 * m.q, rule=lambda m: m.p**2 <= m.q)
    assert SolverCode.UNBOUNDED not in codes(causes(oc.solve(model, time_limit=1).message))


@pytest.mark.slow
@pytest.mark.parametrize("most", [4.0, 1e12, 1e24])
def test_a_curve_that_ends_is_not_unbounded(most):
    model = with_goal(lambda m: m.p, rule=lambda m: m.p**2 <= m.q)
    model.ends = pyo.Constraint(expr=pyo.sqrt(model.q + 1e-9) <= most**0.5)
    result = oc.solve(model, time_limit=2)
    assert SolverCode.UNBOUNDED not in codes(causes(result.message))
    assert result.status != "optimal" or result.objective == approx(most**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "highs", "scip"])
@pytest.mark.parametrize("digits", [20, 30, 36, 40])
@pytest.mark.parametrize("side", [1, -1])
def test_nearly_parallel_rows_that_meet_far_out(solver, digits, side):
    """They meet at p = 2^digits, where the objective is −side."""
    model = with_goal(lambda m: -side * 2.0**-digits * m.p, pyo.NonNegativeReals, lambda m: side * (m.p - m.q - 1) >= 0)
    model.second = pyo.Constraint(expr=side * (model.q - (1 - 2.0**-digits) * model.p) >= 0)
    result = oc.solve(model, solver=solver, time_limit=5)
    assert result.status != "infeasible" and SolverCode.UNBOUNDED not in codes(causes(result.message))
    assert result.status != "optimal" or result.objective == approx(-side)
    assert result.objective is None or result.objective <= -side + 1e-3


def test_huge_weights_that_cancel_excuse_no_breach(monkeypatch):
    model = relaxed(oc.ERLS().build(table_of(Y, a=A, b=B, twin=B)), 0.9, 1.1)
    model.too_good = pyo.Constraint(expr=model.sse <= 1e-3)

    class Runaway(Solver):
        name, abilities = "runaway", {"NLP": "local"}

        def version(self):
            return "1"

        def solve(self, problem, settings):
            model.weight.set_values({"a": 1.0, "b": 2e15, "twin": -2e15})
            model.residual.set_values(dict.fromkeys(model.residual, 0.0))
            return Answer("limit", loaded=True)

    monkeypatch.setitem(registry.registered(), "runaway", Runaway())
    assert oc.solve(model, solver="runaway").status == "failed"


def test_a_model_with_a_ray_but_no_point_is_infeasible():
    model = with_goal(lambda m: m.p, rule=lambda m: m.sse <= 1)
    assert oc.solve(model).status == "infeasible"


@pytest.mark.parametrize(("least", "status"), [(0.24, "optimal"), (0.26, "infeasible")])
def test_infeasibility_that_is_not_convex(least, status):
    model = oc.NERLS().build(TWO)
    model.product = pyo.Constraint(expr=model.weight["a"] * model.weight["b"] >= least)
    assert oc.solve(model).status == status


def test_a_large_square_does_not_hide_a_small_concave_one():
    model = with_goal(lambda m: 1e-6 * m.q**2 - 1e9 * m.p**2 - m.sse)
    model.q.bounds = (-1e3, 2e3)
    assert oc.solve(model, solver="ipopt").status != "optimal"
    assert oc.solve(model).objective == approx(4 - oc.solve(oc.NERLS(), TWO).objective, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "table"),
    [
        (oc.NERLS(), TABLE),
        (oc.LAD(), TABLE),
        (oc.MinLoss(loss="smape"), TWO),
        (oc.Cost(loss="mae", default_price=1, min_weight=0.1, error_cost={"linear": 9}), TABLE),
        (oc.WMA(lags=3), SERIES),
        (oc.HoltWinters(period=4, loss="mae"), SERIES),
    ],
    ids=lambda value: getattr(value, "method", ""),
)
def test_models_and_blocks_pickle(spec, table):
    model = spec.build(table)
    copied = pickle.loads(pickle.dumps(model))
    result = oc.solve(copied)
    assert result.solved and result.objective == approx(oc.solve(model).objective) and "edited" not in result.details
    block = pickle.loads(pickle.dumps(spec.block(table)))
    assert list(block.component_map(pyo.Constraint)) == list(model.component_map(pyo.Constraint))


def test_an_edit_survives_pickling_and_cloning():
    model = oc.NERLS().build(TABLE)
    model.weight["A"].setub(0.1)
    for copied in (model.clone(), pickle.loads(pickle.dumps(model))):
        assert oc.solve(copied).weights["A"] == approx(0.1)
