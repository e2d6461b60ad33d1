"""A constraint that a subclass adds holds on every route. `bounds` says the same thing, and is the reference."""

import numpy as np
import pyomo.environ as pyo
import pytest
from own import CappedCost, CappedERLS, CappedMinLoss, CappedNERLS
from pytest import approx
from support import PRICES, ROOT, monthly, panel, refused

import optcomb as oc
from optcomb.core.codes import Code

TABLE = oc.Table.from_frame(monthly(rows=44))
AHEAD = oc.Table.from_frame(monthly(rows=44).assign(actual=lambda frame: frame["actual"].where(frame.index < 42)))
MONEY = {"prices": {"f1": 1, "f2": 3, "f3": 2}, "error_cost": {"quadratic": 40}}
CAP = {"f1": (0, 0.1)}
PAIRS = [
    (CappedNERLS(), oc.NERLS(bounds=CAP)),
    (CappedERLS(), oc.ERLS(bounds={"f1": (-np.inf, 0.1)})),
    (CappedMinLoss(loss="asymmetric", over=3), oc.MinLoss(loss="asymmetric", over=3, bounds=CAP)),
    (CappedCost(**MONEY), oc.Cost(**MONEY, bounds=CAP)),
]
ROUTES = {
    "solve": lambda spec: oc.solve(spec, TABLE).weights,
    "interval": lambda spec: [oc.solve(spec.replace(window=30), AHEAD).forecast[0].std_error],
    "holdout": lambda spec: oc.solve(spec, TABLE, holdout=5).test["forecast"],
    "backtest": lambda spec: oc.compare(spec, TABLE, holdout=4).weights_over_time(spec.method),
    "many": lambda spec: oc.solve_many(spec, panel(3)).weights,
    "many on scip": lambda spec: oc.solve_many(spec, panel(3), "scip").weights,
    "pooled": lambda spec: oc.solve_many(spec, panel(3), pooled=True).weights,
    "sweep": lambda spec: [result.weights for result in oc.sweep(spec, TABLE, {"window": [20, 44]})],
}


@pytest.mark.slow
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("own", "bounded"), PAIRS, ids=lambda spec: spec.method)
def test_every_route_honours_the_constraint(own, bounded, route):
    found, expected, free = (np.array(ROUTES[route](spec)) for spec in (own, bounded, bounded.replace(bounds=None)))
    assert found == approx(expected, abs=1e-6) and found != approx(free, abs=1e-3)


def test_subsets_cap_the_forecast_that_is_named():
    losses = oc.subsets({"own": CappedNERLS()}, TABLE, holdout=10).losses
    for names, loss in zip(losses["forecasts"], losses["own"], strict=True):
        spec = oc.NERLS(bounds=CAP if "f1" in names else None)
        assert loss == approx(oc.solve(spec, TABLE.select(names), holdout=10).test["loss"]["value"])


@pytest.mark.slow
def test_the_studies_of_a_purchase():
    own, bounded = PAIRS[-1]
    for study in (oc.frontier, lambda spec, table: oc.sweep(spec, table, {"input_budget": [0.5, 1, 2, 3, 4, 5, 6]})):
        for found, expected in zip(study(own, TABLE), study(bounded, TABLE), strict=True):
            assert (found.status, found.bought) == (expected.status, expected.bought)
            assert (found.smallest_budget, found.objective) == (expected.smallest_budget, approx(expected.objective))
    found, expected = (oc.explain(spec, TABLE).explanation["forecasts"] for spec in (own, bounded))
    assert [one["flip_price"] for one in found.values()] == approx([one["flip_price"] for one in expected.values()])


class Tied(oc.Cost):
    """Holt is sold only with IBnGR."""

    method: str = "tied"

    def constraints(self, model, data):
        model.tie = pyo.Constraint(expr=model.use["Holt"] <= model.use["IBnGR"])


@pytest.mark.slow
def test_a_forecast_bought_with_no_weight_is_paid_for(gdp, tmp_path):
    points = oc.frontier(Tied(prices=PRICES), gdp)
    assert all(point.cost.input == sum(PRICES[name] for name in point.bought) for point in points)
    assert {"IBnGR" in point.bought for point in points if point.weights["Holt"]} == {True}
    points[-1].save(tmp_path / "r.json")
    assert str(oc.load_result(tmp_path / "r.json")).startswith("Buy ")
    points[-1].save(tmp_path / "r.html")
    assert "sliders are left out" in (tmp_path / "r.html").read_text()


