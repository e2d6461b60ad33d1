"""A discount leaves next to nothing of old rows, and a column may have varied in those alone."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import linprog
from support import codes, only

import optcomb as oc
from optcomb.core.codes import Code

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def stuck(rows, value, after=0):
    """The second forecast stays at one value for so many rows, after 60 ordinary ones."""
    rng = np.random.default_rng(rows)
    y = 100 + 5 * rng.normal(size=60 + rows + after)
    forecasts = y[:, None] + rng.normal(size=(len(y), 3))
    forecasts[60 : 60 + rows, 1] = value
    return y, forecasts


@pytest.mark.parametrize("method", ["lad", "ols"])
@pytest.mark.parametrize("value", [0.0, 100.1])
@pytest.mark.parametrize("rows", [100, 250, 400, 2100])
def test_a_stuck_forecast_does_no_harm(method, value, rows):
    y, forecasts = stuck(rows, value)
    spec = f"{method}:discount=0.7"
    found, without = (oc.solve(spec, oc.Table.from_arrays(y, own)) for own in (forecasts, forecasts[:, ::2]))
    assert (found.status, found.objective) == ("optimal", approx(without.objective, rel=1e-7))
    assert abs(found.weights.iloc[1]) < 2


@pytest.mark.parametrize("method", ["lad", "ols", "subset_regression", "hellwig"])
@pytest.mark.parametrize(("rows", "value"), [(120, 0.0), (160, 100.1), (250, 0.0)])
def test_a_backtest_survives_its_return(method, rows, value):
    y, forecasts = stuck(rows, value, after=2)
    table, spec = oc.Table.from_arrays(y, forecasts), f"{method}:discount=0.7"
    fit = oc.solve(spec, table.take(slice(-2)))
    expected = forecasts[-2] @ fit.weights + (fit.intercept or 0.0)
    assert oc.compare(spec, table).entries[1]["forecast"][-2] == approx(expected, rel=1e-6)
    assert expected == approx(y[-2], abs=15)


@pytest.mark.slow
def test_rows_with_huge_errors_are_not_faint():
    y, forecasts = stuck(80, 100.0)
    y[:60] += 1e13 * (swings := np.sin(np.arange(60)))
    forecasts[:60, 1] = y[:60] + swings
    assert oc.solve("lad:discount=0.7", oc.Table.from_arrays(y, forecasts)).weights.iloc[1] == approx(1)


@pytest.mark.parametrize("rows", [400, 660, 1000, 1060, 1100])
def test_rows_that_would_underflow(rows):
    y, forecasts = stuck(rows, 0.0)
    assert oc.solve("hellwig:discount=0.5", oc.Table.from_arrays(y, forecasts)).weights.iloc[1] == 0
    y[60:], forecasts[60:] = 0.0, 0.0
    for method in ("nerls", "ols", "min_loss:loss=mae"):
        found = oc.solve(f"{method}:discount=0.5", oc.Table.from_arrays(y, forecasts))
        assert (found.status, found.objective) == ("optimal", approx(0, abs=1e-100))


@pytest.mark.parametrize("method", ["erls", "variance_covariance", "ols"])
def test_huge_weights_that_cancel_are_warned_of(method):
    y, forecasts = stuck(120, 0.0)
    forecasts[60:, 1] = forecasts[60:, ::2].mean(axis=1)
    filled = pd.DataFrame(forecasts, columns=list("abc")).assign(y=y)
    frames = {"plain": filled.assign(b=y + np.sin(np.arange(len(y)))), "filled": filled}
    table = oc.Table.from_frame(pd.concat(own.assign(id=name) for name, own in frames.items()), actual="y", series="id")
    many = oc.solve_many(f"{method}:discount=0.7", table)
    for name in frames:
        for result in (many[name], oc.solve(f"{method}:discount=0.7", table.series(name))):
            warned = Code.CANCELLING_WEIGHTS in codes(result.warnings)
            assert warned == (result.weights.abs().max() > 100) == (name == "filled")
    assert only(many.warnings, Code.CANCELLING_WEIGHTS)["within0"] == "1 series (filled)"


def test_one_huge_weight_against_several_smaller_ones_is_warned_of():
    y, forecasts = stuck(0, 0.0)
    forecasts = np.column_stack([forecasts, forecasts.mean(axis=1) + (y - forecasts.mean(axis=1)) / 40])
    result = oc.solve("erls", oc.Table.from_arrays(y, forecasts))
    assert result.weights.to_numpy() == approx([-13, -13, -13, 40])
    assert Code.CANCELLING_WEIGHTS in codes(result.warnings)


@pytest.mark.parametrize("method", ["ols:discount=0.5", "erls:discount=0.5", "lad"])
def test_weights_that_rounding_spoils_are_not_optimal(method):
    statuses = set()
    for rows in range(50, 96, 5):
        y, forecasts = (part + 1e6 for part in stuck(rows, 0.0))
        forecasts[60:, 1] = forecasts[60:, ::2].mean(axis=1)
        if method == "lad":
            forecasts[:, 1] = forecasts[:, 0] + 10 ** (-rows / 10) * np.sin(np.arange(len(y)))
        result = oc.solve(method, oc.Table.from_arrays(y, forecasts), "activeset")
        assert result.status == "feasible" or result.objective == approx(result.bound, rel=1.1e-6)
        statuses.add(result.status)
    assert "optimal" in statuses and (method.startswith("erls") or "feasible" in statuses)


def exact_errors(result, y, forecasts):
    weights, intercept = list(map(Fraction, result.weights)), Fraction(result.intercept)
    fitted = (intercept + np.dot(weights, list(map(Fraction, row))) for row in forecasts)
    return np.array([float(own - Fraction(actual)) for own, actual in zip(fitted, y, strict=True)])


@pytest.mark.slow
@pytest.mark.parametrize(("method", "solver"), [("ols", "auto"), ("lad", "auto"), ("lad", "highs")])
def test_near_copies_at_a_high_level_are_optimal_only_if_they_are_so_exactly(method, solver):
    statuses = set()
    for seed, (level, apart) in enumerate(3 * [(1e5, 1e-8), (1e8, 1e-5), (1e9, 1e-4), (100, 1e-4)]):
        rng = np.random.default_rng(seed)
        y = level + rng.normal(size=30)
        first = y + rng.normal(size=30)
        forecasts = np.column_stack([first, first + apart * (rng.normal(size=30) + 2 * (y - first))])
        result = oc.solve(method, oc.Table.from_arrays(y, forecasts), solver)
        same_span = np.column_stack([np.ones(30), first - level, (forecasts[:, 1] - first) / apart])
        if method == "ols":
            best, reached = np.linalg.lstsq(same_span, y - level)[1][0], (exact_errors(result, y, forecasts) ** 2).sum()
        else:
            best = -linprog(level - y, A_eq=same_span.T, b_eq=np.zeros(3), bounds=(-1, 1)).fun / 30
            reached = np.abs(exact_errors(result, y, forecasts)).mean()
        assert result.status == "feasible" or [reached, result.objective] == approx([best, best], rel=1.1e-6)
        assert result.bound <= best * (1 + 1e-6)
        statuses.add(result.status)
    assert statuses == {"optimal", "feasible"}
