import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import ROOT, refused

import optcomb as oc
from optcomb.models.codes import SeriesCode
from optcomb.tables.codes import TableCode

FIXED = {"alpha": 0.3, "beta": 0.1, "gamma": 0.4}


@pytest.fixture(params=["AirPassengers", "co2"])
def reference(request, shared):
    case = json.loads((shared / "holtwinters_reference.json").read_text())[request.param]
    return case, oc.read_table(shared / case["file"])


def seasonal(length=48, period=4, seed=0):
    steps = np.arange(length)
    return (
        50 + 0.3 * steps + 6 * np.sin(2 * np.pi * steps / period + 1) + np.random.default_rng(seed).normal(size=length)
    )


def fit(values, solver=None, **options):
    return oc.solve(oc.HoltWinters(**{"period": 4, **options}), oc.Table.from_arrays(values), solver)


def test_fixed_constants_match_r(reference):
    case, table = reference
    result, expected = oc.solve(oc.HoltWinters(seasonal=case["seasonal"], **FIXED), table), case["fixed"]
    assert result.details["series"]["fitted"][12:] == approx(expected["fitted"], abs=1e-8)
    assert [point.value for point in result.forecast] == approx(expected["forecast"], abs=1e-8)
    assert result.details["final"]["seasons"] == approx(expected["final_season"], abs=1e-8)
    assert (result.details["sse"], result.status) == (approx(expected["SSE"], abs=1e-8), "formula")


@pytest.mark.parametrize("solver", ["auto", pytest.param("ipopt", marks=pytest.mark.slow)])
def test_optimised_is_no_worse_than_r(reference, solver):
    case, table = reference
    result = oc.solve(oc.HoltWinters(seasonal=case["seasonal"]), table, solver)
    assert result.details["sse"] <= case["optimised"]["SSE"]
    assert (result.status, result.solver.name) == ("feasible", {"auto": "optcomb"}.get(solver, solver))


def test_the_grid_by_mape(shared):
    spec = oc.HoltWinters(seasonal="multiplicative", loss="mape", search="grid")
    result = oc.solve(spec, oc.read_table(shared / "airpassengers.csv"))
    assert (result.parameters, result.loss.value) == (
        {"alpha": 0.3, "beta": 0.1, "gamma": 0.7},
        approx(3.09356, abs=1e-5),
    )
    losses = result.details["ranking"]["loss"]
    assert len(losses) == 729 and losses == sorted(losses)


@pytest.mark.parametrize("loss", ["rmse", "mape", pytest.param("smape", marks=pytest.mark.slow), "asymmetric"])
@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_both_searches_improve_on_the_grid_with_gaps(loss, kind):
    values = seasonal(28)
    values[[9, 10, 17]] = np.nan
    grid = fit(values, loss=loss, seasonal=kind, search="grid").loss.value
    direct, by_nlp = (fit(values, solver, loss=loss, seasonal=kind).loss.value for solver in (None, "ipopt"))
    assert direct < grid and by_nlp == approx(direct, rel=0.01)


@pytest.mark.slow
def test_a_built_model_takes_edits():
    model = oc.HoltWinters(period=4).build(oc.Table.from_arrays(seasonal()))
    model.alpha.setlb(0.8)
    assert oc.solve(model).parameters["alpha"] == approx(0.8)


@given(st.sets(st.integers(8, 47), max_size=15), st.sampled_from(["additive", "multiplicative"]))
def test_a_gap_acts_as_its_own_forecast(gaps, kind):
    values = seasonal()
    values[list(gaps)] = np.nan
    holed = fit(values, seasonal=kind, **FIXED)
    assert set(holed.filled) == {str(gap + 1) for gap in gaps}
    whole = fit(holed.details["series"]["value"], seasonal=kind, **FIXED)
    assert [point.value for point in holed.forecast] == approx([point.value for point in whole.forecast])
    assert holed.details["sse"] == approx(whole.details["sse"])


@pytest.mark.parametrize("period", [3, 36, 52])
@pytest.mark.parametrize("kind", ["additive", "multiplicative"])
def test_gaps_at_both_ends_and_in_the_first_cycle(period, kind):
    truth = 50 + 6 * np.sin(2 * np.pi * np.arange(5 * period) / period + 1)
    values = truth.copy()
    values[[0, 1, 3, period + 5, -2, -1]] = np.nan
    result = fit(values, period=period, seasonal=kind, search="grid")
    assert result.details["series"]["value"] == approx(truth)
    assert [point.value for point in result.forecast] == approx(truth[:period])


def test_period_plus_one_values_suffice():
    assert fit([1, 2, 3, 4, 5.0], **FIXED).details["start"]["trend"] == 1


def test_weekly_co2():
    frame = pd.read_csv(ROOT / "models/co2_weekly.csv")
    blank, absent = (oc.solve(oc.HoltWinters(), oc.Table.from_frame(one)) for one in (frame, frame.dropna()))
    assert len(blank.filled) == 59 and blank.filled == absent.filled and blank.details["period"] == 52
    assert blank.forecast[0].time == "2002-01-05"
    assert all(365 < point.lower < point.value < point.upper < 380 for point in blank.forecast)


