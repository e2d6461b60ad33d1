from itertools import combinations

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog
from scipy.stats import norm
from support import codes, only, random_table, refused

import optcomb as oc
from optcomb.tables.codes import TableCode

LEVELS = np.array([0.025, 0.1, 0.5, 0.9, 0.975])
NAMES = ["A", "B", "C"]


def drawn(seed=0, rows=30, unit=1.0):
    """Actuals, and quantiles by row, level and source."""
    rng = np.random.default_rng(seed)
    centre = 100 + 10 * rng.normal(size=rows)
    medians = centre[:, None] + rng.normal(size=(rows, 3)) * [2, 3, 4]
    return unit * (centre + 3 * rng.normal(size=rows)), unit * (
        medians[:, None] + np.outer(norm.ppf(LEVELS), [1, 4, 7])
    )


def long(actual, quantiles):
    dates = pd.period_range("2020-01", periods=len(actual), freq="M").astype(str)
    levels = [f"q{level}" for level in LEVELS]
    frames = (
        pd.DataFrame(quantiles[..., j], columns=levels).assign(date=dates, model=n, y=actual)
        for j, n in enumerate(NAMES)
    )
    return pd.concat(frames, ignore_index=True)


def pinball(combined, actual):
    short = actual[:, None] - combined
    return np.maximum(LEVELS * short, (LEVELS - 1) * short).mean()


def least_pinball(actual, quantiles):
    flat, y, tau = quantiles.reshape(-1, quantiles.shape[-1]), actual.repeat(5), np.tile(LEVELS, len(actual))
    rows = np.block([[flat, np.eye(len(y)), -np.eye(len(y))], [np.ones(flat.shape[1]), np.zeros(2 * len(y))]])
    return linprog(np.r_[np.zeros(flat.shape[1]), tau, 1 - tau] / len(y), A_eq=rows, b_eq=[*y, 1]).fun


@pytest.mark.slow
@given(
    st.integers(0, 99), st.integers(1, 40), st.sampled_from([1e-6, 1, 1e8]), st.sampled_from(["auto", "highs", "scip"])
)
def test_the_optimum_is_a_textbook_lps(seed, rows, unit, solver):
    actual, quantiles = drawn(seed, rows, unit)
    result = oc.solve(oc.Quantile(), oc.Table.from_frame(long(actual, quantiles)), solver)
    assert result.status == "optimal" and result.input.rows == rows
    assert result.loss.value == approx(pinball(quantiles @ result.weights.to_numpy(), actual), rel=1e-9)
    assert result.loss.value / unit == approx(least_pinball(*drawn(seed, rows)))


def layouts():
    frame = long(*drawn())
    hub = frame.melt(["date", "model", "y"], var_name="output_type_id").assign(output_type="quantile")
    hub["output_type_id"] = hub["output_type_id"].str[1:]
    hub.loc[7, "model"] += " "
    wide = frame.pivot(index=["date", "y"], columns="model")
    nixtla = {"q0.025": "-lo-95", "q0.1": "-lo-80", "q0.5": "", "q0.9": "-hi-80", "q0.975": "-hi-95"}
    return {
        "long": frame.sample(frac=1, random_state=0),
        "bare levels": frame.rename(columns=lambda name: name.removeprefix("q")),
        "percents": frame.rename(columns=lambda name: f"p{100 * float(name[1:]):g}" if name[0] == "q" else name),
        "beside points": frame.assign(forecast=frame["q0.5"] + 1),
        "hub": pd.concat([hub, hub[:5].assign(output_type="mean", output_type_id=None)]).sample(frac=1, random_state=0),
        "wide": wide.set_axis([f"{name}_{level}" for level, name in wide], axis=1).reset_index(),
        "nixtla": wide.set_axis([name + nixtla[level] for level, name in wide], axis=1).reset_index(),
    }


