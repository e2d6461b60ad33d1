import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import monthly, panel, priced, random_table, refused

import optcomb as oc
from optcomb.core.codes import Code

METHODS = ["mean", "median", "nerls", "auto", "ols", "eigen:bias_corrected=true", "online", "min_loss:loss=mae"]


def shifted(frame, by):
    return frame.assign(**{name: frame[name] + by for name in frame.filter(regex=r"^f\d")})


def by_the_manual(errors, known=None, batch=None):
    rows = len(errors)
    known, batch = range(rows) if known is None else known, np.arange(rows) if batch is None else np.array(batch)

    def estimates(n):
        return np.array([0, errors[:n].mean(), np.average(errors[:n], weights=0.7 ** (batch[n - 1] - batch[:n]))])

    squares = sum((error - estimates(n)) ** 2 for error, n in zip(errors, known, strict=True) if n)
    shares = np.array([0.8, 0.1, 0.1]) * (squares / squares[0]) ** (-batch[-1] / 4)
    return -shares @ estimates(rows) / shares.sum()


@given(st.integers(0, 999), st.integers(3, 90), st.sampled_from([1e-8, 1, 1e9]), st.floats(-3, 3))
def test_the_intercept_follows_the_manual(seed, rows, unit, bias):
    errors = unit * (np.random.default_rng(seed).normal(size=rows) + bias)
    result = oc.solve(oc.Mean(debias=True), oc.Table.from_arrays(np.zeros(rows), errors[:, None]))
    assert result.intercept == approx(by_the_manual(errors), rel=1e-8)
    assert result.loss.value == approx(np.sqrt(np.mean((errors + result.intercept) ** 2)))


def test_rows_of_one_origin_are_one_batch():
    errors, times = np.random.default_rng(0).normal(0.4, 1, 40), np.arange(1, 41)
    frame = pd.DataFrame({"ds": times, "cutoff": (times - 1) // 4 * 4, "y": 10.0, "A": 10 + errors})
    expected = by_the_manual(errors, frame["cutoff"], frame["cutoff"] // 4)
    assert oc.solve(oc.Mean(debias=True), oc.Table.from_frame(frame)).intercept == approx(expected)


@pytest.mark.parametrize("method", METHODS[:4] + METHODS[6:])
def test_a_common_bias_is_named_and_removed(method, tmp_path):
    frame = shifted(monthly(rows=80), 12)
    frame.loc[78:, "actual"] = np.nan
    table = oc.Table.from_frame(frame)
    assert any("debias=True" in text for text in oc.solve(method, table).warnings)
    result = oc.solve(f"{method}:debias=true", table)
    assert not result.warnings and result.status == "formula" and result.intercept == approx(-12, abs=1)
    assert result.half_width < 6
    result.save(tmp_path / "r.json")
    assert oc.load_result(tmp_path / "r.json").predict(frame[78:]).tolist() == approx(
        [p.value for p in result.forecast]
    )


def test_chance_is_no_bias():
    results = [oc.solve(oc.Mean(), random_table(seed, 10 + seed)) for seed in range(60)]
    assert sum(bool(result.warnings) for result in results) <= 1


def test_a_drift_is_followed():
    noise = np.random.default_rng(1).normal(0, 0.3, 100)
    table = oc.Table.from_arrays(np.zeros(100), (np.linspace(-5, 5, 100) + noise)[:, None])
    assert oc.solve(oc.Mean(debias=True), table).intercept == approx(-5, abs=0.6)


@pytest.mark.parametrize("design", [{}, {"window": 15}])
@pytest.mark.parametrize("method", [*METHODS, "nerls:seasons=2", "nerls:discount=0.9:shrink=0.3"])
def test_a_backtest_is_a_loop_of_solves(method, design):
    table, method = oc.Table.from_frame(shifted(monthly(3, 34), np.linspace(0, 4, 34))), f"{method}:debias=true"
    entry = oc.compare([method], table, holdout=4, **design).entries[1]
    assert entry["method"] == method
    for row, forecast in zip(range(30, 34), entry["forecast"], strict=True):
        result = oc.solve(method, table.take(slice(row - design.get("window", row), row)))
        assert forecast == approx(result.predict(table.take([row])).iloc[0], rel=1e-7)


def test_a_gap_is_a_later_origin():
    frame = shifted(monthly(3, 40), np.linspace(0, 4, 40))
    early = frame.assign(cutoff=(pd.PeriodIndex(frame["date"], freq="M") - 2).astype(str))
    found = [oc.compare(["auto:debias=true"], own, gap=gap, holdout=9) for own, gap in ((frame, 1), (early, 0))]
    assert found[0].entries[1]["forecast"] == approx(found[1].entries[1]["forecast"])


@pytest.mark.parametrize("debias", [False, True])
@pytest.mark.parametrize("method", ["median", "nerls", "auto:pooling=0", "subset_regression"])
def test_many_series_agree_with_single_solves(method, debias):
    table, method = oc.Table.from_frame(shifted(panel(4, 45), 3)), f"{method}:debias={debias}".lower()
    for name, many in oc.solve_many(method, table).items():
        one = oc.solve(method, table.series(name))
        assert (many.status, many.warnings, many.details.keys()) == (one.status, one.warnings, one.details.keys())
        assert (many.intercept, many.half_width, many.loss.value) == approx(
            (one.intercept, one.half_width, one.loss.value)
        )


def test_a_purchase_keeps_its_proof():
    table = oc.Table.from_frame(shifted(monthly(), 5))
    plain, debiased = (oc.solve(priced(table, 0, debias=flag), table) for flag in (False, True))
    assert debiased.status == "optimal" and debiased.cost.total < plain.cost.total / 2
    assert debiased.intercept == approx(-5, abs=1)
    many = oc.Table.from_frame(shifted(panel(3, 40), 5))
    shared = oc.solve_many(priced(table, 0, debias=True, purchase="shared"), many)
    assert [own.intercept for own in shared.values()] == approx([-5] * 3, abs=1.5)


def test_what_it_cannot_go_with():
    with refused(Code.CANNOT_COMBINE):
        oc.NERLS(debias=True).build(random_table(0))


@pytest.mark.slow
def test_it_is_among_the_defaults_of_compare(run):
    shifted(monthly(), 5).to_csv("t.csv", index=False)
    assert "auto:debias=true was the best" in run("compare", "t.csv").out
    assert run("compare", "t.csv", "--set", "loss=asymmetric", "--set", "under=2").code == 0


@pytest.mark.parametrize("name", ["boe_gdp", "boe_unemp", "us_cpi_models", "uk_supply", "covid_eu"])
def test_real_panels_lose_little(shared, name):
    gap = json.loads((shared / "panels/gaps.json").read_text())[name]
    table = oc.read_table(shared / f"panels/{name}.csv", missing="fill")
    assert oc.compare(["auto:debias=true"], table, gap=gap).entries[1]["rmse_over_mean"] <= 1.02


def test_a_warning_of_many_series_says_whose_figure_it_has():
    frame = panel(2, 40)
    (warning,) = oc.solve_many("mean", shifted(frame, np.where(frame["unique_id"] == "s0", 9, -30))).warnings
    assert warning.startswith("2 series") and warning.endswith("those of s0.)")
