"""The detrended start, the damped, trendless and non-seasonal forms, and their average."""

from itertools import product

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import codes, only

import optcomb as oc
from optcomb.kernels.compiling import use_jit
from optcomb.models.codes import SeriesCode
from optcomb.models.holt_winters.scoring import Scorer

AUTO = {"trend": "auto", "seasonal": "auto"}
FORMS = list(product(["additive", "damped", "none"], ["additive", "multiplicative", "none"]))


def noisy(length=40, seed=0, swing=6):
    steps, noise = np.arange(length), np.random.default_rng(seed).normal(size=(2, length))
    return 50 + 0.3 * steps + swing * np.sin(np.pi * steps / 2 + 1) + noise[0] + 0.5 * noise[1].cumsum()


def fit(values, solver=None, **options):
    return oc.solve(oc.HoltWinters(**{"period": 4, **options}), oc.Table.from_arrays(values), solver)


def ahead(result, field="value"):
    return np.array([getattr(point, field) for point in result.forecast])


def fixed(trend, seasonal):
    constants = {"alpha": 0.3} | ({} if trend == "none" else {"beta": 0.2})
    constants |= ({} if seasonal == "none" else {"gamma": 0.4}) | ({"phi": 0.7} if trend == "damped" else {})
    return {"trend": trend, "seasonal": seasonal, **constants}


def by_the_equations(values, start, horizon, seasonal, alpha, beta=0.0, gamma=0.0, phi=1.0, **_):
    """One-step forecasts after the first cycle, and then the forecasts ahead."""
    level, slope, seasons, forecasts = start["level"], start["trend"], list(start["seasons"]), []
    put, take = (np.multiply, np.divide) if seasonal == "multiplicative" else (np.add, np.subtract)
    for value in [*values[len(seasons) :], *[np.nan] * horizon]:
        old, before = seasons.pop(0), level
        forecasts.append(put(level + phi * slope, old))
        value = forecasts[-1] if np.isnan(value) else value
        level = alpha * take(value, old) + (1 - alpha) * (level + phi * slope)
        slope = beta * (level - before) + (1 - beta) * phi * slope
        seasons.append(gamma * take(value, level) + (1 - gamma) * old)
    return np.array(forecasts)


@pytest.mark.parametrize(("trend", "seasonal"), FORMS)
@pytest.mark.parametrize("start", ["first_cycle", "detrended"])
def test_every_form_follows_its_equations_with_gaps(trend, seasonal, start):
    values, options = noisy(), fixed(trend, seasonal)
    values[[2, 9, 10, 39]] = np.nan
    result = fit(values, start=start, horizon=7, **options)
    fitted = [value for value in result.details["series"]["fitted"] if value is not None]
    assert [*fitted, *ahead(result)] == approx(by_the_equations(values, result.details["start"], 7, **options))
    assert {"trend": trend, "seasonal": seasonal, **result.parameters} == options
    assert (result.details["start"]["trend"] == 0) == (trend == "none") and len(result.filled) == 4


def test_a_damped_trend_matches_statsmodels():
    holtwinters = pytest.importorskip("statsmodels.tsa.holtwinters")
    values = noisy(swing=0)
    first = {"initialization_method": "known", "initial_level": values[0], "initial_trend": values[1] - values[0]}
    theirs = holtwinters.Holt(values[1:], damped_trend=True, **first).fit(0.3, 0.2, damping_trend=0.7, optimized=False)
    ours = fit(values, horizon=9, **fixed("damped", "none"))
    assert ahead(ours) == approx(theirs.forecast(9)) and ours.details["sse"] == approx(theirs.sse)


@given(
    st.sampled_from([2, 3, 4, 12]),
    st.integers(3, 9),
    st.sampled_from(["additive", "multiplicative"]),
    st.sampled_from([1e-7, 1.0, 1e9]),
    st.floats(-0.6, 5),
    st.sets(st.integers(1, 30), max_size=2),
)
def test_the_detrended_start_is_exact_on_a_line_with_seasons(period, cycles, seasonal, unit, slope, gaps):
    steps = np.arange((cycles + 1) * period + 1)
    wave = np.cos(2 * np.pi * steps / period)
    truth = unit * ((100 + slope * steps) * (1 + wave / 4) if seasonal != "additive" else slope * steps + 9 * wave + 3)
    values = np.where(np.isin(steps, list(gaps)), np.nan, truth)[:-period]
    result = fit(values, period=period, start="detrended", **fixed("additive", seasonal))
    assert [*result.details["series"]["value"], *ahead(result)] == approx(truth, abs=1e-9 * unit)


@pytest.mark.parametrize("options", [{}, {"seasonal": "multiplicative"}, {"seasonal": "none"}, AUTO])
def test_a_steady_trend_goes_on(options):
    result = fit(900 - 10.0 * np.arange(30), period=12, **options)
    assert result.loss.value == approx(0, abs=1e-9) and ahead(result) == approx(600 - 10 * np.arange(12))


