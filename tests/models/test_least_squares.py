import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx
from support import A, B, C, Y, codes, least_loss, only, random_table, table_of

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.solvers import Problem
from optcomb.solvers.registry import get_solver

EXACT = ["highs", "ipopt", "scip", "activeset"]


@pytest.mark.parametrize(("solver", "tolerance"), [("highs", 1e-6), ("ipopt", 1e-6), ("scip", 1e-4)])
@pytest.mark.parametrize(("spec", "name"), [(oc.NERLS(), "comb_CLS_rescaled"), (oc.ERLS(), "comb_NG")])
def test_matches_r_with_and_without_polishing(electricity, from_r, spec, name, solver, tolerance):
    table, expected = electricity.take(slice(84)), from_r["methods"][name]["weights"]
    result = oc.solve(spec, table, solver)
    assert (result.status, result.solver.name) == ("optimal", solver)
    assert result.weights.tolist() == approx(expected, abs=1e-9)
    model = spec.build(table)
    get_solver(solver).solve(Problem(lambda: model), oc.SolverSettings())
    assert [weight.value for weight in model.weight.values()] == approx(expected, abs=tolerance)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize("scale", [1e-9, 1, 1e12])
def test_scale_changes_only_the_units(solver, scale):
    table = table_of(Y * scale, A=A * scale, B=B * scale, C=C * scale)
    result, errors = oc.solve(oc.NERLS(), table, solver), (8 * A + 3 * B) / 11 - Y
    assert result.weights.tolist() == approx([8 / 11, 3 / 11, 0], abs=1e-10)
    assert result.loss.value / scale == approx(np.sqrt(np.mean(errors**2)))
    assert result.lagrange.multiplier / scale**2 == approx(2 * errors @ errors)
    assert oc.solve(oc.ERLS(), table, solver).weights.tolist() == approx([4 / 3, 1 / 3, -2 / 3], abs=1e-9)


@pytest.mark.parametrize("solver", EXACT)
@pytest.mark.parametrize(
    ("table", "weights", "unique"),
    [
        (table_of(Y, A=A, A2=A, B=B), [4 / 11, 4 / 11, 3 / 11], False),
        (table_of(Y[:2], A=A[:2], B=B[:2], C=C[:2]), [0.8, 0.2, 0], True),
        (table_of(Y, A=A, exact=Y, B=B), [0, 1, 0], True),
        (table_of(Y, A=A), [1], True),
        (table_of([10], A=[11], B=[7]), [0.75, 0.25], True),
        (table_of([10], A=[11], B=[9], C=[10]), [1 / 3, 1 / 3, 1 / 3], False),
        (table_of(Y, A=A, B=B, half=(A + B) / 2), [37 / 66, 7 / 66, 1 / 3], False),
        (table_of(Y, A=Y, B=Y), [0.5, 0.5], False),
        (table_of(Y + 1e9, A=A + 1e9, B=B + 1e9), [8 / 11, 3 / 11], True),
    ],
    ids=["duplicates", "wide", "perfect", "one-forecast", "one-row", "tie", "collinear", "all-perfect", "high"],
)
def test_hard_data(solver, table, weights, unique):
    result = oc.solve(oc.NERLS(), table, solver)
    assert (result.status, result.unique) == ("optimal", unique)
    assert result.weights.tolist() == approx(weights, abs=1e-9)
    assert (Code.NOT_UNIQUE in codes(result.warnings)) is not unique


@pytest.mark.parametrize("spec", [oc.NERLS(), oc.ERLS(), oc.MinLoss(loss="mae"), oc.OLS(), oc.LAD()])
def test_duplicates_are_named_and_split(spec):
    result = oc.solve(spec, table_of(Y, A=A, copy=A, B=B))
    assert result.weights["A"] == approx(result.weights["copy"])
    assert only(result.warnings, Code.DUPLICATE_COLUMNS)["columns"] == ["A", "copy"]
    assert result.unique is False


def test_one_wild_forecast_does_not_spoil_the_rest():
    result = oc.solve(oc.NERLS(), table_of(Y, A=A, B=B, wild=Y + 1e12 * ((8 * A + 3 * B) / 11 - Y)))
    assert result.status == "optimal"
    assert result.weights.tolist() == approx([8 / 11, 3 / 11, 0], abs=1e-9)


def test_mostly_wild_forecasts_do_not_either():
    wild = Y + 1e12 * ((8 * A + 3 * B) / 11 - Y)
    result = oc.solve(oc.NERLS(), table_of(Y, A=A, B=B, x=wild, y=2 * wild - Y, z=3 * wild - 2 * Y))
    assert (result.status, result.weights["A"]) == ("optimal", approx(8 / 11, abs=1e-9))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("bounds", [None, {"f1": (-0.2, 1)}])
