"""Host models whose terms nearly cancel, or cannot be evaluated. The block's own least loss is 2/3."""

import math

import pyomo.environ as pyo
import pytest
from pytest import approx
from support import A, B, Y, table_of

import optcomb as oc

LEAST = 2 / 3


@pytest.fixture
def host():
    model = pyo.ConcreteModel()
    model.mix = oc.MinLoss(loss="mae").block(table_of(Y, A=A, B=B))
    return model


def solved(host, extra, solver="auto"):
    host.goal = pyo.Objective(expr=host.mix.loss + extra)
    result = oc.solve(host, solver=solver)
    return result.status, None if result.objective is None else result.objective - LEAST


@pytest.mark.parametrize("solver", ["auto", "scip"])
@pytest.mark.parametrize("target", [3_000_000.6, 10_000_000.4, 100_000_000.4])
def test_a_whole_quantity_tracks_a_target_in_the_millions(host, target, solver):
    host.x = pyo.Var(domain=pyo.NonNegativeIntegers)
    assert solved(host, (host.x - target) ** 2, solver) == ("optimal", approx(0.16))
    assert host.x.value == round(target)


@pytest.mark.parametrize("size", [10**6, 10**7])
def test_two_whole_quantities_share_a_capacity(host, size):
    host.x, host.z = (pyo.Var(domain=pyo.NonNegativeIntegers) for _ in range(2))
    host.capacity = pyo.Constraint(expr=host.x + host.z <= 3 * size - 3)
    assert solved(host, (host.x - size) ** 2 + 3 * (host.z - 2 * size) ** 2) == ("optimal", approx(7))


@pytest.mark.parametrize("size", [100_000, 1_000_000])
def test_a_product_of_small_differences(host, size):
    host.x = pyo.Var(domain=pyo.Integers, bounds=(size, size + 6))
    host.z = pyo.Var(domain=pyo.Integers, bounds=(2 * size, 2 * size + 6))
    assert solved(host, (host.x - size - 2.3) * (host.z - 2 * size - 3.6)) == ("optimal", approx(3.7 * -3.6))


def test_revenue_stays_concave(host):
    host.price = pyo.Var()
    assert solved(host, -host.price * (1e6 - 5 * host.price), "highs") == ("optimal", approx(-5e10))


@pytest.mark.parametrize("centre", [1e3, 1e4, 1e5, 1e6])
def test_a_row_that_is_not_convex_holds_as_written(host, centre):
    host.x = pyo.Var(bounds=(centre - 1, centre + 5))
    host.away = pyo.Constraint(expr=(host.x - centre) ** 2 >= 4)
    assert solved(host, host.x - centre)[1] == approx(2)
    host.x.setub(centre + 1)
    assert oc.solve(host).status == "infeasible"


@pytest.mark.parametrize("least", [1e-6, 1e-10])
def test_a_small_limit_on_a_product_is_not_taken_for_zero(host, least):
    host.x, host.z = (pyo.Var(bounds=(0, 1)) for _ in range(2))
    host.product = pyo.Constraint(expr=host.x * host.z >= least)
    assert solved(host, (host.x + host.z) / least**0.5)[1] == approx(2, rel=1e-3)


def test_a_pole_is_no_optimum(host):
    host.x = pyo.Var(bounds=(-1, 1))
    assert solved(host, 1 / host.x, "scip")[0] != "optimal"


@pytest.mark.parametrize(("short", "penalty"), [(1e-3, 1e3), (1e-4, 1e6)])
def test_a_tiny_shortage_pays_its_penalty(host, short, penalty):
    host.make, host.short = (pyo.Var(domain=pyo.NonNegativeReals) for _ in range(2))
    host.demand = pyo.Constraint(expr=host.make + host.short >= 1e6)
    host.capacity = pyo.Constraint(expr=host.make <= 1e6 - short)
    assert solved(host, penalty * host.short)[1] == approx(short * penalty, rel=1e-5)


def test_a_year_of_nested_steps(host):
    level = host.mix.weight["A"]
    for _ in range(365):
        level = 0.9 * level + 0.1 * host.mix.weight["B"]
    host.limit = pyo.Constraint(expr=level <= 1)
    assert solved(host, 0) == ("optimal", approx(0, abs=1e-9))


@pytest.mark.parametrize(
    "row",
    [
        lambda m, w: w <= m.unset,
        lambda m, w: w / m.zero <= 1,
        lambda m, w: w * (-m.fixed) ** 0.5 <= 1,
        lambda m, w: w <= pyo.exp(m.fixed),
    ],
)
def test_a_row_that_cannot_be_evaluated_is_named(host, row):
    host.unset, host.zero, host.fixed = pyo.Param(mutable=True), pyo.Param(mutable=True, initialize=0), pyo.Var()
    host.mine = pyo.Constraint(expr=row(host, host.mix.weight["A"]))
    host.fixed.fix(1000)
    with pytest.raises(oc.InputError, match="'mine' cannot be evaluated"):
        solved(host, 0)


def test_a_bound_that_is_no_number(host):
    host.x = pyo.Var()
    host.x.setub(math.nan)
    with pytest.raises(oc.InputError, match="'x'"):
        solved(host, host.x)


def test_a_deleted_variable(host):
    host.mix.del_component("weight")
    with pytest.raises(oc.InputError, match="'weight' was deleted"):
        solved(host, 0)