def test_the_default_search_keeps_the_better_start_and_the_others_the_papers():
    def start_of(result):
        return result.details["forms"][0]["form"]["start"]

    repeating = np.array([5, 9, 2, 7] * 2 + [8, 3, 6, 1] * 6, dtype=float)
    for values in (noisy(), noisy(seed=3), repeating):
        each = [fit(values, start=start) for start in ("first_cycle", "detrended")]
        best, kept = min(each, key=lambda result: result.loss.value), fit(values)
        assert (kept.forecast, start_of(kept)) == (best.forecast, start_of(best))
    for options in ({"search": "grid"}, fixed("damped", "additive")):
        assert start_of(fit(noisy(), **options)) == "first_cycle"
        assert start_of(fit(noisy(), start="detrended", **options)) == "detrended"


@pytest.mark.parametrize(("trend", "seasonal"), FORMS)
def test_the_pyomo_model_is_the_problem_that_is_searched(trend, seasonal):
    values = 1e4 * noisy(20)
    values[[9, 10]] = np.nan
    table, spec = oc.Table.from_arrays(values), oc.HoltWinters(period=4, trend=trend, seasonal=seasonal)
    ours, model = oc.solve(spec, table), spec.build(table)
    assert {name for name in ("alpha", "beta", "gamma", "phi") if hasattr(model, name)} == set(ours.parameters)
    rows = model.component_data_objects(pyo.Constraint)
    assert max(abs(pyo.value(row.body) - pyo.value(row.upper)) for row in rows) < 1e-9
    assert oc.solve(model, solver="ipopt").loss.value == approx(ours.loss.value, rel=1e-4) == pyo.value(model.loss)


@pytest.mark.slow
def test_ipopt_and_edits_reach_phi():
    values = noisy(16, swing=0)
    direct, by_nlp = (fit(values, solver, trend="damped", seasonal="none") for solver in (None, "ipopt"))
    assert by_nlp.solver.name == "ipopt" and by_nlp.loss.value == approx(direct.loss.value, rel=1e-5)
    assert 0.8 <= direct.parameters["phi"] <= 0.98
    model = oc.HoltWinters(trend="damped", seasonal="none").build(oc.Table.from_arrays(values))
    model.phi.fix(0.85)
    assert oc.solve(model).parameters["phi"] == 0.85


@pytest.mark.parametrize("options", [{"trend": "damped"}, {"seasonal": "none", "loss": "mae"}, AUTO])
def test_many_series_are_the_same_compiled_or_not(monkeypatch, options):
    monkeypatch.setattr(Scorer, "plain_seconds", -np.inf)
    spec, series = oc.HoltWinters(period=4, **options), {"a": noisy(24), "b": noisy(24, seed=1) - 55}
    frame = pd.concat(pd.DataFrame({"unique_id": key, "ds": range(1, 25), "y": y}) for key, y in series.items())
    with use_jit():
        many = oc.solve_many(spec, oc.Table.from_frame(frame))
    for key, values in series.items():
        plain = oc.solve(spec, oc.Table.from_arrays(values))
        assert (many[key].forecast, many[key].parameters) == (plain.forecast, plain.parameters)


def test_auto_is_the_weighted_mean_of_its_forms_in_any_unit():
    values = noisy()
    values[[5, 20]] = np.nan
    result = fit(values, **AUTO)
    forms = result.details["forms"]
    each = [by_the_equations(values, one["start"], 4, one["form"]["seasonal"], **one["parameters"]) for one in forms]
    mean = sum(one["weight"] * path[-40:] for one, path in zip(forms, each, strict=True))
    assert len(forms) > 2 and sum(one["weight"] for one in forms) == approx(1)
    assert [*result.details["series"]["fitted"][4:], *ahead(result)] == approx(mean)
    assert result.filled == approx({"6": mean[1], "21": mean[16]})
    assert ahead(fit(1e-8 * values, **AUTO), "upper") == approx(1e-8 * ahead(result, "upper"), rel=1e-4)


def test_auto_finds_the_season_or_does_without():
    def seasonal_weight(values, **options):
        forms = fit(values, **AUTO, **options).details["forms"]
        return sum(one["weight"] for one in forms if one["form"]["seasonal"] != "none")

    assert seasonal_weight(noisy()) == approx(1) and seasonal_weight(noisy(96, swing=0), period=12) < 0.5
    for values, period, reason in ((noisy(7), 4, "two cycles"), (noisy(), None, "period=N")):
        assert seasonal_weight(values, period=period) == 0
        assert reason in fit(values, period=period, **AUTO).notes[-1]


@given(
    st.lists(st.sampled_from([np.nan, 0.0, 0.0, 1.0, 1.0, 2.5, 40.0]), max_size=24),
    st.sampled_from([-3.0, 0.0, 0.01, 1e6]),
)
def test_auto_answers_for_any_series_of_two_values(values, shift):
    values = np.array([1.0, *values, 0.0]) + shift
    result = fit(values, **AUTO)
    assert np.isfinite([*ahead(result), *result.details["series"]["value"]]).all()
    assert (abs(ahead(result) - shift) < 300).all()
    assert shift > 0 or "multiplicative" not in str(result.details["forms"])


