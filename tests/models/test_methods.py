import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from support import A, B, C, Y, monthly, only, plain_loss, random_table, refused, table_of

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.tables.losses import LOSS_NAMES, Loss

IN_R = {
    "comb_SA": oc.Mean(),
    "comb_MED": oc.Median(),
    "comb_BG": oc.BatesGranger(),
    "comb_InvW": oc.InverseRank(),
    "comb_NG": oc.VarianceCovariance(),
    "comb_OLS": oc.OLS(),
    "comb_LAD": oc.LAD(),
    "comb_CLS_rescaled": oc.NERLS(),
    "comb_EIG1": oc.Eigen(),
    "comb_EIG2": oc.Eigen(bias_corrected=True),
    "comb_WA_trim_factor_0.25": oc.Winsorized(trim=0.25),
    **{f"comb_EIG3_ntop_pred_{n}": oc.Eigen(keep=n) for n in (2, 3)},
    **{f"comb_EIG4_ntop_pred_{n}": oc.Eigen(keep=n, bias_corrected=True) for n in (2, 3)},
    **{f"comb_TA_trim_factor_{trim}": oc.Trimmed(trim=trim) for trim in (0.1, 0.2, 0.25)},
}
WEIGHTED = [
    "nerls",
    "erls",
    "bates_granger",
    "variance_covariance",
    "inverse_loss",
    "inverse_rank",
    "hellwig",
    "eigen",
    "ols",
    "auto",
]


@pytest.mark.parametrize("name", IN_R)
def test_matches_r(electricity, from_r, name):
    expected, test = from_r["methods"][name], electricity.take(slice(84, None))
    result = oc.solve(IN_R[name], electricity.take(slice(84)), test=test)
    assert result.weights.tolist() == approx(expected["weights"] or [], abs=1e-6)
    assert result.intercept == approx(expected["intercept"] or 0, rel=1e-6)
    assert result.predict(test).tolist() == approx(expected["test_forecasts"], rel=1e-9)
    assert {key: result.test["losses"][key.lower()] for key in expected["test"]} == approx(expected["test"], rel=1e-6)


@pytest.mark.parametrize("name", LOSS_NAMES)
def test_losses(name):
    assert Loss(name, 2, 3, naive_error=1.8)(B - Y, Y) == approx(plain_loss(name, B - Y, Y, 2, 3))


def test_zero_actuals():
    assert Loss("smape")(np.array([0.0, 1]), np.zeros(2)) == 100
    with refused(Code.LOSS_UNDEFINED):
        oc.solve(oc.MinLoss(loss="mape"), table_of([1, 0], A=[1, 2], B=[2, 1]))


def test_bates_granger_on_a_subset():
    shares = np.array([0.132, 0.093, 0.391, 0.226, 0.054, 0.104])
    table = oc.Table.from_arrays([0.0], [shares**-0.5])
    assert oc.solve(oc.BatesGranger(), table).weights.tolist() == approx(shares)
    assert oc.solve(oc.BatesGranger(), table.select(["f3", "f5"])).weights.tolist() == approx([0.879, 0.121], abs=5e-4)


def test_hellwig():
    result = oc.solve(oc.Hellwig(), table_of(Y, A=A, B=B, against=30 - C, flat=np.full(6, 13.1)))
    r = np.corrcoef([A, B, 30 - C, Y])
    capacities = r[:3, 3] ** 2 / abs(r[:3, :3]).sum(axis=1)
    assert list(result.details["capacities"].values()) == approx([*capacities, 0])
    assert result.details["integral_capacity"] == approx(capacities.sum())
    assert result.weights.tolist() == approx([*capacities / capacities.sum(), 0])
    assert only(result.warnings, Code.NEGATIVE_CORRELATION) == {"forecasts": "'against'"}


@pytest.mark.parametrize("method", ["bates_granger", "inverse_loss", "inverse_rank"])
def test_perfect_forecasts_share_all_the_weight(method):
    assert oc.solve(method, table_of(Y, A=A, p=Y, q=Y)).weights.tolist() == [0, 0.5, 0.5]


def test_tied_ranks_share_their_mean():
    result = oc.solve(oc.InverseRank(), table_of(Y, up=Y + 1, down=Y - 1, far=Y + 2))
    assert result.weights.tolist() == approx([0.4, 0.4, 0.2])


def test_eigen_with_a_repeated_eigenvalue():
    assert oc.solve(oc.Eigen(), table_of([0, 0], A=[1, 0], B=[0, 1])).weights.tolist() == approx([0.5, 0.5])