def test_hidden_quarters_beat_linear_interpolation(shared):
    truth = oc.read_table(shared / "airpassengers.csv").actual
    hidden = (np.arange(144) >= 24) & (np.arange(144) // 3 % 5 == 2)
    values = np.where(hidden, np.nan, truth)
    filled = np.array(list(fit(values, period=12, seasonal="multiplicative").filled.values()))
    assert abs(filled - truth[hidden]).mean() < 0.6 * abs(pd.Series(values).interpolate() - truth)[hidden].mean()


def test_simulated_intervals_match_the_additive_formula():
    result = fit(seasonal(), horizon=8, **FIXED)
    gains = [0.3 * (1 + 0.1 * step) + 0.4 * 0.7 * (step % 4 == 0) for step in range(1, 8)]
    expected = result.loss.value * np.sqrt(np.cumsum(np.square([1, *gains])))
    assert [point.std_error for point in result.forecast] == approx(expected, rel=0.05)
    assert [point.upper - point.value for point in result.forecast] == approx(1.96 * expected, rel=0.07)


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (
            {"date": [f"2023-{m:02}-{d:02}" for m in range(9, 13) for d in (1, 11, 21)]},
            ["2024-01-01", "2024-01-11", "2024-01-21"],
        ),
        (
            {"date": [f"{m}-{d}" for m in ("2023-10", "2023-12", "2024-01") for d in (10, 20, 31)]},
            ["2024-02-10", "2024-02-20", "2024-02-29"],
        ),
        ({"year": [2023] * 9, "dekad": range(27, 36)}, ["2023-D36", "2024-D01", "2024-D02"]),
    ],
)
def test_dekads_go_on_correctly(times, following):
    frame = pd.DataFrame(times)
    result = oc.solve(oc.HoltWinters(period=3, **FIXED), oc.Table.from_frame(frame.assign(y=seasonal(len(frame), 3))))
    assert [point.time for point in result.forecast] == following


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        ([1, np.nan, 3, 4, 5, np.nan, 7, 8], {}, "season of row 2 is never observed"),
        ([1, 2, 3, 4, 5, 0], {"loss": "mape"}, "zero in row 6"),
        ([1, 2, 3, 4, 5], {"period": None}, "period=N"),
    ],
)
def test_errors_name_the_place(values, options, message):
    with pytest.raises(oc.InputError, match=message):
        fit(values, **options)


def test_a_multiplicative_model_refuses_a_value_below_zero():
    with refused(SeriesCode.NOT_POSITIVE, place="row 6", value=-6) as raised:
        fit([1, 2, 3, 4, 5, -6, 7], seasonal="multiplicative")
    assert "Use --set seasonal=additive," in raised.value.args[0].render("cli")


def test_one_cycle_is_too_short():
    with refused(SeriesCode.TOO_SHORT_FOR_PERIOD, period=4, span=4, needed=5):
        fit([1, 2, 3, 4])


def test_irregular_dates_are_refused():
    table = oc.Table.from_frame({"date": ["2020-01-01", "2020-01-30", "2020-03-02", "2020-04-01"], "y": [1, 2, 3, 4]})
    with refused(TableCode.UNEVEN_TIMES):
        oc.solve(oc.HoltWinters(period=2), table)


def test_the_gap_study_is_a_loop_of_fits():
    values = seasonal(60)
    study = oc.gap_study(oc.HoltWinters(loss="mae"), oc.Table.from_arrays(values), periods=[4, 3], start=10, holdout=6)
    frame, steps = study.to_frame(), np.arange(54)
    hidden = (steps >= 9) & ((steps - 9) % 6 < 3) & (steps < 53)
    row = frame.iloc[7]
    one = fit(np.where(hidden, np.nan, values[:54]), loss="mae", horizon=6, **row[list(FIXED)].to_dict())
    assert len(frame) == 50 and row["fit"] == approx(one.loss.value)
    assert row["interpolation"] == approx(abs(list(one.filled.values()) - values[:54][hidden]).mean())
    assert row["extrapolation"] == approx(abs([point.value for point in one.forecast] - values[54:]).mean())
    assert frame.loc[frame["interpolation"].idxmin(), "period"] == 4


def test_harmonics_with_gaps_and_a_trend():
    t = np.arange(1, 131)
    values = 0.5 * t + 4 * np.sin(2 * np.pi * t / 36) + 3 * np.cos(2 * np.pi * t / 3) + 0.5 * np.cos(np.pi * t)
    values[[0, 17, 50, 51, 99]] = np.nan
    for changing in (False, True):
        study = oc.harmonics(oc.Table.from_arrays(values), 36, changing_amplitude=changing)
        frame = study.to_frame().set_index("harmonic")
        assert (frame["sine"][1], frame["cosine"][12], frame["share"][18]) == approx(
            100 * np.array([8, 4.5, 0.25]) / 12.75
        )
        assert study.about["suggested_periods"] == [36, 3]


def test_harmonics_refuse_a_trend_of_too_high_a_degree():
    with refused(SeriesCode.HARMONICS_OUT_OF_RANGE):
        oc.harmonics(oc.Table.from_arrays(seasonal()), 4, trend_degree=6)


def test_rolling_forecasts_use_only_the_past():
    values = seasonal(60)
    models = [oc.WMA(lags=3), oc.HoltWinters(period=4, search="grid")]
    forecasts = oc.rolling_forecasts(oc.Table.from_arrays(values), models, holdout=3, refit=1)
    assert forecasts.names == ("wma", "holt_winters", "naive", "seasonal_naive")
    for origin, row in zip(range(57, 61), forecasts.forecasts, strict=True):
        solved = [oc.solve(model, oc.Table.from_arrays(values[:origin])).forecast[0].value for model in models]
        assert row == approx([*solved, values[origin - 1], values[origin - 4]])