def test_erls_fits_exactly_with_many_columns_of_every_size(seed, bounds):
    rng = np.random.default_rng(seed)
    errors = rng.normal(size=(5, 7)) * 10.0 ** rng.integers(-4, 5, 7)
    result = oc.solve(oc.ERLS(bounds=bounds), oc.Table.from_arrays(np.zeros(5), errors))
    assert result.status == "optimal" and result.loss.value < 1e-9 * abs(errors).mean(axis=0).min()


def test_model_size_does_not_grow_with_rows():
    sizes = {
        (model.nvariables(), model.nconstraints())
        for model in (oc.NERLS().build(random_table(0, n)) for n in (9, 9000))
    }
    assert len(sizes) == 1


def test_long_tables_are_factored_in_blocks_without_loss():
    table = random_table(1, rows=20_000)
    inverse = np.linalg.inv((errors := table.forecasts - table.actual[:, None]).T @ errors)
    assert oc.solve(oc.ERLS(), table).weights.tolist() == approx(inverse.sum(axis=1) / inverse.sum(), abs=1e-10)


def test_build_is_unsolved_and_solving_fills_it(gdp):
    model = oc.NERLS().build(gdp)
    assert isinstance(model, pyo.ConcreteModel)
    assert all(weight.value is None for weight in model.weight.values())
    result = oc.solve(model)
    assert pyo.value(model.loss) == approx(result.loss.value)


@pytest.mark.slow
@given(
    st.tuples(st.integers(1, 6), st.integers(1, 6)).flatmap(
        lambda shape: arrays(float, shape, elements=st.integers(-3, 3), fill=st.nothing())
    ),
    st.sampled_from(EXACT[:1] + EXACT[3:]),
    st.booleans(),
)
def test_small_integer_errors_agree_with_slsqp(errors, solver, capped):
    rows, count = errors.shape
    bounds = [(0.1, 0.4) if capped and column == 0 and count > 1 else (0, 1) for column in range(count)]
    table = oc.Table.from_arrays(np.zeros(rows), errors)
    result = oc.solve(
        oc.NERLS(bounds=dict(zip(table.names, bounds, strict=True))), table, "auto" if solver == "highs" else solver
    )
    assert result.status == "optimal"
    assert result.loss.value == approx(
        least_loss("rmse", errors, table.actual, bounds) if errors.any() else 0, abs=1e-6
    )


@pytest.mark.parametrize("solver", EXACT)
def test_bounds_on_erls(solver):
    table = random_table(3)
    bounds = [(-0.1, 0.3)] * 4 + [(-5, 5)]
    result = oc.solve(oc.ERLS(bounds=dict(zip(table.names[:4], bounds, strict=False))), table, solver)
    assert result.loss.value == approx(
        least_loss("rmse", table.forecasts - table.actual[:, None], table.actual, bounds)
    )
    assert result.binding


def test_bounds_that_cannot_sum_to_one_are_infeasible():
    result = oc.solve(oc.NERLS(bounds={"A": (0, 0.3), "B": (0, 0.3)}), table_of(Y, A=A, B=B))
    assert result.status == "infeasible"


@pytest.mark.slow
def test_auto_is_optimal_on_every_monthly_m3_series(shared):
    frame = pd.read_csv(shared / "m3_forecasts.csv.gz")
    frame = frame[(frame.groupby("unique_id")["ds"].transform("size") == 18) & (frame["ds"] <= 12)]
    table = oc.Table.from_frame(frame)
    each = [oc.solve(oc.NERLS(), table.take(slice(start, start + 12))) for start in range(0, len(table), 12)]
    bulk = oc.solve_many(oc.NERLS(), table)
    assert [result.status for result in each] == bulk.status.tolist() == ["optimal"] * 1428
    weights = np.array([result.weights for result in each])
    assert bulk.weights.to_numpy() == approx(weights, abs=1e-7)
    errors = (table.forecasts - table.actual[:, None]).reshape(1428, 12, 24)
    # By convexity, no point of the simplex is better by more than this gap.
    gradients = np.einsum("ntm,ntk,nk->nm", errors, errors, weights)
    gaps = 2 * ((gradients * weights).sum(axis=1) - gradients.min(axis=1))
    assert (gaps <= 1e-8 * (errors**2).sum(axis=1).min(axis=1)).all()
    assert weights.min() >= 0 and weights.sum(axis=1) == approx(1)