@pytest.mark.filterwarnings("ignore::optcomb.OptcombWarning")
@pytest.mark.parametrize("layout", layouts())
def test_layouts(layout, tmp_path):
    (actual, quantiles), frame = drawn(), layouts()[layout]
    frame.to_csv(tmp_path / "t.csv", index=layout == "hub", sep=";", decimal="," if layout == "long" else ".")
    result = oc.solve(oc.Quantile(), oc.read_table(tmp_path / "t.csv"))
    assert result.loss.value == approx(least_pinball(actual, quantiles))
    assert TableCode.LEFT_OUT_BOUND not in codes(result.warnings)
    result.save(tmp_path / "r.json")
    predicted = oc.load_result(tmp_path / "r.json").predict_quantiles(frame.drop(columns="y")).sort_index()
    assert predicted.to_numpy() == approx(quantiles @ result.weights[NAMES].to_numpy())


def test_point_forecasts_beside_quantiles_are_read_as_before():
    table = oc.Table.from_frame(layouts()["nixtla"])
    assert table.levels == () and "quantiles" not in oc.solve(oc.NERLS(), table).details
    with refused(TableCode.NO_QUANTILES):
        oc.solve(oc.Quantile(), random_table(0))
    numbered = random_table(0, count=4).to_frame().set_axis(["actual", "q1", "q2", "ses_0.1", "ses_0.3"], axis=1)
    assert oc.Table.from_frame(numbered).quantiles is None


def test_crossed_and_partial_forecasts_are_named():
    actual, quantiles = drawn()
    frame = long(actual, quantiles)
    frame.loc[3, ["q0.1", "q0.9"]] = quantiles[3, [3, 1], 0]
    frame.loc[40, "q0.1"] = np.nan
    result = oc.solve(oc.Quantile(), oc.Table.from_frame(frame.assign(**{"q0.3": frame["q0.5"][:30]})))
    assert {TableCode.QUANTILES_CROSSED, TableCode.LEVELS_LACKING} <= set(codes(result.warnings))
    assert only(result.warnings, TableCode.RARE_LEVELS) == {"levels": "0.3"}
    assert result.loss.value == approx(least_pinball(np.delete(actual, 10), np.delete(quantiles, 10, axis=0)))


@pytest.mark.parametrize("method", ["quantile", "mean", "median", "ols", "online", "quantile:seasons=2:discount=0.9"])
def test_forecasts_have_ordered_quantiles(method):
    actual, quantiles = drawn(rows=40)
    result = oc.solve(method, oc.Table.from_frame(long(np.where(np.arange(40) < 37, actual, np.nan), quantiles)))
    for point in result.forecast:
        values = list(point.quantiles.values())
        assert values == sorted(values) and (point.lower, point.upper) == approx((values[0], values[-1]))
    assert len(result.forecast) == 3 and result.plot() is not None
    if method == "online":  # It is scored as it went, not by its last weights.
        return
    scores = result.details["quantiles"]
    assert scores["median"]["pinball"] == approx(pinball(np.median(quantiles[:37], axis=-1), actual[:37]))
    low, high = quantiles[:37].mean(axis=-1)[:, [1, 3]].T
    assert scores["mean"]["coverage"]["0.8"] == approx(np.mean((low <= actual[:37]) & (actual[:37] <= high)))


def test_holdout_and_backtest():
    actual, quantiles = drawn()
    table = oc.Table.from_frame(long(actual, quantiles))
    weights = [oc.solve(oc.Quantile(), table.take(slice(row))).weights.to_numpy() for row in range(24, 30)]
    test = oc.solve(oc.Quantile(), table, holdout=6).test
    assert test["loss"]["value"] == approx(pinball(quantiles[24:] @ weights[0], actual[24:]))
    expected = {
        "mean": quantiles[24:].mean(axis=-1),
        "median": np.median(quantiles[24:], axis=-1),
        "quantile": np.einsum("tlm,tm->tl", quantiles[24:], weights),
    } | {name: quantiles[24:, :, column] for column, name in enumerate(NAMES)}
    found = {entry["method"]: entry["losses"]["pinball"] for entry in oc.compare(None, table, holdout=6).entries}
    assert found == approx({name: pinball(own, actual[24:]) for name, own in expected.items()})
    assert test["mean"]["loss"]["value"] == approx(found["mean"])