def test_seasons_seen_only_early_are_not_bent_by_a_curved_trend():
    steps = np.arange(80)
    truth, hidden = 100 + 0.02 * steps**2 + np.tile([20, -5, -20, 5], 20), (steps > 7) & (steps % 4 == 1)
    filled = fit(np.where(hidden, np.nan, truth), trend="auto").filled
    assert list(filled.values()) == approx(truth[hidden], abs=4)  # The best straight line misses the start by 20.


def test_a_damped_interval_matches_its_formula():
    result = fit(noisy(swing=0), horizon=8, **fixed("damped", "none"))
    gains = [0.3 * (1 + 0.2 * sum(0.7**power for power in range(1, step + 1))) for step in range(1, 8)]
    assert ahead(result, "std_error") == approx(
        result.loss.value * np.sqrt(np.cumsum(np.square([1, *gains]))), rel=0.05
    )


def test_a_start_that_has_used_every_value_gives_no_interval():
    result = fit([1, 5, 2, 8, 3.0])
    assert result.forecast[0].lower is None and codes(result.warnings)[-1] == SeriesCode.START_FITS_EVERY_VALUE


def test_values_before_a_late_start_are_marked():
    result = fit([np.nan] * 20 + [20, 15, 40, 55, 40, 35, np.nan, 75, 60, 55, 80, 95])
    kinds = result.to_frame()["kind"]
    assert set(kinds[:20]) == {"extrapolated"} and kinds[26] == "interpolated" and result.filled["27"] == approx(60)
    assert only(result.warnings[:1], SeriesCode.LATE_START)["below_zero"] and "; 1 gap filled" in str(result)


@pytest.mark.parametrize("options", [{"trend": "damped"}, {"seasonal": "none", "period": None}, AUTO])
def test_rolling_and_gaps_agree_with_solve(options):
    values = noisy(32)
    values[29] = -1  # From here on, auto has no multiplicative forms.
    spec = oc.HoltWinters(**{"period": 4, **options})
    rolled = oc.rolling_forecasts(oc.Table.from_arrays(values), [spec], holdout=4)
    assert rolled.forecasts[0, 0] == approx(fit(values[:28], **options).forecast[0].value)
    assert ("seasonal_naive" in rolled.names) == bool(spec.period) and np.isfinite(rolled.forecasts).all()
    study = oc.gap_study(spec.replace(loss="mae"), oc.Table.from_arrays(values), start=10, pattern=(2, 50), holdout=4)
    row, search = study.to_frame().iloc[0], "continuous" if options is AUTO else "grid"
    holed = np.where(np.isin(np.arange(28), [9, 10]), np.nan, values[:28])
    one = fit(holed, loss="mae", horizon=4, search=search, **options)
    assert (row["fit"], row["extrapolation"]) == approx((one.loss.value, abs(ahead(one) - values[28:]).mean()))
    assert row["interpolation"] == approx(abs(list(one.filled.values()) - values[9:11]).mean())
    assert "interpolates best" in str(study)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"trend": "damped"}, "Damped trend"), ({"seasonal": "none"}, "no season"), (AUTO, "An average of")],
)
def test_a_form_is_saved_and_shown(options, words, tmp_path):
    result = fit(noisy(), **options)
    result.save(tmp_path / "saved.json")
    loaded = oc.load_result(tmp_path / "saved.json")
    assert loaded == result and words in str(loaded) and loaded.plot().data


def test_the_command_takes_none_as_a_kind(run, tmp_path):
    (tmp_path / "line.csv").write_text("y\n" + "\n".join(map(str, range(100, 300, 20))))
    command = ["solve", "line.csv", "--method", "holt_winters", "--set", "seasonal=none", "--json"]
    assert run(*command).json["forecast"][0]["value"] == approx(300)
    assert run(*command, "--set", "trend=none").json["forecast"][0]["value"] == approx(280)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: oc.HoltWinters(phi=0.9), 'trend="damped"'),
        (lambda: oc.HoltWinters(trend="none", beta=0.1), "beta smooths the trend"),
        (lambda: oc.HoltWinters(seasonal="none", gamma=0.1), "gamma smooths the season"),
        (lambda: fit([3.0], seasonal="none"), "only one value"),
        (lambda: fit(noisy(), "ipopt", trend="auto"), "no single model for the solver ipopt"),
        (lambda: oc.HoltWinters(seasonal="auto").build(oc.Table.from_arrays(noisy())), "no single model to build"),
        (
            lambda: oc.gap_study(oc.HoltWinters(seasonal="none"), oc.Table.from_arrays(noisy()), periods=[4]),
            "no period",
        ),
    ],
)
def test_what_cannot_be_is_refused(attempt, message):
    with pytest.raises(oc.InputError, match=message):
        attempt()
