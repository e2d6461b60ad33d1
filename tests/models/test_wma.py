import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import only, refused

import optcomb as oc
from optcomb.models.codes import SeriesCode

SERIES = np.array([20, 23, 21, 25, 22, 24, 27, 23, 26, 28, 25, 29, 27, 30, 26, 31.0])


def fit(values, solver="activeset", **options):
    return oc.solve(oc.WMA(**options), oc.Table.from_arrays(values), solver)


@pytest.mark.parametrize("solver", ["highs", "ipopt", "scip", "activeset"])
def test_reference(solver):
    result = fit(SERIES, solver, lags=4, threshold=0.08)
    point = result.forecast[0]
    assert result.status == "optimal"
    assert result.weights.to_dict() == approx({"lag_1": 1 / 3, "lag_2": 1 / 3, "lag_3": 1 / 3, "lag_4": 0})
    assert (point.value, point.std_error, result.details["sse"]) == approx((29, 2.225692, 59.4444), rel=1e-6)
    assert (result.lagrange.multiplier, result.lagrange.dof) == (approx(-589.778, abs=1e-3), 12)
    assert point.upper - 29 == approx(2.178813 * 2.225692) and point.admissible
    assert result.details["active"] == ["lag_4 >= 0", "lag_2 >= lag_3", "lag_1 >= lag_2"]
    assert ("matching" in result.details["multiplier_source"]) is (solver in ("highs", "ipopt"))
    assert fit(SERIES, solver, lags=4, threshold=0.07).forecast[0].admissible is False


@given(st.integers(0, 999), st.integers(1, 6))
def test_the_papers_closed_form(seed, lags):
    y = 10 + np.random.default_rng(seed).normal(size=40) + np.sin(np.arange(40) / 3)
    result = fit(y, lags=lags)
    sums = np.array([[y[t - lags + j : t].sum() for j in range(lags)] for t in range(lags, 41)])
    x, kappa, v = sums[:-1], np.arange(lags, 0, -1), np.array(result.details["increments"])
    kept = v > 0
    inverse = np.linalg.inv(x[:, kept].T @ x[:, kept])
    free, p = inverse @ x[:, kept].T @ y[lags:], kappa[kept] @ inverse @ kappa[kept]
    multiplier = 2 * (1 - kappa[kept] @ free) / p
    assert v[kept] == approx(free + inverse @ kappa[kept] * multiplier / 2, abs=1e-8)
    mu = 2 * x.T @ (x @ v - y[lags:]) - multiplier * kappa
    assert mu.min() > -1e-6 and list(result.lagrange.bounds.values()) == approx(mu, abs=1e-6)
    assert result.lagrange.multiplier == approx(multiplier, abs=1e-6)
    c = inverse - np.outer(inverse @ kappa[kept], inverse @ kappa[kept]) / p
    s2 = ((x @ v - y[lags:]) ** 2).sum() / (len(x) - kept.sum() + 1)
    assert result.forecast[0].std_error == approx(np.sqrt(s2 * (1 + sums[-1, kept] @ c @ sums[-1, kept])))
    adding = np.tril(np.ones((lags, lags)))[::-1, kept]
    assert np.square(list(result.details["standard_errors"].values())) == approx(
        s2 * np.diag(adding @ c @ adding.T), abs=1e-10
    )


@pytest.mark.slow
def test_the_interval_covers():
    rng = np.random.default_rng(1)
    y = 100 + rng.normal(size=(3000, 65))
    for t in range(4, 65):
        y[:, t] += y[:, t - 4 : t] @ [0.1, 0.2, 0.3, 0.4] - 100
    points = [fit(row[:64], lags=4).forecast[0] for row in y]
    assert 0.935 <= np.mean([p.lower <= actual <= p.upper for p, actual in zip(points, y[:, 64], strict=True)]) <= 0.965


@pytest.mark.parametrize("solver", ["highs", "ipopt", "scip"])
def test_edge_cases(solver):
    flat = fit(np.full(12, 7.1), solver, lags=3)
    assert (flat.forecast[0].value, flat.forecast[0].std_error, flat.unique) == (7.1, 0, False)
    high = fit(SERIES + 1e9, solver, lags=4).forecast[0]
    assert (high.value - 1e9, high.std_error) == approx((29, 2.225692))
    naive = fit(SERIES, solver, lags=1).forecast[0]
    assert (naive.value, naive.std_error) == approx((31, np.sqrt(np.mean(np.diff(SERIES) ** 2))))


def test_too_few_rows():
    with refused(SeriesCode.TOO_SHORT_FOR_LAGS, lags=4, needed=8):
        fit(SERIES[:6], lags=4)
    with refused(SeriesCode.TOO_SHORT_TO_CHOOSE_LAGS):
        fit(SERIES[:4])


def test_gaps_are_never_closed_up():
    frame = pd.DataFrame({"year": range(2000, 2016), "y": SERIES})
    absent = oc.solve(oc.WMA(lags=2), oc.Table.from_frame(frame.drop(index=6)))
    assert absent.input.rows == 11 and only(absent.warnings, SeriesCode.WINDOWS_LEFT_OUT) == {"windows": "3 windows"}
    assert absent.weights.equals(fit(np.where(np.arange(16) == 6, np.nan, SERIES), lags=2).weights)
    late = fit(np.where(np.arange(16) == 14, np.nan, SERIES), lags=2)
    assert late.forecast[0].lower is None and late.forecast[0].value == approx((31 + (27 + 30) / 2) / 2)
    assert only(late.warnings, SeriesCode.GAP_IN_LAST_WINDOW) == {"lags": 2}


def test_later_steps_have_no_interval():
    second = fit(SERIES, lags=4, horizon=2).forecast[1]
    assert (second.value, second.lower) == (approx((29 + 31 + 26) / 3), None)


def test_the_window_is_chosen_on_common_rows():
    result = fit(SERIES, max_lags=3)
    rows = range(16 - result.details["validation_rows"], 16)
    for lags, score in result.details["rmse_by_lags"].items():
        errors = [fit(SERIES[:row], lags=int(lags)).forecast[0].value - SERIES[row] for row in rows]
        assert score == approx(np.sqrt(np.mean(np.square(errors))))
    assert result.details["lags"] == 2


def test_an_edited_model():
    model = oc.WMA(lags=4).build(oc.Table.from_arrays(SERIES))
    model.floor = pyo.Constraint(expr=model.weight["lag_4"] >= 0.1)
    result = oc.solve(model)
    assert result.status == "optimal" and result.weights.tolist() == approx([0.3, 0.3, 0.3, 0.1])