@pytest.mark.slow
@given(st.sampled_from(WEIGHTED), st.integers(0, 99), st.permutations(range(4)), st.sampled_from([1e-6, 1, 1e9]))
def test_weights_follow_their_columns_at_any_scale(method, seed, order, scale):
    table = random_table(seed, 20, 4)
    shuffled = oc.Table.from_arrays(table.actual * scale, table.forecasts[:, order] * scale)
    assert oc.solve(method, shuffled).weights.tolist() == approx(
        oc.solve(method, table).weights.iloc[order].tolist(), abs=1e-7
    )


@pytest.mark.parametrize("kind", [oc.BatesGranger, oc.NERLS, oc.OLS, oc.Hellwig, oc.LAD, oc.Eigen])
def test_window_discount_and_shrink(kind):
    table = random_table(5, 7, 2)
    assert oc.solve(kind(window=5), table).weights.tolist() == approx(
        oc.solve(kind(), table.take(slice(2, None))).weights.tolist()
    )
    # A discount of one half counts each row twice as much as the one before, as copies of it would.
    copies = np.repeat(np.arange(7), 2 ** np.arange(7))
    repeated = oc.Table.from_arrays(table.actual[copies], table.forecasts[copies])
    assert oc.solve(kind(discount=0.5), table).weights.tolist() == approx(oc.solve(kind(), repeated).weights.tolist())
    shrunk = oc.solve(kind(shrink=0.25), table)
    assert shrunk.weights.tolist() == approx((0.75 * oc.solve(kind(), table).weights + 0.125).tolist())
    assert shrunk.status == "formula"


@pytest.mark.parametrize("kind", [oc.BatesGranger, oc.NERLS, oc.OLS])
def test_seasons_come_from_the_calendar(kind):
    frame = monthly(rows=84, count=2, start="2015-04").drop(index=[4, 30])
    result = oc.solve(kind(seasons=12), oc.Table.from_frame(frame))
    for month in (1, 4, 8):
        own = frame[frame["date"].str.endswith(f"-{month:02}")]
        alone = oc.solve(kind(), oc.Table.from_frame(own))
        assert result.seasonal_weights[month - 1] == approx(alone.weights.to_dict())
        assert result.predict(own.tail(1)).iloc[0] == approx(alone.predict(own.tail(1)).iloc[0])
    with pytest.raises(oc.InputError, match="time column"):
        result.predict(frame.drop(columns="date"))


def test_seasons_without_dates_go_on_from_the_last_row():
    result = oc.solve(oc.BatesGranger(seasons=2), table_of([0] * 5, A=[0, 1, 0, 1, 0], B=[1, 0, 1, 0, 1]))
    with pytest.warns(oc.OptcombWarning, match="follow the last"):
        assert result.predict(pd.DataFrame({"A": [1, 1], "B": [2, 2]})).tolist() == [2, 1]


def test_thin_seasons_are_named():
    with pytest.raises(oc.InputError, match=r"Nov \(0\), Dec \(0\)"):
        oc.solve(oc.BatesGranger(seasons=12), oc.Table.from_frame(monthly(rows=10)))
    short = oc.solve(oc.BatesGranger(seasons=12), oc.Table.from_frame(monthly(rows=23)))
    assert only(short.warnings, Code.THIN_SEASONS) == {"seasons": "Dec"}


def test_residuals_alone():
    residuals = oc.Table.from_frame({"A": Y - A, "B": Y - B}, residuals=True)
    for spec in (oc.NERLS(), oc.Eigen(bias_corrected=True), oc.MinLoss(loss="asymmetric", over=4)):
        found, expected = oc.solve(spec, residuals, test=table_of(Y, B=B, A=A)), oc.solve(spec, table_of(Y, A=A, B=B))
        assert found.test["loss"]["value"] == approx(expected.loss.value)
    with refused(Code.NEEDS_ACTUALS):
        oc.solve(oc.Hellwig(), residuals)


@pytest.mark.slow
def test_auto_stays_near_the_mean_unless_skills_differ():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 6))
    alike, unlike = (oc.Table.from_arrays(np.zeros(200), noise * spread) for spread in (1, np.linspace(0.3, 3, 6)))
    ratios = [oc.compare(["auto"], table).summary()["rmse_over_mean"][1] for table in (alike, unlike)]
    assert ratios[0] <= 1.01 and ratios[1] < 0.5
    assert "validation rows" in oc.solve(oc.Auto(), unlike).details["reason"]
    assert oc.solve(oc.Auto(), unlike.take(slice(5))).weights.tolist() == approx([1 / 6] * 6)
