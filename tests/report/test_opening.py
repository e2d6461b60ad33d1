"""The first paragraph, the pictures' conventions, and the study of solvers."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import GDP_COST, ROOT, monthly, panel, table_of

import optcomb as oc
from optcomb.report.figures import figures
from optcomb.results.document import amount
from optcomb.solvers import Answer, Solver, registry

DEMAND = oc.read_table(ROOT / "models/demand.csv")


def opening(result):
    return str(result).partition("\n\n")[0]


def turning(rows=40, late=10):
    """A is far the better until the last rows, where B is."""
    noise, early = np.random.default_rng(0).normal(size=(2, rows)), np.arange(rows) < rows - late
    return table_of(
        np.full(rows, 50.0), A=50 + noise[0] * np.where(early, 1, 9), B=50 + noise[1] * np.where(early, 5, 1)
    )


@pytest.mark.parametrize("method", ["nerls", "online", "nerls:seasons=2"])
def test_a_loss_on_held_out_rows_is_in_the_headline(method):
    assert "lost to the plain mean" in str(oc.solve(method, turning(), holdout=10)).splitlines()[0]
    assert "lost" not in opening(oc.solve(method, turning(late=0), holdout=10))


def test_so_it_is_for_a_purchase_and_for_many_series():
    spec = oc.Cost(prices={"A": 12_000, "B": 0}, loss="mae", error_cost={"linear": 10_000})
    result = oc.solve(spec, turning(), holdout=10)
    loses = result.test["cost"]["total"] - 10_000 * abs(turning().forecasts[30:, 1] - 50).mean()
    assert str(result).startswith("Buy A. That costs 12,000 and, counting errors, saves ")
    assert f"But on held-out rows it loses {loses:,.0f} against" in str(result).splitlines()[0]
    assert "optimal" not in opening(result) and f"Total cost {result.cost.total:,.3f}: optimal (proved)." in str(result)
    frame = turning().to_frame().assign(ds=range(40))
    many = frame.loc[[*frame.index] * 2].assign(unique_id=["x"] * 40 + ["y"] * 40)
    assert "lost to the plain mean" in str(oc.solve_many("nerls", many, holdout=10)).splitlines()[0]


def test_subscriptions_go_by_name_and_free_sources_are_used():
    bundles = {"Feed": {"price": 260, "forecasts": ["weather", "agency"]}}
    prices = {"arima": 150, "ets": 5000, "sales_team": 0, "last_year": 0}
    spec = oc.Cost(prices=prices, bundles=bundles, error_cost={"linear": 200}, current=["ets", "arima"])
    said = opening(result := oc.solve(spec, DEMAND))
    assert said.startswith("Keep arima; buy Feed; cancel ets. That costs 410") and "Use the free" in said
    assert f"saves {result.details['savings']['current']['amount']:,.0f} against today's purchase" in said
    assert opening(oc.solve(spec.replace(input_budget=0, current=None), DEMAND)).startswith("Buy nothing; use the free")


def test_baselines_are_the_mean_and_the_best_forecast():
    table = oc.Table.from_frame(monthly())
    errors, found = (
        table.forecasts - table.actual[:, None],
        oc.solve(oc.NERLS(loss="mae", discount=0.9), table).baselines,
    )
    assert found["mean"]["loss"]["value"] == approx(abs(errors.mean(axis=1)).mean())
    assert found["best_single"]["loss"]["value"] == approx(abs(errors).mean(axis=0).min())


def test_a_forecast_keeps_its_colour_and_budgets_are_steps(gdp, k2):
    weights, lines = figures(oc.solve("nerls", DEMAND))
    colours = dict(zip(weights.data[0].y, weights.data[0].marker.color, strict=True))
    ratios, _, *over_time = figures(oc.compare(["nerls", "bates_granger"], DEMAND, holdout=4))
    drawn = [(trace.name, trace.line.color) for figure in (lines, *over_time) for trace in figure.data]
    drawn += zip(ratios.data[0].y, ratios.data[0].marker.color, strict=True)
    assert {pair for pair in drawn if pair[0] in colours} == set(colours.items()) and len(set(colours.values())) == 6
    assert oc.sweep(k2, gdp, {"input_budget": [700, 900, 1100]}).plot().data[0].line.shape == "hv"


def test_a_sweep_of_solvers(run):
    done = run("sweep", GDP_COST, "--vary", "solver=scip,nosuch,activeset,highs", "--out", "s.json")
    frame = oc.load_result("s.json").to_frame().set_index("solver")
    assert done.code == 0 and done.out.startswith("The solvers agree: scip and activeset")
    assert (
        frame["status"].tolist() == ["optimal", "failed", "optimal", "failed"] and "nosuch" in frame["reason"]["nosuch"]
    )
    assert frame.loc["scip", ["objective", "bound", "gap"]].tolist() == approx([848.310, 848.310, 0], abs=1e-3)
    assert (frame["seconds"] > 0).all() and frame["agrees"].tolist() == [True, None, True, None]


def test_a_solver_that_falls_short_is_named(monkeypatch):
    class Equal(Solver):
        name, abilities, reads_model = "equal", {"QP": "heuristic"}, False

        def version(self):
            return "1"

        def solve(self, problem, settings):
            return Answer("limit", weights=np.full(6, 1 / 6))

    solvers = {**registry.registered(), "equal": Equal()}
    monkeypatch.setattr(registry, "registered", lambda: solvers)
    found = oc.sweep("nerls", DEMAND, {"solver": ["highs", "equal"], "window": [30, 60]})
    assert [result.agrees for result in found] == [True, True, False, False] and "equal fell short" in opening(found)


@pytest.mark.parametrize("purchase", ["shared", "per_series"])
def test_a_missing_solver_is_a_row_for_many_series_too(purchase):
    spec = oc.Cost(default_price=1, loss="mae", error_cost={"linear": 9}, purchase=purchase)
    frame = oc.sweep(spec, panel(2), {"solver": ["highs", "nosuch", "auto"]}).to_frame()
    assert frame["agrees"].tolist()[:3] == [True, None, True] and frame["status"][1] == "failed"


def test_one_series_is_held_out_against_todays_purchase():
    table = turning()
    spec = oc.Cost(prices={"A": 50, "B": 100}, loss="mae", error_cost={"linear": 100}, current=["B"], max_forecasts=1)
    result, errors = oc.solve(spec, table, holdout=10), abs(table.forecasts[30:] - 50).mean(axis=0)
    loses = 100 * (errors[0] - errors[1]) - 50
    assert result.details["holdout"]["savings"] == approx({"current": -loses, "best_single": 0})
    assert f"But on held-out rows it loses {amount(loses)} against today's purchase." in str(result).splitlines()[0]
    assert "saves" not in opening(oc.solve(spec.replace(debias=True, loss="last_error"), table))


def test_a_new_product_and_a_cancelled_vendor():
    frame = panel(3, 30).assign(horizon=1)
    frame = pd.concat([frame, frame.assign(horizon=2, f1=frame["f1"] + 1)], ignore_index=True)
    frame = frame[(frame["unique_id"] != "s2") | (frame["date"] > frame["horizon"].map({1: "2017-04", 2: "2017-05"}))]
    frame = frame.assign(
        actual=frame["actual"].mask(frame["date"] > "2017-05"), f3=frame["f3"].mask(frame["date"] == "2017-05")
    )
    options = {"purchase": "shared", "by_horizon": True, "current": ["f3"], "never_use": ["f3"]}
    found = oc.solve_many(oc.Cost(prices={"f1": 0, "f2": 1, "f3": 5}, error_cost={"linear": 99}, **options), frame)
    ahead = found.forecasts().query("unique_id == 's2'")
    assert ahead["value"].notna().all() and ahead["fallback"].notna().tolist() == (ahead["horizon"] == 2).tolist()
    with pytest.warns(oc.OptcombWarning, match="without weights: s2"):
        assert sorted(found.predict(frame.query("unique_id == 's2' and date > '2017-05'"))) == approx(
            sorted(ahead["value"])
        )
    assert found.portfolio.weights.to_dict() == approx(found.weights.mean().to_dict())
    assert list(found.portfolio.details["savings"]) == ["free", "best_single"]
