"""Origins and horizons as people write them: on other clocks, on other days and under other names."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.optimize import nnls
from support import codes

import optcomb as oc
from optcomb.results.prediction import predicted_rows
from optcomb.tables.codes import TableCode


def panel(times, horizons=(1, 2, 3), seed=0):
    rng, count = np.random.default_rng(seed), len(times) - max(horizons)
    made, ahead = np.repeat(np.arange(count), len(horizons)), np.tile(horizons, count)
    y = (100 + 10 * rng.normal(size=len(times)))[made + ahead]
    noise = rng.normal(size=(2, len(y)))
    frame = {"date": times[made + ahead], "issued": times[made], "k": ahead, "y": y}
    return pd.DataFrame(frame | {"a": y + (1 + ahead) * noise[0], "b": y + 3 * noise[1]})


def share(rows):
    errors = rows[["a", "b"]].to_numpy() - rows[["y"]].to_numpy()
    weights = nnls(np.vstack([errors / abs(errors).max(), np.ones(2)]), np.append(np.zeros(len(rows)), 1))[0]
    return weights[0] / weights.sum()


def assert_by_horizon(written, truth, **options):
    result = oc.solve(oc.NERLS(by_horizon=True), oc.Table.from_frame(written, **options))
    assert {k: weights["a"] for k, weights in result.horizon_weights.items()} == {
        k: approx(share(rows)) for k, rows in truth.groupby("k")
    }
    assert list(result.weights.index) == ["a", "b"]


def assert_backtest(table, truth, is_known):
    last = truth.sort_values(["date", "issued"]).tail(6)
    weights = oc.compare("nerls", table, holdout=6).entries[1]["weights"]["a"]
    assert weights == approx([share(truth[is_known(row.issued)]) for row in last.itertuples()])


def apart(frame):
    return frame.drop(columns="y"), frame[["date", "y"]].drop_duplicates()


MONTHLY = panel(pd.date_range("2018-01-01", periods=40, freq="MS"))
HOURLY = panel(pd.date_range("2024-01-10", periods=60, freq="h", tz="UTC"), (3, 4, 5))
DAILY = panel(pd.date_range("2024-01-01", periods=50))


@pytest.mark.parametrize("zone", ["Etc/GMT-2", "Etc/GMT+5"])
@pytest.mark.parametrize("as_text", [False, True])
def test_origins_and_actuals_on_another_clock(zone, as_text):
    def moved(times):
        return times.dt.tz_convert(zone).map(pd.Timestamp.isoformat) if as_text else times.dt.tz_convert(zone)

    forecasts, actuals = apart(HOURLY.drop(columns="k").assign(issued=moved(HOURLY["issued"])))
    actuals = actuals.assign(date=moved(actuals["date"]))
    assert_by_horizon(forecasts, HOURLY, actuals_path=actuals)
    table = oc.Table.from_frame(forecasts, actuals_path=actuals)
    assert_backtest(table, HOURLY, lambda origin: HOURLY["date"] <= origin)


def test_a_day_is_not_over_at_nine_in_the_morning():
    table = oc.Table.from_frame(DAILY.assign(issued=DAILY["issued"] + pd.Timedelta(hours=9)))
    assert_backtest(table, DAILY, lambda origin: DAILY["date"] < origin)


@pytest.mark.parametrize(
    "written",
    [
        MONTHLY.drop(columns="date").rename(columns={"issued": "forecast_date", "k": "horizon"}),
        MONTHLY.drop(columns="issued").assign(k="M+" + MONTHLY["k"].astype(str)).rename(columns={"k": "horizon"}),
        MONTHLY.drop(columns="issued").assign(k="Lag " + MONTHLY["k"].astype(str)).rename(columns={"k": "lag"}),
        MONTHLY.drop(columns="k").assign(issued=MONTHLY["issued"].dt.strftime("%Y%m").astype(int)),
    ],
    ids=["forecast_date is the origin", "M+1", "Lag 1", "202401"],
)
def test_other_ways_to_write_them(written):
    assert_by_horizon(written, MONTHLY)


def test_years_as_targets_and_origins():
    truth = panel(np.arange(1980, 2020))
    assert_by_horizon(truth.drop(columns="k").rename(columns={"date": "year", "issued": "vintage"}), truth)


def test_sources_that_submit_on_days_of_their_own_share_a_row():
    long = MONTHLY.drop(columns="k").melt(["date", "issued", "y"], var_name="model")
    long["issued"] += pd.to_timedelta(np.where(long["model"] == "a", 3, 11), unit="D")
    assert_by_horizon(long, MONTHLY)


def test_where_takes_a_horizon_that_is_no_column():
    table = oc.Table.from_frame(MONTHLY.drop(columns="k"), where={"horizon": 2})
    assert oc.solve("nerls", table).weights["a"] == approx(share(MONTHLY[MONTHLY["k"] == 2]))


ONE_STEP = DAILY[DAILY["k"] == 1].drop(columns=["k", "issued"])


@pytest.mark.parametrize(
    "extra",
    [
        {"week_start": ONE_STEP["date"].dt.to_period("W").dt.start_time},
        {"launch": pd.Timestamp("2020-05-01")},
        {"loaded_at": pd.Timestamp("2024-06-01")},
        {"date_ly": ONE_STEP["date"] - pd.Timedelta(days=364)},
    ],
    ids=lambda extra: next(iter(extra)),
)
def test_a_harmless_second_date_is_no_origin(extra):
    assert_backtest(
        oc.Table.from_frame(ONE_STEP.assign(**extra)),
        ONE_STEP.assign(issued=ONE_STEP["date"]),
        lambda day: ONE_STEP["date"] < day,
    )


def test_a_forecast_of_counts_named_day_ahead_stays():
    frame = ONE_STEP.assign(day_ahead=ONE_STEP["a"].round().astype(int)).drop(columns="a")
    assert oc.Table.from_frame(frame).names == ("b", "day_ahead")


@pytest.mark.parametrize("days", [6, -6])
def test_weeks_dated_by_their_first_day_and_their_last(days):
    truth = panel(pd.date_range("2023-01-01" if days > 0 else "2023-01-07", periods=40, freq="7D"), (1,))
    forecasts, actuals = apart(truth.drop(columns=["k", "issued"]))
    table = oc.Table.from_frame(forecasts, actuals_path=actuals.assign(date=actuals["date"] + pd.Timedelta(days=days)))
    assert oc.solve("nerls", table).weights["a"] == approx(share(truth))
    assert TableCode.WEEKS_DATED_APART in codes(table.warnings)


def test_an_actual_is_known_only_once_it_is_published():
    forecasts, actuals = apart(MONTHLY)
    lag = pd.DateOffset(months=3)
    table = oc.Table.from_frame(forecasts, actuals_path=actuals.assign(vintage=actuals["date"] + lag))
    assert_backtest(table, MONTHLY, lambda origin: MONTHLY["date"] + lag <= origin)


@pytest.mark.parametrize("step", [1, -1])
def test_the_repeated_hour_joins_in_either_order(step):
    hours = pd.date_range("2023-10-28 18:00", periods=20, freq="h", tz="Europe/Berlin").tz_localize(None)
    truth = panel(hours, (1,)).drop(columns=["k", "issued"])
    table = oc.Table.from_frame(truth.drop(columns="y"), actuals_path=truth[["date", "y"]][::step])
    assert oc.solve("nerls", table).weights["a"] == approx(share(truth))


def test_predict_on_one_hour_keeps_its_horizon():
    truth = HOURLY.assign(date=HOURLY["date"].dt.tz_localize(None), issued=HOURLY["issued"].dt.tz_localize(None))
    result = oc.solve(oc.NERLS(by_horizon=True), oc.Table.from_frame(truth.drop(columns="k")))
    new = truth.tail(1).drop(columns=["k", "y"])
    w = share(truth[truth["k"] == 5])
    predicted = predicted_rows(result, new, {}).to_frame()
    assert (predicted["horizon"].item(), predicted["value"].item()) == (
        5,
        approx(new[["a", "b"]].to_numpy()[0] @ (w, 1 - w)),
    )


def test_predict_keeps_leading_zeros(tmp_path):
    frame = pd.concat([ONE_STEP.assign(branch=code, a=ONE_STEP["a"] + int(code)) for code in ("03", "10")])
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.drop(columns="y").head(1).to_csv(tmp_path / "new.csv", index=False)
    results = oc.solve_many("nerls", oc.read_table(tmp_path / "t.csv", series="branch"))
    predicted, w = predicted_rows(results, tmp_path / "new.csv", {}).to_frame(), share(frame[frame["branch"] == "03"])
    assert predicted["value"].item() == approx(frame[["a", "b"]].to_numpy()[0] @ (w, 1 - w))
    assert "03" in predicted.reset_index().iloc[0].tolist()
