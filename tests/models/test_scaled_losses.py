"""wape and mase, which are the MAE over a constant of the actuals."""

from itertools import combinations

import numpy as np
import pytest
from pytest import approx
from support import least_loss, monthly, on_kernels, only, panel, random_table, table_of

import optcomb as oc
from optcomb.core.codes import Code


def divisor(loss, actual, lag=12):
    return abs(actual).mean() / 100 if loss == "wape" else abs(actual[lag:] - actual[:-lag]).mean()


def least_mae(table, columns=slice(None)):
    errors = (table.forecasts - table.actual[:, None])[:, columns]
    return least_loss("mae", errors, table.actual, [(0, 1)] * errors.shape[1])


@pytest.mark.parametrize("solver", ["auto", "highs", "scip"])
@pytest.mark.parametrize("loss", ["wape", "mase"])
def test_the_optimum(loss, solver):
    table = oc.Table.from_frame(monthly(2, 40))
    result = oc.solve(oc.MinLoss(loss=loss), table, solver)
    assert result.status == "optimal"
    assert result.loss.value == approx(result.objective) == least_mae(table) / divisor(loss, table.actual)


def test_mase_takes_the_last_value_without_a_season_and_says_so():
    table = random_table(0)
    result = oc.solve(oc.MinLoss(loss="mase"), table)
    assert result.loss.value == approx(least_mae(table) / divisor("mase", table.actual, 1))
    assert only(result.notes, Code.MASE_SCALE)["lag"] == "1 period"


def test_mase_pairs_by_the_calendar_across_an_absent_month():
    frame = monthly(0, 30)
    changes = frame["actual"].mask(frame.index == 5).diff(12).abs().mean()
    table = oc.Table.from_frame(frame.drop(index=5))
    assert oc.solve(oc.MinLoss(loss="mase"), table).loss.value == approx(least_mae(table) / changes)


def test_other_rows_are_scaled_by_the_fitted_ones():
    table = oc.Table.from_frame(monthly(1, 50))
    errors, scale = (table.forecasts.mean(axis=1) - table.actual)[40:], divisor("mase", table.actual[:40])
    expected = {"mase": abs(errors).mean() / scale, "wape": 100 * abs(errors).sum() / table.actual[40:].sum()}
    test = oc.solve(oc.Mean(loss="mase"), table, holdout=10).test
    for losses in (test["losses"], oc.compare(["mean"], table, holdout=10).entries[0]["losses"]):
        assert {name: losses[name] for name in expected} == approx(expected)
    assert test["loss"]["value"] == approx(expected["mase"])


@pytest.mark.parametrize("pooled", [False, True])
def test_a_backtest_of_many_series(pooled):
    table = oc.Table.from_frame(panel(3, 40))
    errors = [(own.forecasts.mean(axis=1) - own.actual)[-6:] for own in table.each_series()]
    scaled = [
        abs(e).mean() / divisor("mase", own.actual[:-6]) for e, own in zip(errors, table.each_series(), strict=True)
    ]
    losses = oc.compare(["mean"], table, holdout=6, pooled=pooled).entries[0]["losses"]
    assert losses["mase"] == approx(np.mean(scaled))
    assert losses["wape"] == approx(
        100 * np.abs(errors).sum() / sum(own.actual[-6:].sum() for own in table.each_series())
    )


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize("loss", ["wape", "mase"])
def test_a_shared_purchase(loss, solver):
    frame, prices = panel(3, 20), {"f1": 0.0, "f2": 9.0, "f3": 4.0}
    frame.loc[frame["unique_id"] == "s1", ["actual", *prices]] *= 1000
    table, rate = oc.Table.from_frame(frame), {"wape": 20, "mase": 150}[loss]
    totals = [
        sum(list(prices.values())[c] for c in chosen)
        + rate * sum(least_mae(own, list(chosen)) / divisor(loss, own.actual) for own in table.each_series())
        for size in (1, 2, 3)
        for chosen in combinations(range(3), size)
    ]
    spec = oc.Cost(prices=prices, loss=loss, error_cost={"linear": rate}, purchase="shared", beat_best=True)
    whole = oc.solve_many(spec, table, solver).portfolio
    assert (whole.status, whole.cost.total) == ("optimal", approx(min(totals)))


