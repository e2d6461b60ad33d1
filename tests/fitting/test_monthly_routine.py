"""Forecasts, intervals, fallbacks and costs in the output of many series."""

import numpy as np
import pandas as pd
import pytest
from campaign.portfolios import NAMES, frame_of
from pytest import approx

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.results.prediction import predicted_rows

HISTORY = frame_of(0, rows=45)
NEW = pd.DataFrame(
    {"unique_id": ["p0", "new"], "ds": 46, **dict(zip(NAMES, np.outer([1, 2, 4, 8], [50, 60]), strict=True))}
)
COST = oc.Cost(prices={"own": 0, "a": 5, "b": 5, "c": 5}, error_cost={"linear": 100}, input_budget=5)


@pytest.mark.parametrize("spec", [oc.NERLS(), oc.Auto(pooling=0), oc.LAD(), COST])
def test_predict_keeps_each_series_interval(spec):
    found = predicted_rows(oc.solve_many(spec, HISTORY), NEW, {}).to_frame()
    alone = oc.solve(spec, oc.Table.from_frame(pd.concat([HISTORY, NEW])).series("p0")).forecast[0]
    assert found.loc[0, ["value", "lower", "upper"]].tolist() == approx([alone.value, alone.lower, alone.upper])
    assert np.isnan(found["lower"][1]) and found["fallback"].notna().tolist() == [False, True]


@pytest.mark.parametrize(("method", "pooled"), [("nerls", False), ("nerls", True), ("ols", False), ("median", False)])
def test_a_new_product_gets_a_stated_fallback(method, pooled):
    results, row = (
        oc.solve_many(method, pd.concat([HISTORY, NEW]), pooled=pooled),
        NEW.loc[1, list(NAMES)].astype(float),
    )
    expected = row @ results.weights.mean() if method == "nerls" else row.mean() if method == "ols" else row.median()
    assert results.forecasts().set_index("unique_id").loc["new", "value"] == approx(expected)
    assert pooled or (results["new"].status == "failed" and results.warnings[-1].code == Code.FALLBACK)
    with pytest.warns(oc.OptcombWarning, match="without weights"):
        assert oc.solve_many(method, HISTORY, pooled=pooled).predict(NEW)[1] == approx(expected)


@pytest.mark.parametrize("method", ["holt_winters", "wma"])
def test_a_series_method_writes_its_forecasts(run, method):
    months = pd.period_range("2021-01", periods=46, freq="M").astype(str)
    frame = HISTORY[["unique_id", "y"]].assign(month=months[HISTORY["ds"]])
    pd.concat([frame, frame.tail(2).assign(unique_id="short")]).to_csv("in.csv", index=False)
    done = run("solve", "in.csv", "--method", method, "--set", "horizon=2", "--out", "a.xlsx")
    ahead = pd.read_excel("a.xlsx", "Forecasts", engine="calamine").set_index("unique_id")
    alone = oc.solve(
        oc.read_model("in.csv", {"method": method, "horizon": 2}).spec, oc.read_table("in.csv").series("p1")
    )
    expected = np.array([(point.value, point.upper) for point in alone.forecast], dtype=float)
    np.testing.assert_allclose(ahead.loc["p1", ["value", "upper"]].to_numpy(float), expected)
    assert ahead.loc["short", "value"].tolist() == approx([frame["y"].iloc[-1]] * 2) and "its last value" in done.err


def test_a_budget_for_each_series_is_said_to_be_so():
    assert oc.solve_many(COST, HISTORY).warnings[0].code == Code.PRICES_PER_SERIES
    assert not oc.solve_many(COST.replace(purchase="per_series"), HISTORY).warnings
    assert oc.solve_many(COST.replace(purchase="shared"), HISTORY).portfolio.cost.input == 5


@pytest.mark.slow
def test_a_pooled_cost_is_stated_once():
    results = oc.solve_many(COST, HISTORY, pooled=True)
    assert "total_cost" not in results.to_frame() and results.notes[-1].args["spent"] == "5"