@pytest.mark.parametrize("spec", [oc.Quantile(), oc.Quantile(discount=0.9), oc.InverseLoss(loss="pinball")])
def test_a_long_backtest_has_the_weights_of_each_origins_own_fit(spec):
    table = oc.Table.from_frame(long(*drawn(rows=330))).as_quantiles()
    weights = pd.DataFrame(oc.compare(spec, table).entries[1]["weights"]).to_numpy()
    for back in (1, 77, 200):
        assert weights[-back] == approx(oc.solve(spec, table.take(slice(-back))).weights.to_numpy(), abs=1e-8)


def test_the_model_can_be_edited():
    actual, quantiles = drawn()
    model = oc.Quantile().build(oc.Table.from_frame(long(actual, quantiles)))
    model.without = pyo.Constraint(expr=model.weight["A"] == 0)
    assert oc.solve(model).loss.value == approx(least_pinball(actual, quantiles[..., 1:]))


PRICES = {"A": 0.0, "B": 30.0, "C": 12.0}


def cheapest(series, rate):
    return min(
        sum(PRICES[NAMES[c]] for c in chosen) + rate * sum(least_pinball(y, q[..., list(chosen)]) for y, q in series)
        for size in (1, 2, 3)
        for chosen in combinations(range(3), size)
    )


@pytest.mark.slow
@pytest.mark.parametrize("rate", [20, 150, 2000])
@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_which_to_buy(rate, solver):
    spec, table = (
        oc.Cost(prices=PRICES, loss="pinball", error_cost={"linear": rate}),
        oc.Table.from_frame(layouts()["nixtla"]),
    )
    result = oc.solve(spec, table, solver)
    assert (result.status, result.cost.total) == ("optimal", approx(cheapest([drawn()], rate)))
    assert min(point.cost.total for point in oc.frontier(spec, table)) == approx(result.cost.total)
    assert oc.sweep(spec, table, {"budget": [1e6, 1e7, 1e8]})[0].cost.total == approx(result.cost.total)
    assert oc.explain(spec, table).explanation["proved"]
    assert oc.solve(spec.replace(validate=True), table).cost.total == approx(result.cost.total, rel=0.25)


SERIES = [drawn(seed, 14 + 9 * seed) for seed in range(3)]
PANEL = pd.concat([long(*own).assign(series=f"s{number}") for number, own in enumerate(SERIES)], ignore_index=True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["auto", "highs"])
def test_which_to_buy_for_many_series(solver):
    spec = oc.Cost(prices=PRICES, loss="pinball", error_cost={"linear": 60}, purchase="shared")
    found = oc.solve_many(spec, PANEL, solver)
    assert (found.portfolio.status, found.portfolio.cost.total) == ("optimal", approx(cheapest(SERIES, 60)))
    assert sum(60 * own.loss.value for own in found.values()) == approx(found.portfolio.cost.error)
    held = oc.solve_many(spec.replace(validate=True), PANEL, holdout=4)
    errors = sum(60 * own.test["loss"]["value"] for own in held.values())
    assert held.portfolio.details["holdout"]["total"] == approx(held.portfolio.cost.input + errors)


