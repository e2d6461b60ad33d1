"""Origins and horizons: nothing looks ahead, and each horizon can have weights of its own."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import nnls
from support import random_table, refused

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.fitting.catalogue import METHODS
from optcomb.models.base.combination import Combination


def rolling(origins=60, horizons=(1, 2, 3), seed=0, future=0):
    """Staff are best one month ahead, and the rule farther out."""
    rng, months = np.random.default_rng(seed), pd.date_range("2015-01-01", periods=origins + 20, freq="MS")
    actual = 100 + 10 * rng.normal(size=len(months))
    made, ahead = np.repeat(np.arange(origins), len(horizons)), np.tile(horizons, origins)
    frame = pd.DataFrame({"made": months[made], "wanted": months[made + ahead], "k": ahead, "y": actual[made + ahead]})
    frame = frame.assign(
        staff=frame["y"] + (1 + ahead) * rng.normal(size=len(frame)), rule=frame["y"] + 3 * rng.normal(size=len(frame))
    )
    return frame.assign(y=frame["y"].where(made + ahead < origins + max(horizons) - future))


def simplex(rows, names=("staff", "rule")):
    errors = rows[list(names)].to_numpy() - rows[["y"]].to_numpy()
    weights = nnls(np.vstack([errors / abs(errors).max(), np.ones(len(names))]), np.append(np.zeros(len(rows)), 1))[0]
    return weights / weights.sum()


FRAME = rolling()
SHAPES = {
    "all three": FRAME,
    "two dates": FRAME.drop(columns="k"),
    "target first": FRAME[["wanted", "made", "y", "staff", "rule"]][::-1],
    "target and horizon": FRAME.drop(columns="made").rename(columns={"k": "h"}),
    "origin and horizon": FRAME.drop(columns="wanted").rename(columns={"k": "horizon"}),
    "labels": FRAME.assign(wanted=FRAME["wanted"].dt.strftime("%b %Y"), made=FRAME["made"].dt.strftime("%Y-%m")),
    "long": FRAME.melt(["made", "wanted", "k", "y"], var_name="model"),
    "actuals among the rows": pd.concat(
        [
            FRAME.drop(columns=["y", "k"]).melt(["made", "wanted"], var_name="item type"),
            FRAME[["wanted", "y"]].drop_duplicates().rename(columns={"y": "value"}).assign(**{"item type": "Actuals"}),
        ]
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_weights_by_horizon_in_any_shape(shape):
    result = oc.solve(oc.NERLS(by_horizon=True), oc.Table.from_frame(SHAPES[shape]))
    assert result.horizon_weights == {
        k: dict(zip(("staff", "rule"), map(approx, simplex(rows)), strict=True)) for k, rows in FRAME.groupby("k")
    }


@pytest.mark.parametrize("by_horizon", [False, True])
@pytest.mark.parametrize(
    ("horizons", "shift", "unknown"), [((1, 2, 3), 0, 0), ((4,), 0, 0), ((0, 1), 0, 1), ((1, 2), 14, 1)]
)
def test_a_backtest_and_a_holdout_see_only_what_was_known(horizons, shift, unknown, by_horizon):
    frame = rolling(30, horizons)
    table = oc.Table.from_frame(frame.assign(made=frame["made"] + pd.Timedelta(days=shift)))
    spec, last = oc.NERLS(by_horizon=by_horizon), frame.sort_values(["wanted", "made"]).tail(6)

    def weights(origin, k):
        known = frame[frame["wanted"] <= origin - pd.DateOffset(months=unknown)]
        return simplex(known[known["k"] == k] if by_horizon else known)

    entry = oc.compare(spec, table, holdout=6).entries[1]
    assert entry["weights"]["staff"] == approx([weights(row.made, row.k)[0] for row in last.itertuples()])
    expected = [weights(last["made"].min(), row.k) @ (row.staff, row.rule) for row in last.itertuples()]
    assert oc.solve(spec, table, holdout=6).test["forecast"] == approx(expected)


def test_an_intervals_first_fit_sees_only_what_was_known():
    frame = rolling(60, (6,))
    later = frame.tail(30)
    errors = later[["staff", "rule"]] @ simplex(frame[frame["wanted"] <= later["made"].min()]) - later["y"]
    assert oc.solve("nerls", oc.Table.from_frame(frame)).half_width == approx(np.sort(abs(errors))[29])


def test_a_change_of_regime_is_not_foreseen():
    months, late = pd.date_range("2020-01-01", periods=28, freq="MS"), np.arange(24) >= 12
    y = 50.0 + np.arange(24)
    frame = {
        "date": months[4:],
        "issued": months[:24],
        "actual": y,
        "staff": y + 1 + 5 * late,
        "rule": y + 6 - 5 * late,
    }
    entry = oc.compare("nerls", oc.Table.from_frame(frame), window=3, holdout=16).entries[1]
    assert (entry["rmse_over_mean"], entry["diebold_mariano"]["p_value"]) == approx((0.962, 0.92), abs=5e-3)


@pytest.mark.parametrize(
    "extra",
    [
        lambda days: {"week_start": days - pd.to_timedelta(days.day_of_week, "D")},
        lambda days: {"month": days.strftime("%Y-%m")},
        lambda days: {"launch": pd.Timestamp("2019-05-05")},
        lambda days: {"loaded": days + pd.Timedelta(days=2)},
        lambda days: {"same": days},
    ],
)
def test_not_every_second_date_is_an_origin(extra):
    days = pd.date_range("2021-01-01", periods=70)
    plain = random_table(0, 70).to_frame().assign(date=days)
    assert oc.Table.from_frame(plain.assign(**extra(days))).digest == oc.Table.from_frame(plain).digest


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [name for name, kind in METHODS.items() if issubclass(kind, Combination) and name != "quantile"]
)
def test_every_method_by_horizon(method, run):
    frame = rolling(50, future=2)
    frame.to_csv("t.csv", index=False)
    options = {"default_price": 1, "error_cost": {"quadratic": 9}} if method == "cost" else {}
    spec = METHODS[method](**options)
    result = oc.solve(spec.replace(by_horizon=True), oc.read_table("t.csv"))
    for point in result.forecast:
        alone = oc.solve(spec, oc.read_table("t.csv", where={"k": point.horizon}))
        same = next(own for own in alone.forecast if own.time == point.time)
        assert (point.origin, point.value, point.lower) == (same.origin, approx(same.value), approx(same.lower))
    result.save("r.json")
    result.save("r.html")
    assert oc.load_result("r.json") == result and "3 horizons" in str(result)
    frame.tail(2).drop(columns="y").to_csv("new.csv", index=False)
    predicted = run("predict", "r.json", "new.csv", "--json").json["forecast"]
    kept = ("time", "origin", "horizon", "value", "lower", "upper")
    expected = [point.model_dump(include=set(kept)) for point in result.forecast if point.origin == "2019-02-01"]
    assert predicted == [approx(point) for point in expected]


def test_a_source_that_covers_only_short_horizons():
    frame = FRAME.assign(staff=FRAME["staff"].where(FRAME["k"] < 3))
    table, spec = oc.Table.from_frame(frame), oc.NERLS(by_horizon=True)
    assert oc.solve(spec, table).horizon_weights[3] == {"staff": 0, "rule": 1}
    entry = oc.compare(spec, table).entries[1]
    far = np.array(entry["horizon"]) == 3
    assert far.sum() > 30 and set(np.array(entry["weights"]["rule"])[far]) == {1.0}


def test_scores_by_horizon_over_many_series():
    frames = {name: rolling(30, seed=seed) for seed, name in enumerate("ab")}
    panel = pd.concat(frames, names=["unique_id"]).reset_index(level=0).reset_index(drop=True)
    comparison = oc.compare("mean", panel, holdout=30)
    scored = pd.concat(own.sort_values(["wanted", "made"]).tail(30) for own in frames.values())
    expected = ((scored["staff"] - scored["y"]) ** 2).groupby(scored["k"]).mean()
    assert comparison.by_horizon().query("method == 'staff'").set_index("horizon")["mse"].to_dict() == approx(
        expected.to_dict()
    )
    many, pooled = (oc.solve_many(oc.NERLS(by_horizon=True), panel, pooled=flag) for flag in (False, True))
    assert many.to_frame().query("unique_id == 'b' and horizon == 2")["weight_staff"].item() == approx(
        simplex(frames["b"].query("k == 2"))[0]
    )
    assert pooled["a"].horizon_weights[2]["staff"] == approx(simplex(panel.query("k == 2"))[0])
    row = panel.tail(1)
    assert many.predict(row).item() == approx(row[["staff", "rule"]].to_numpy() @ simplex(frames["b"].query("k == 3")))


def test_what_cannot_be_by_horizon_is_refused():
    table, spec = oc.Table.from_frame(FRAME), oc.NERLS(by_horizon=True)
    with refused(Code.NO_HORIZONS):
        oc.solve(spec, random_table(0))
    for attempt in (lambda: spec.build(table), lambda: oc.subsets(spec, table)):
        with refused(Code.CANNOT_COMBINE):
            attempt()
    with pytest.raises(oc.InputError, match="each new row's horizon"):
        oc.solve(spec, table).predict(FRAME[["staff", "rule"]])


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "origins"), [(6, 150), (12, 150), (4, 25)])
def test_the_test_keeps_its_size_when_origins_overlap(horizon, origins):
    """The errors of A and of the mean are independent random walks from each origin, so neither is better."""
    rng, rejected = np.random.default_rng(1), []
    made = np.repeat(np.arange(origins) + 1, horizon)
    target = made + np.tile(np.arange(1, horizon + 1), origins)
    for _ in range(150):
        walk = rng.normal(size=(origins + horizon + 1, 2)).cumsum(axis=0)
        own, mean = (walk[target - 1] - walk[made - 1]).T
        frame = {"ds": target, "cutoff": made, "y": 100.0, "A": 100 + own, "B": 100 + 2 * mean - own}
        entry = oc.compare("mean", oc.Table.from_frame(frame, forecasts=["A", "B"])).entries[1]
        rejected.append(entry["diebold_mariano"]["p_value"] < 0.05)
    assert 0.01 <= np.mean(rejected) <= 0.09


def test_a_window_counts_the_same_periods_in_compare_and_solve():
    table = random_table(0, 40, 3)
    table.forecasts[[32, 34, 36], 0] = np.nan
    weights = oc.compare(oc.NERLS(window=10), table, holdout=1).weights_over_time("nerls").iloc[-1]
    assert weights.tolist() == approx(oc.solve(oc.NERLS(window=10), table.take(slice(39))).weights.tolist())