@pytest.mark.parametrize("loss", ["wape", "mase"])
def test_in_bulk(loss):
    table = oc.Table.from_frame(panel(4, 20))
    with on_kernels():
        found = [own.loss.value for own in oc.solve_many(oc.MinLoss(loss=loss), table).values()]
    assert found == approx([least_mae(own) / divisor(loss, own.actual) for own in table.each_series()])


@pytest.mark.parametrize(("loss", "actual"), [("wape", 0.0), ("mase", 4.0)])
def test_nothing_to_divide_by(loss, actual):
    with pytest.raises(oc.InputError, match=f"{loss} divides by"):
        oc.solve(oc.MinLoss(loss=loss), table_of([actual] * 3, A=[1, 2, 3], B=[2, 1, 1]))


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
@pytest.mark.parametrize("loss", ["wape", "mase"])
def test_holt_winters(loss, solver):
    pytest.importorskip("cyipopt")
    frame = monthly(rows=30)[["date", "actual"]]
    table, actual = oc.Table.from_frame(frame), frame["actual"].to_numpy()
    found = [oc.solve(oc.HoltWinters(loss=own, period=4, beta=0, gamma=0.2), table, solver) for own in (loss, "mae")]
    scale = divisor(loss, actual[4:] if loss == "wape" else actual, 4)
    assert found[0].loss.value == approx(found[1].loss.value / scale, rel=1e-4)
    assert found[0].update(table).loss.value == approx(found[0].loss.value)


@pytest.mark.parametrize("method", ["holt_winters:trend=auto:seasonal=auto", "wma"])
def test_predict_takes_newer_values_of_each_series(run, method):
    frame = panel(2, 40)[["unique_id", "date", "actual"]]
    saved = oc.solve_many(method, frame[frame["date"] < "2018"])
    saved.save("r.json")
    frame[frame["date"] >= "2018"].to_csv("new.csv", index=False)
    rows = run("predict", "r.json", "new.csv", "--json", "--report", "p.html").json["forecast"]
    alone = saved["s0"].predict(frame[frame["unique_id"] == "s0"].drop(columns="unique_id"))
    assert (rows[0]["time"], rows[0]["value"]) == ("2018-05", approx(alone["2018-05"]))
    assert saved.predict(frame)["s0", "2018-05"] == approx(alone["2018-05"])


def test_pooled_mase_gives_each_series_its_own_scale():
    frame = panel(3, 30)
    frame.loc[frame["unique_id"] == "s1", ["actual", "f1", "f2", "f3"]] *= 1000
    table = oc.Table.from_frame(frame)
    scaled = np.vstack(
        [(own.forecasts - own.actual[:, None]) / divisor("mase", own.actual) for own in table.each_series()]
    )
    least = least_loss("mae", scaled, table.actual, [(0, 1)] * 3)
    found = oc.solve_many(oc.MinLoss(loss="mase"), table, pooled=True)
    assert (found["s0"].status, found["s0"].objective) == ("optimal", approx(least))
    assert np.average([own.loss.value for own in found.values()], weights=[30, 31, 32]) == approx(least)


def test_a_failed_series_does_not_stop_predict():
    frame = panel(2, 30)
    frame = frame[(frame["unique_id"] == "s0") | (frame["date"] < "2015-04")]
    saved = oc.solve_many("holt_winters:search=grid", frame)
    with pytest.warns(oc.OptcombWarning, match="s1"):
        assert saved.predict(frame)["s0"].tolist() == approx([point.value for point in saved["s0"].forecast])