@pytest.mark.slow
def test_each_series_and_pooled(run):
    each = oc.solve_many(oc.Quantile(), PANEL)
    assert [own.loss.value for own in each.values()] == approx([least_pinball(*own) for own in SERIES])
    pooled = oc.solve_many(oc.Quantile(), PANEL, pooled=True)
    total = sum(own.loss.value * len(y) for own, (y, _) in zip(pooled.values(), SERIES, strict=True))
    actual, quantiles = (np.concatenate(part) for part in zip(*SERIES, strict=True))
    assert total / len(actual) == approx(least_pinball(actual, quantiles))
    PANEL.assign(y=PANEL["y"].mask(PANEL["date"] > "2022-06")).to_csv("t.csv", index=False)
    assert run("solve", "t.csv", "--method", "quantile", "--out", "r.json", "--report", "r.html").code == 0
    ahead = oc.load_result("r.json").forecasts()
    assert run("predict", "r.json", "t.csv", "--out", "p.csv", "--report", "p.html").code == 0
    assert pd.read_csv("p.csv")["q0.9"].tail(2).tolist() == approx(ahead["q0.9"].tolist())
    for flags in ([], ["--pooled"]):
        first = run("compare", "t.csv", "--holdout", 3, "--json", "--report", "c.html", *flags).json[0]
        assert first["losses"]["pinball"] == approx(
            np.mean([own["losses"]["pinball"] for own in first["series"].values()])
        )


@pytest.mark.slow
def test_flusight(shared):
    table = oc.read_table(shared / "quantiles/flusight_h1.csv", missing="fill")
    mean, quantile = oc.compare(["quantile"], table, pooled=True).entries[:2]
    assert quantile["losses"]["pinball"] <= 0.91 * mean["losses"]["pinball"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::optcomb.OptcombWarning")
def test_a_hub(shared):
    hub = shared / "published/hub"
    table = oc.read_table(hub / "model-output", actuals_path=hub / "target-data/time-series.csv")
    raw = pd.read_csv(hub / "model-output/PSI-DICE/2022-10-22-PSI-DICE.csv", dtype={"location": str})
    raw = raw.query("location == 'US' and horizon == 0 and output_type == 'quantile'")
    assert table.series("US").to_frame().filter(like="PSI-DICE").iloc[0].tolist() == raw["value"].tolist()
    found = oc.solve_many(oc.Quantile(), table)
    assert found.summary == {"optimal": 4} and found.predict_quantiles(hub / "model-output").shape == (64, 23)


def test_online_learns_by_the_pinball_loss():
    actual, quantiles = drawn()
    frame, spec = long(actual, quantiles), oc.Online(loss="pinball")
    table = oc.Table.from_frame(frame)
    made = [quantiles[0].mean(axis=1)] + [
        quantiles[t] @ oc.solve(spec, table.take(slice(t))).weights.to_numpy() for t in range(1, 30)
    ]
    updated = oc.solve(spec, table.take(slice(12))).update(frame)
    assert updated.loss.value == approx(pinball(np.array(made), actual))
    slopes = (np.array(made) > actual[:, None]) - LEVELS
    regret = (slopes[..., None] * (np.array(made)[..., None] - quantiles)).mean(axis=1).sum(axis=0)
    assert list(updated.details["regret"].values()) == approx(regret)


def test_new_rows_keep_the_fitted_levels():
    names = dict(zip([f"q{level}" for level in LEVELS], ["q0.05", "q0.25", "q0.5", "q0.75", "q0.95"], strict=True))
    frame = long(*drawn()).rename(columns=names)
    new = frame[frame["date"] >= "2022-05"].drop(columns="y")
    new.loc[28, "q0.95"] = np.nan
    with pytest.warns(oc.OptcombWarning, match="missing"):
        assert list(oc.solve("quantile", frame).predict_quantiles(new)) == list(names.values())


def test_by_horizon():
    frames = [long(drawn()[0], drawn(seed)[1]).assign(horizon=seed + 1) for seed in (0, 1)]
    result = oc.solve(oc.Quantile(by_horizon=True), pd.concat(frames))
    assert result.loss.value == approx(np.mean([least_pinball(drawn()[0], drawn(seed)[1]) for seed in (0, 1)]))
