from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import A, B, Y, random_table, table_of

import optcomb as oc


@given(st.integers(0, 99), st.integers(8, 60), st.integers(1, 5), st.sampled_from([1e-7, 1, 1e9]))
def test_it_is_the_mean_of_the_regressions(seed, rows, k, unit):
    table, expected = random_table(seed, rows), []
    for chosen in map(list, combinations(range(5), k)):
        expected.append(own := np.zeros(6))
        own[[*chosen, 5]] = np.linalg.lstsq(np.c_[table.forecasts[:, chosen], np.ones(rows)], table.actual)[0]
    result = oc.solve(oc.SubsetRegression(k=k), oc.Table.from_arrays(table.actual * unit, table.forecasts * unit))
    assert [*result.weights, result.intercept / unit] == approx(np.mean(expected, axis=0), abs=1e-7)


def test_with_every_forecast_it_is_ols():
    table = random_table(1)
    found = [oc.solve(spec, table) for spec in (oc.SubsetRegression(k=5, discount=0.9), oc.OLS(discount=0.9))]
    assert [*found[0].weights, found[0].intercept] == approx([*found[1].weights, found[1].intercept])


def test_twins_share_and_a_constant_gets_nothing():
    weights = oc.solve(oc.SubsetRegression(), table_of(Y, A=A, twin=A, B=B, flat=np.full(6, 13.1))).weights
    assert weights["A"] == approx(weights["twin"]) and weights["flat"] == 0


@pytest.mark.parametrize(("k", "count"), [(6, 5), (15, 30)])
def test_a_k_that_cannot_be(k, count):
    with pytest.raises(oc.InputError, match="Lower k"):
        oc.solve(oc.SubsetRegression(k=k), random_table(0, 40, count))
