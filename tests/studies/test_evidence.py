"""Backtests, the Diebold-Mariano test and the subset study."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import ROOT, monthly, random_table

import optcomb as oc
from optcomb.studies.subsets import shares_beating_mean

METHODS = {
    "nerls": oc.NERLS(),
    "erls": oc.ERLS(),
    "faded": oc.BatesGranger(discount=0.8),
    "faded nerls": oc.NERLS(discount=0.9, shrink=0.2),
    "seasonal": oc.BatesGranger(seasons=4, discount=0.9),
    "hellwig": oc.Hellwig(),
    "ols": oc.OLS(),
    "lad": oc.LAD(),
    "eigen": oc.Eigen(),
    "theil": oc.InverseLoss(loss="theil"),
    "mae": oc.MinLoss(loss="mae"),
    "auto": oc.Auto(),
    "median": oc.Median(),
}


def test_diebold_mariano_matches_r(electricity, from_r):
    errors = dict(zip(electricity.names, (electricity.actual[:, None] - electricity.forecasts).T, strict=True))
    for case in from_r["dm_test"]["cases"]:
        pair = (errors[case[which]][-case["n"] :] for which in ("e1", "e2"))
        found = oc.diebold_mariano(*pair, case["h"], case["power"], case["varestimator"])
        assert found == approx((case["statistic"], case["p_value"]), abs=1e-9)


def test_diebold_mariano_is_undefined_for_equal_errors():
    assert np.isnan(oc.diebold_mariano([1, 2, 3], [1, -2, 3]).p_value)


@pytest.mark.slow
def test_backtests_on_real_data(electricity, shared):
    survey = oc.read_table(shared / "spf_cpi_h1_core.csv", missing="fill")
    for table, options, nerls in ((electricity, {"holdout": 39}, 0.961), (survey, {"holdout": 87, "gap": 1}, 1.022)):
        ratios = oc.compare(["nerls", "auto"], table, **options).summary().set_index("method")["rmse_over_mean"]
        assert ratios["nerls"] == approx(nerls, abs=1e-3)
        assert ratios["auto"] <= 1.01


@pytest.mark.slow
@pytest.mark.parametrize(("window", "gap"), [(None, 0), (20, 0), (None, 2), (20, 1)])
def test_a_backtest_is_a_loop_of_solves(window, gap):
    table = oc.Table.from_frame(monthly(rows=34))
    entries = {
        entry["method"]: entry for entry in oc.compare(METHODS, table, holdout=4, window=window, gap=gap).to_data()
    }
    for label, spec in METHODS.items():
        expected = [
            oc.solve(spec, table.take(slice(row - gap - window if window else 0, row - gap)))
            .predict(table.take([row]))
            .iloc[0]
            for row in range(30, 34)
        ]
        assert entries[label]["forecast"] == approx(expected, rel=1e-8), label
        assert entries[label]["losses"]["mae"] == approx(np.abs(expected - table.actual[30:]).mean())


@pytest.mark.slow
@pytest.mark.parametrize("gap", [0, 2])
def test_future_actuals_never_reach_earlier_weights(gap):
    frame = monthly(rows=70)
    changed = frame.assign(actual=frame["actual"] + 30 * (frame.index >= 60))
    before, after = (oc.compare(METHODS, oc.Table.from_frame(one), holdout=20, gap=gap) for one in (frame, changed))
    unaffected = 11 + gap
    for old, new in zip(before.to_data(), after.to_data(), strict=True):
        assert old["forecast"][:unaffected] == new["forecast"][:unaffected]
        assert old.get("half_width", [])[:unaffected] == new.get("half_width", [])[:unaffected]
    assert before.weights_over_time("erls")[:unaffected].equals(after.weights_over_time("erls")[:unaffected])
    assert (
        not before.weights_over_time("erls").iloc[unaffected].equals(after.weights_over_time("erls").iloc[unaffected])
    )


def test_coverage_is_measured():
    entry = oc.compare([oc.NERLS(confidence=0.8)], random_table(0, 900)).to_data()[1]
    inside = np.abs(np.subtract(entry["forecast"], entry["actual"])) <= entry["half_width"]
    assert entry["coverage"] == inside.mean() == approx(0.8, abs=0.04)


def cross_validation_frame(name, seed):
    rng, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=40)
    actual = 50 + rng.normal(size=40)
    frame = pd.DataFrame(
        [(name, days[c + h], days[c], actual[c + h]) for c in range(0, 30, 2) for h in (1, 2, 3)],
        columns=["unique_id", "ds", "cutoff", "y"],
    )
    frame["ETS"], frame["ARIMA"] = (frame["y"] + spread * rng.normal(size=len(frame)) for spread in (1, 2))
    return frame.assign(**{"ETS-lo-95": frame["ETS"] - 2, "ETS-hi-95": frame["ETS"] + 2})


def test_nixtla_frames():
    frame = cross_validation_frame("a", 0)
    table = oc.Table.from_frame(frame)
    assert table.names == ("ETS", "ARIMA")
    entry = oc.compare(["bates_granger"], table, holdout=9).to_data()[1]
    for (_, row), weight in zip(
        frame.sort_values(["ds", "cutoff"]).tail(9).iterrows(), entry["weights"]["ETS"], strict=True
    ):
        known = frame[frame["ds"] <= row["cutoff"]]
        inverse = 1 / (known[["ETS", "ARIMA"]].sub(known["y"], axis=0) ** 2).sum()
        assert weight == approx(inverse["ETS"] / inverse.sum())
    assert entry["diebold_mariano"]["horizon"] == 3


def test_many_series_add_up():
    frames = [
        cross_validation_frame("a", 0),
        cross_validation_frame("b", 1),
        cross_validation_frame("short", 2).head(2),
    ]
    entry = oc.compare(["nerls"], oc.Table.from_frame(pd.concat(frames)), holdout=9).to_data()[1]
    alone = [
        oc.compare(["nerls"], oc.Table.from_frame(frame), holdout=9).to_data()[1]["losses"] for frame in frames[:2]
    ]
    assert entry["series"]["b"]["losses"] == approx(alone[1])
    assert entry["losses"]["rmse"] == approx(np.sqrt((alone[0]["mse"] + alone[1]["mse"]) / 2))
    assert entry["failed_series"] == 1 and "too few" in entry["series"]["short"]["reason"]


def test_a_pooled_backtest_sees_no_series_future():
    frame = pd.concat([cross_validation_frame("a", 0), cross_validation_frame("b", 1)], ignore_index=True)
    entry = oc.compare(["bates_granger"], oc.Table.from_frame(frame), holdout=1, pooled=True).to_data()[1]
    last = frame.iloc[-1]
    known = frame[frame["ds"] <= last["cutoff"]]
    inverse = 1 / (known[["ETS", "ARIMA"]].sub(known["y"], axis=0) ** 2).sum()
    assert entry["series"]["b"]["losses"]["mae"] == approx(
        abs(last[["ETS", "ARIMA"]] @ inverse / inverse.sum() - last["y"])
    )


def test_the_papers_table_4_gives_its_table_5():
    losses = pd.read_csv(ROOT / "tests/data/perzynska_table_4.csv", comment="#", dtype={"subset": str})
    shares = shares_beating_mean(losses.assign(size=losses["subset"].str.len()), ["BG", "mBG"]).round(1)
    assert shares.to_numpy().tolist() == [[53.3, 85.0, 93.3, 100, 100, 80.7], [60.0, 85.0, 100, 100, 100, 84.2]]


@pytest.mark.slow
def test_subsets_are_a_loop_of_solves():
    table = oc.Table.from_frame(monthly(rows=40, count=4))
    study = oc.subsets(METHODS, table, holdout=8, loss="mape")
    chosen = [subset for size in (2, 3, 4) for subset in combinations(table.names, size)]
    assert study.losses["forecasts"].tolist() == chosen
    for row in (0, 7, 10):
        own = table.select(chosen[row])
        for label, spec in METHODS.items():
            assert study.losses[label][row] == approx(oc.solve(spec, own, holdout=8).test["losses"]["mape"]), label
        assert study.losses["capacity"][row] == approx(
            oc.solve(oc.Hellwig(), own, holdout=8).details["integral_capacity"]
        )
    assert study.ranking["capacity"].is_monotonic_decreasing


def test_ties_with_the_mean():
    shares = [oc.subsets(["median"], random_table(0, 20, 3), ties=ties).shares["2"].iloc[0] for ties in ("lose", "win")]
    assert shares == [0, 100]


def test_too_many_subsets_are_refused():
    with pytest.raises(oc.InputError, match=r"131,054 subsets.*doubles"):
        oc.subsets(None, random_table(0, 30, 17))
