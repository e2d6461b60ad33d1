"""Fees under a budget: the knapsack against enumeration and a MILP, and what a stopped search returns."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse
from scipy.optimize import LinearConstraint, milp

import optcomb as oc
from optcomb.algorithms.portfolio import fees
from optcomb.algorithms.portfolio.costs import SeriesCosts
from optcomb.algorithms.portfolio.fees import Limit, cheapest_within, knapsack, total
from optcomb.algorithms.portfolio.replay import Replay
from optcomb.core.codes import Code


@settings(max_examples=150)
@given(st.integers(0, 10_000), st.integers(1, 5), st.floats(0, 1), st.floats(0, 2), st.booleans())
def test_the_picks_are_the_best_of_all(seed, series, slack, bar, ties):
    rng = np.random.default_rng(seed)
    paid, lost = rng.uniform(0, 1, (2, 3, series)) * np.array([1, 2])[:, None, None]
    paid, lost = (paid.round(), lost.round()) if ties else (paid, lost)
    lost[0, rng.random(series) < 0.2] = np.inf
    limits = [Limit(paid, slack * series), Limit(lost, bar * series)]
    every = map(np.array, product(range(3), repeat=series))
    allowed = [picks for picks in every if all(total(limit.uses, picks) <= limit.capacity for limit in limits)]
    found = cheapest_within(paid + lost, limits)
    assert (found is None) == (not allowed)
    if found:
        assert total(paid + lost, found.picks) == approx(min(total(paid + lost, picks) for picks in allowed))
        assert all(total(limit.uses, found.picks) <= limit.capacity for limit in limits)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_many_series_are_within_their_gap_of_a_milp(exact):
    rng = np.random.default_rng(0)
    paid = np.tile(np.array([0, 0.99, 1.25, 2.24])[:, None], 150)
    costs = paid + rng.uniform(1, 10, 150) * np.sort(rng.uniform(1, 2, (4, 150)), axis=0)[::-1]
    rows = [LinearConstraint(sparse.hstack([sparse.eye(150)] * 4), 1, 1), LinearConstraint(paid.ravel(), ub=70.005)]
    least = milp(costs.ravel(), constraints=rows, integrality=1, bounds=(0, 1), options={"mip_rel_gap": 0}).fun
    picks, gap = knapsack(costs, Limit(paid, 70.005), exact)
    assert total(paid, picks) <= 70.005 and least - 1e-6 <= total(costs, picks) <= least + gap + 1e-6
    assert gap == 0 if exact else gap < 1e-3 * least


def fee_problem(series, **options):
    rng, rows = np.random.default_rng(0), series * 24
    size, actual = np.repeat(rng.uniform(1, 10, series), 24), 100 + 10 * rng.normal(size=rows)
    sources = {
        name: (actual + np.repeat(rng.uniform(2, 8, series), 24) * rng.normal(size=rows)) * size for name in "ABCDE"
    }
    frame = pd.DataFrame(
        {"unique_id": np.arange(rows) // 24, "ds": np.arange(rows) % 24, "y": actual * size, **sources}
    )
    options |= {"series_prices": {"C": 0.99, "D": 1.25, "E": 1.49}, "input_budget": 0.8 * series}
    return oc.Cost(purchase="shared", default_price=0, error_cost={"linear": 1}, **options), frame


@pytest.mark.slow
def test_3000_series_are_proved_and_a_rounded_answer_says_so(monkeypatch):
    spec, frame = fee_problem(3000)
    exact = oc.solve_many(spec, frame).portfolio
    assert exact.status == "optimal" and 2399 < exact.cost.input <= 2400 + 1e-6
    monkeypatch.setattr(fees, "_MOST_STATES", 0)
    rough = oc.solve_many(spec, frame).portfolio
    assert (rough.status, rough.message.code) == ("feasible", Code.NOT_PROVED) and rough.gap < 1e-3
    assert rough.bound <= exact.cost.total <= rough.cost.total


@pytest.mark.slow
@pytest.mark.parametrize("validate", [False, True])
def test_a_time_limit_still_gives_a_purchase(validate):
    whole = oc.solve_many(*fee_problem(20, validate=validate), oc.SolverSettings(time_limit=1e-6)).portfolio
    assert (whole.status, whole.message.code) == ("feasible", Code.TIME_LIMIT) and whole.cost.input <= 16


@pytest.mark.slow
@pytest.mark.parametrize(("validate", "owner", "step"), [(False, SeriesCosts, "lower_bounds"), (True, Replay, "run")])
def test_ctrl_c_gives_the_best_purchase_so_far(monkeypatch, validate, owner, step):
    work = getattr(owner, step)

    def interrupted(*arguments):
        if arguments[0].__class__ is owner and len(arguments[1]) != 5 * validate:  # The single sources come first.
            monkeypatch.setattr(owner, step, work)
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(owner, step, interrupted)
    result = oc.solve_many(*fee_problem(20, validate=validate))
    assert (result.portfolio.status, result.portfolio.message.code) == ("feasible", Code.INTERRUPTED)
    assert result.weights.sum(axis=1).to_numpy() == approx(1)