@pytest.mark.slow
def test_studies_that_would_ignore_the_algebra_refuse(gdp):
    class Penalised(oc.Cost):
        method: str = "penalised"

        def objective(self, model, data):
            return super().objective(model, data) + 1e4 * model.weight["Holt"]

    class Half(oc.Cost):
        method: str = "half"

        def constraints(self, model, data):
            model.half = pyo.Constraint(expr=model.input_cost <= 0.5 * model.total_cost)

    money = {"prices": PRICES, "error_cost": {"quadratic": 1000}}
    assert oc.solve(Penalised(**money), gdp).objective == approx(
        oc.solve(oc.Cost(**money, never_use="Holt"), gdp).objective
    )
    for study, kind in ((oc.frontier, Penalised), (oc.explain, Penalised), (oc.explain, Half)):
        with refused(Code.CANNOT_COMBINE):
            study(kind(**money), gdp)


@pytest.mark.slow
def test_hooks_that_read_options_or_fix_a_purchase(gdp):
    class Reads(oc.Cost):
        method: str = "reads"

        def constraints(self, model, data):
            spent = sum(self.prices[f] * model.use[f] for f in model.forecasts)
            model.share = pyo.Constraint(expr=spent <= 0.15 * self.budget)

    class Keeps(oc.Cost):
        method: str = "keeps"

        def constraints(self, model, data):
            model.use["SKN"].fix(1)

    money = {"prices": PRICES, "error_cost": {"quadratic": 1000}}
    short = oc.solve(Reads(**money, budget=100), gdp)
    assert (short.status, short.smallest_budget) == ("infeasible", None)
    with refused(Code.CANNOT_COMBINE):
        oc.explain(Reads(**money, budget=5000), gdp)
    assert oc.explain(Keeps(**money), gdp).explanation["forecasts"]["SKN"]["reason"] == "needed at any price"
    assert oc.solve(Keeps(**money, never_use="SKN"), gdp).status == "infeasible"


def test_a_regression_through_the_origin():
    class Through(oc.OLS):
        method: str = "through"

        def constraints(self, model, data):
            model.no_shift = pyo.Constraint(expr=model.intercept == 0)

    assert oc.solve(Through(), TABLE).weights.tolist() == approx(np.linalg.lstsq(TABLE.forecasts, TABLE.actual)[0])


@pytest.mark.slow
def test_models_of_one_series():
    class Even(oc.WMA):
        method: str = "even"

        def constraints(self, model, data):
            model.even = pyo.Constraint(expr=model.weight["lag_1"] == model.weight["lag_2"])

    class Slow(oc.HoltWinters):
        method: str = "slow"

        def constraints(self, model, data):
            model.slow = pyo.Constraint(expr=model.alpha + model.gamma <= 0.1)

    table = oc.read_table(ROOT / "models/demand.csv")
    values = table.actual[~np.isnan(table.actual)]
    assert oc.solve(oc.WMA(lags=2), table).weights["lag_1"] > 0.6
    assert oc.solve(Even(lags=2), table).forecast[0].value == approx(values[-2:].mean())
    assert oc.rolling_forecasts(table, [Even(lags=2)]).forecasts[-1, 0] == approx(values[-2:].mean())
    free, slow = (oc.solve(spec, table).parameters for spec in (oc.HoltWinters(), Slow()))
    assert slow["alpha"] + slow["gamma"] <= 0.1 + 1e-7 < free["alpha"] + free["gamma"]
    for attempt in (lambda: oc.solve(Even(), table), lambda: oc.solve(Slow(search="grid"), table)):
        with pytest.raises(oc.InputError, match="algebra of its own"):
            attempt()


@pytest.mark.parametrize("kind", [oc.Median, oc.Trimmed, oc.Winsorized, oc.Hellwig, oc.Auto])
def test_a_renamed_formula_is_saved_and_shown_as_its_base(kind, tmp_path):
    class Renamed(kind):
        method: str = "renamed"

    table = oc.read_table(ROOT / "models/demand.csv")
    oc.solve(Renamed(), table).save(tmp_path / "r.json")
    saved, plain = oc.load_result(tmp_path / "r.json"), oc.solve(kind(), table)
    assert saved.predict(table).tolist() == plain.predict(table).tolist() and str(saved) == str(plain)


def test_a_subclass_of_cost_inherits_validate():
    class Renamed(oc.Cost):
        method: str = "renamed"

    assert (Renamed().validate, Renamed(validate=True).validate) == (False, True)
