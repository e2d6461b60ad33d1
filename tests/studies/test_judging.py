"""`compare` ranks and tests by the user's loss, and whole origins can be held out."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import codes, only, plain_loss, planner_frame, refused

import optcomb as oc
from optcomb.core.codes import Code

SHORTAGE = {"loss": "asymmetric", "over": 1, "under": 9}


@pytest.fixture(scope="module")
def leaning():
    rng = np.random.default_rng(0)
    actual = rng.uniform(400, 600, 60)
    forecasts = {name: actual + lean + rng.normal(0, 10, 60) for name, lean in {"a": 0, "b": 15, "c": -15}.items()}
    return pd.DataFrame({"actual": actual, **forecasts})


def entry_of(comparison, method):
    return next(entry for entry in comparison.entries if entry["method"] == method)


def errors_of(entry):
    return np.array(entry["forecast"]) - entry["actual"]


def test_the_winner_on_the_users_loss_is_the_headline(leaning):
    comparison = oc.compare([oc.NERLS(**SHORTAGE), oc.MinLoss(**SHORTAGE)], leaning, holdout=30)
    best, mean = entry_of(comparison, "min_loss"), entry_of(comparison, "mean")
    assert best["rmse_over_mean"] > 1 > best["loss_over_mean"]
    assert "min_loss was the best combination, with its asymmetric loss" in " ".join(str(comparison).split())
    costs = [np.maximum(errors, -9 * errors) for errors in map(errors_of, (best, mean))]
    assert best["diebold_mariano"]["p_value"] == approx(oc.diebold_mariano(*costs, power=1).p_value)
    assert not comparison.entries[0]["warnings"]


@pytest.mark.parametrize("loss", ["rmse", "mse", "theil", "mae", "mape", "smape", "wape", "mase", "last_error"])
def test_loss_over_mean_is_the_ratio_of_the_losses(leaning, loss):
    comparison = oc.compare([oc.BatesGranger(loss=loss)], leaning, holdout=20)
    mean = entry_of(comparison, "mean")
    for entry in comparison.entries:
        ours, theirs = (plain_loss(loss, errors_of(one), np.array(mean["actual"])) for one in (entry, mean))
        assert entry["loss_over_mean"] == approx(ours / theirs)


def test_a_python_function_is_called_and_ranks(leaning):
    def worst_miss(actual, forecast):
        return float(abs(actual - forecast).max())

    comparison = oc.compare([oc.NERLS(loss=worst_miss)], leaning, holdout=20)
    ours, mean = entry_of(comparison, "nerls"), entry_of(comparison, "mean")
    assert ours["losses"]["worst_miss"] == approx(abs(errors_of(ours)).max())
    assert ours["loss_over_mean"] == approx(abs(errors_of(ours)).max() / abs(errors_of(mean)).max())
    assert "worst_miss" in str(comparison).splitlines()[0] + str(comparison).splitlines()[1]


def test_many_series_and_their_horizons_have_the_ratio():
    comparison = oc.compare([oc.BatesGranger(loss="mae")], planner_frame(3, 14, 2), holdout_origins=4)
    ours, mean = entry_of(comparison, "bates_granger"), entry_of(comparison, "mean")
    for part in (lambda entry: entry, lambda entry: entry["series"]["s1"], lambda entry: entry["horizons"]["2"]):
        assert part(ours)["loss_over_mean"] == approx(part(ours)["losses"]["mae"] / part(mean)["losses"]["mae"])


def test_where_losses_differ_the_model_file_decides_and_it_is_said(leaning, run, tmp_path):
    comparison = oc.compare([oc.BatesGranger(loss="mape"), oc.NERLS(loss="mae")], leaning)
    assert only(comparison.entries[0]["warnings"], Code.LOSSES_DIFFER)["loss"] == "mape"
    assert not codes(oc.compare(["nerls", oc.BatesGranger(loss="mae")], leaning).entries[0]["warnings"])
    leaning.to_csv(tmp_path / "t.csv", index=False)
    (tmp_path / "m.toml").write_text('[data]\npath = "t.csv"\n[model]\nmethod = "nerls"\nloss = "mae"\n')
    done = run("compare", "m.toml", "--method", "bates_granger:loss=mape,nerls", "--json")
    assert done.json[0]["judged_by"] == "mae" and "the model file's" in done.err


def test_holdout_origins_keeps_whole_origins_and_fits_on_what_was_known():
    frame = planner_frame(1, 20, 3).drop(columns="unique_id")
    origins = sorted(frame.dropna()["cutoff"].unique())[-5:]
    result = oc.solve("nerls", frame, holdout_origins=5)
    assert sorted(set(result.test["origin"])) == origins
    assert result.test["rows"] == frame.dropna()["cutoff"].isin(origins).sum()
    assert result.weights.to_numpy() == approx(oc.solve("nerls", frame[frame["ds"] <= origins[0]]).weights.to_numpy())
    backtest = oc.compare(["nerls"], frame, holdout_origins=5).entries[1]
    assert sorted(set(backtest["origin"])) == origins and backtest["rows"] == result.test["rows"]


def test_without_origins_each_period_is_one(leaning):
    assert oc.solve("nerls", leaning, holdout_origins=7) == oc.solve("nerls", leaning, holdout=7)


def test_a_shared_purchase_holds_out_the_same_origins_of_every_series():
    frame = planner_frame(3, 16, 2)
    frame = frame[(frame["unique_id"] != "s1") | (frame["ds"] < "2015-10")]
    spec = oc.Cost(purchase="shared", default_price=0, loss="mae", error_cost={"linear": 1})
    result = oc.solve_many(spec, frame, holdout_origins=4)
    assert result["s1"].solved and result["s1"].test is None
    assert result.portfolio.details["holdout"]["rows"] == (frame.dropna()["cutoff"] >= "2015-12").sum()
    assert "rows from 4 origins" in str(result)


def test_holdout_origins_is_refused_with_holdout_or_when_too_long(leaning, run, tmp_path):
    with refused(Code.INVALID_OPTION):
        oc.solve("nerls", leaning, holdout=3, holdout_origins=3)
    with refused(Code.HOLDOUT_TOO_LONG, rows=60):
        oc.solve("nerls", leaning, holdout_origins=60)
    leaning.to_csv(tmp_path / "t.csv", index=False)
    assert run("solve", "t.csv", "--holdout-origins", 4, "--json").json["test"]["rows"] == 4
    done = run("compare", "t.csv", "--holdout-origins", 0)
    assert done.code == 2 and "--holdout-origins" in done.err


@pytest.mark.parametrize("validate", [False, True])
def test_a_series_that_starts_among_the_held_out_origins_is_new(validate):
    frame = planner_frame(3, 16, 1).dropna()
    frame = frame[(frame["unique_id"] != "s1") | (frame["cutoff"] >= "2016-02")]
    spec = oc.Cost(purchase="shared", default_price=0, error_cost={"linear": 1}, by_horizon=True, validate=validate)
    result = oc.solve_many(spec, frame, holdout_origins=4)
    assert result["s1"].solved if validate else result["s1"].message.code == Code.NO_ACTUALS
    assert "Buy" not in str(result["s0"]) and "In the shared purchase" in str(result["s0"])


def test_a_holdout_that_leaves_no_horizon_is_refused_with_seasons_too():
    frame = planner_frame(1, 2, 1).dropna().drop(columns="unique_id")
    with refused(Code.HOLDOUT_TOO_LONG):
        oc.solve(oc.BatesGranger(seasons=2, by_horizon=True), frame, holdout_origins=2)
