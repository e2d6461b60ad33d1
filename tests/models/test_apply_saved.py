"""Saved wma and holt_winters results, applied to newer values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import ROOT, codes, only, refused

import optcomb as oc
from optcomb.core.messages import option
from optcomb.models.codes import SeriesCode
from optcomb.tables.codes import TableCode

STEPS = np.arange(48)
VALUES = 50 + 0.3 * STEPS + 3 * np.sin(np.pi * STEPS / 2 + 1) + 2 * np.random.default_rng(0).normal(size=48)
VALUES[[7, 34, 39]] = np.nan
MONTHS = pd.period_range("2020-01", periods=48, freq="M").astype(str)
TIMES = {
    "months": MONTHS,
    "weeks": pd.date_range("2020-01-04", periods=48, freq="7D"),
    "month ends": pd.date_range("2020-01-31", periods=48, freq="ME"),
    "quarters by date": pd.date_range("2020-01-01", periods=48, freq="QS"),
    "working days": pd.bdate_range("2020-01-01", periods=48),
    "hours": pd.date_range("2020-01-01 12:00", periods=48, freq="h"),
    "numbers": STEPS + 101,
    "none": None,
}
SPECS = {
    "wma": oc.WMA(lags=4, horizon=2, threshold=0.1),
    "damped": oc.HoltWinters(period=4, trend="damped", seasonal="multiplicative"),
    "auto": oc.HoltWinters(period=4, trend="auto", seasonal="auto"),
}


def rows(first, stop, times=MONTHS, values=VALUES):

    return oc.Table.from_arrays(values[first:stop], time=None if times is None else times[first:stop])


def apply(saved, table):
    """Through JSON, so that only what is saved can count."""
    kind = oc.WMA if saved.method == "wma" else oc.HoltWinters
    return kind()._estimator().update(oc.Result.model_validate_json(saved.to_json()), table)


def numbers(result):
    return np.array([(point.value, point.lower, point.upper) for point in result.forecast], dtype=float)


@pytest.fixture(scope="module", params=list(SPECS))
def saved(request):
    return oc.solve(SPECS[request.param], rows(0, 36))


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("name", ["wma", "damped"])
def test_new_values_the_whole_history_and_an_overlap_agree(name, times):
    times = TIMES[times]
    saved, later = (oc.solve(SPECS[name], rows(0, stop, times)) for stop in (36, 48))
    whole, *others = (apply(saved, rows(first, 48, times)) for first in (0, 30, 36))
    one_by_one = saved
    for first, stop in ((36, 37), (37, 39), (39, 41), (41, 48)):
        one_by_one = apply(one_by_one, rows(first, stop, times))
    assert all(other.forecast == whole.forecast for other in (*others, one_by_one))
    assert [point.time for point in whole.forecast] == [point.time for point in later.forecast]
    assert (whole.status, whole.objective, whole.check, whole.warnings) == ("formula", None, None, ())


def test_the_fitted_table_gives_the_saved_forecast(saved):
    again = apply(saved, rows(0, 36))
    assert again.forecast == saved.forecast and again.loss == saved.loss
    assert "nothing was fitted again" in str(again) and again.plot().data


@pytest.mark.parametrize("start", ["first_cycle", "detrended"])
@pytest.mark.parametrize("form", [{}, {"trend": "damped", "seasonal": "none"}, {"seasonal": "multiplicative"}])
def test_it_is_a_run_with_the_saved_constants(start, form):
    spec = oc.HoltWinters(period=4, start=start, **form)
    saved = oc.solve(spec, rows(0, 36), seed=5)
    result, run = apply(saved, rows(36, 48)), oc.solve(spec.replace(**saved.parameters), rows(0, 48), seed=5)
    assert (result.forecast, result.filled, result.loss) == (run.forecast, run.filled, run.loss)
    assert result.details == run.details


def test_wma_uses_the_saved_weights_and_covariance():
    values = np.nan_to_num(VALUES, nan=55)
    saved = oc.solve(SPECS["wma"], rows(0, 36, values=values))
    point = apply(saved, rows(36, 38, values=values)).forecast[0]
    assert point.value == approx(values[37:33:-1] @ saved.weights)
    sums = np.array([[values[t - count : t].sum() for count in range(4, 0, -1)] for t in [*range(4, 36), 38]])
    free = np.array(saved.details["increments"]) > 1e-12
    (*fitted, latest), kappa = sums[:, free], np.arange(4, 0, -1)[free]
    inverse = np.linalg.inv(np.transpose(fitted) @ fitted)
    covariance = inverse - np.outer(inverse @ kappa, inverse @ kappa) / (kappa @ inverse @ kappa)
    assert free.sum() > 1 and point.admissible
    assert point.std_error == approx(np.sqrt(saved.details["s2"] * (1 + latest @ covariance @ latest)))


@pytest.mark.slow
@given(st.integers(0, 32), st.integers(41, 48), st.booleans())
def test_values_without_times_find_their_place(saved, first, stop, overlaps):
    undated = apply(saved, rows(first if overlaps else 36, stop, None))
    assert undated.forecast == apply(saved, rows(36, stop)).forecast
    assert (undated.notes[-1].code == TableCode.TAKEN_AS_NEW) != overlaps


def test_runs_of_zeros_are_no_overlap_but_the_same_table_is():
    values = np.array([0, 0, 4, 0, 0, 0, 0, 2, 0, 0, 0, 0.0])
    saved = oc.solve(oc.WMA(lags=2), oc.Table.from_arrays(values))
    assert apply(saved, oc.Table.from_arrays([0, 0, 0, 3.0])).forecast[0].time == "17"
    assert apply(saved, oc.Table.from_arrays([*values, 3])).forecast[0].time == "14"


def test_revisions_skips_and_an_early_end_are_said(saved):
    revised = np.where(STEPS == 35, 70, VALUES)
    for times in (MONTHS, None):
        result = apply(saved, rows(0, 37, times, revised))
        assert "2022-12" in only(result.warnings, TableCode.VALUES_REVISED).values()
        assert result.forecast[0].value > apply(saved, rows(36, 37)).forecast[0].value
    skipping, holed = apply(saved, rows(38, 48)), np.where((STEPS == 36) | (STEPS == 37), np.nan, VALUES)
    assert "2 periods" in only(skipping.warnings, TableCode.PERIODS_SKIPPED).values()
    assert skipping.forecast == apply(saved, rows(0, 48, values=holed)).forecast
    early = apply(saved, rows(0, 30))
    assert early.forecast[0].time == "2022-07" and "the fit has seen" in early.warnings[0]


def test_values_before_the_saved_start_change_nothing():
    saved = oc.solve(SPECS["damped"], rows(9, 36))
    result = apply(saved, rows(0, 48))
    assert result.forecast == apply(saved, rows(36, 48)).forecast
    assert only(result.notes[-1:], SeriesCode.BEFORE_SAVED_START) == {"start": "2020-10"}
    with pytest.raises(oc.InputError, match="starts after 2021-01"):
        apply(saved, rows(0, 11))


@pytest.mark.parametrize("times", [MONTHS, None])
def test_new_values_take_the_place_of_wmas_empty_rows(times):
    blank, plain = (rows(0, stop, times, np.where(STEPS < 36, VALUES, np.nan)) for stop in (39, 36))
    one, other = (apply(oc.solve(SPECS["wma"], table), rows(36, 39, times)) for table in (blank, plain))
    assert one.forecast == other.forecast and one.warnings == ()


def test_a_value_below_zero_ends_the_multiplicative_forms():
    new = rows(36, 48, values=np.where(STEPS == 45, -1, VALUES))
    with refused(SeriesCode.NOT_POSITIVE, value=-1) as raised:
        apply(oc.solve(SPECS["damped"], rows(0, 36)), new)
    about = raised.value.args[0].args
    assert "(2023-10)" in about["place"] and about["remedy"].args["auto"] == option("model.seasonal", "auto")
    result = apply(oc.solve(SPECS["auto"], rows(0, 36)), new)
    forms = result.details["forms"]
    assert codes(result.warnings)[0] == SeriesCode.MULTIPLICATIVE_LEFT_OUT and "multiplicative" not in str(forms)
    assert sum(one["weight"] for one in forms) == approx(1)


@pytest.mark.parametrize(
    "times",
    [
        ["2023Q1"],
        ["2023", "2024"],
        ["2023-01-01", "2023-01-02"],
        ["2023-01-28", "2023-02-04"],
        ["2023-01-01", "2023-04-01", "2023-07-01"],
    ],
)
def test_another_calendar_is_refused(saved, times):
    with pytest.raises(oc.InputError, match="another calendar"):
        apply(saved, oc.Table.from_frame({"date": times, "y": [60.0] * len(times)}))


def test_only_a_solved_result_of_the_method_applies(saved):
    with pytest.raises(oc.InputError, match="no model to apply"):
        apply(saved.with_(status="failed"), rows(36, 48))
    with pytest.raises(oc.InputError, match="holds no"):
        (oc.HoltWinters if saved.method == "wma" else oc.WMA)()._estimator().update(saved, rows(36, 48))


@pytest.fixture(scope="module")
def co2():
    return oc.read_table(ROOT / "models/co2_weekly.csv").take(slice(50))


def test_the_first_releases_holt_winters(co2):
    saved = oc.load_result(ROOT / "tests/saved/1/holt_winters.json")
    run = oc.solve(oc.HoltWinters(period=3, **saved.parameters), co2)
    for table in (co2, co2.take(slice(39, None))):
        assert numbers(apply(saved, table)) == approx(numbers(run))


def test_the_first_releases_wma(co2):
    saved = oc.load_result(ROOT / "tests/saved/1/wma.json")
    whole, new = apply(saved, co2.take(slice(43))), apply(saved, co2.take(slice(39, 43)))
    assert whole.forecast == new.forecast and new.forecast[0].value == co2.actual[42]
    assert new.forecast[0].std_error == approx(saved.forecast[0].std_error)
    assert apply(new, co2.take(slice(43, 44))).forecast[0].value == co2.actual[43]
    with pytest.raises(oc.InputError, match="needs 2 values in a row"):
        apply(saved, co2.take(slice(39, 40)))
