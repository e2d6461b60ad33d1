"""Every method under every design. A batch is held against a solve of each cell's rows, cut out by pandas."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import codes, on_kernels, only, planner_frame, refused

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.fitting.catalogue import METHODS
from optcomb.models.base.combination import Combination

FRAME = planner_frame(series=2, origins=24, horizons=2)
SOURCES = ["A", "B", "C"]
COMBINATIONS = [name for name, kind in METHODS.items() if issubclass(kind, Combination)]
NEEDED = {"cost": {"prices": {"A": 30, "B": 0, "C": 5}, "error_cost": {"linear": 40}}}
CASES = {name: (name, NEEDED.get(name, {})) for name in COMBINATIONS if name != "quantile"} | {
    "auto": ("auto", {"pooling": 0}),
    "min_loss mae": ("min_loss", {"loss": "mae"}),
    "nerls bounded": ("nerls", {"bounds": {"A": (0, 0.4)}}),
    "cost mae": ("cost", {**NEEDED["cost"], "loss": "mae"}),
    "quantile": ("quantile", {}),
}
DESIGNS = {
    "plain": {},
    "by horizon": {"by_horizon": True},
    "seasons": {"seasons": 2},
    "window": {"window": 12},
    "pooled": {"pooled": True},
    "holdout": {"holdout": 6},
    "pooled by horizon with a holdout": {"pooled": True, "by_horizon": True, "holdout": 6},
    "by horizon and season": {"by_horizon": True, "seasons": 2},
}


def frame_for(method):
    if method != "quantile":
        return FRAME
    spread = {f"{name}_q{level}": FRAME[name] + shift for name in SOURCES for level, shift in [(0.1, -2), (0.9, 2.5)]}
    return FRAME.drop(columns=SOURCES).assign(**spread, **{f"{name}_q0.5": FRAME[name] for name in SOURCES})


def fitted_rows(frame, holdout=None, window=None, **_):
    known = frame.dropna(subset="y")
    if holdout:
        first_origin = known.groupby("unique_id").tail(holdout).groupby("unique_id")["cutoff"].min()
        known = known[known["ds"] <= known["unique_id"].map(first_origin)]
    if window:
        known = known[known.groupby("unique_id")["ds"].rank(method="dense", ascending=False) <= window]
    return known


def alone(spec, rows, pooled=False):
    table = oc.Table.from_frame(rows).pooled() if pooled else oc.Table.from_frame(rows.drop(columns="unique_id"))
    return oc.solve(spec, table, "activeset" if hasattr(spec, "build") else None)


def answer_of(result, season=None):
    if season is None:
        return result.weight_by_name, result.intercept
    return result.seasonal_weights[season], (result.seasonal_intercepts or (0, 0))[season]


@pytest.mark.slow
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
@pytest.mark.parametrize(("method", "options"), CASES.values(), ids=CASES)
def test_a_batch_gives_each_cell_the_answer_of_its_own_rows(method, options, design):
    kind, frame = METHODS[method], frame_for(method)
    of_run = {name: design[name] for name in ("pooled", "holdout") if name in design}
    of_method = {name: value for name, value in design.items() if name not in of_run}
    if set(of_method) & set(kind._inapplicable):
        with refused(Code.CANNOT_COMBINE):
            kind(**options, **of_method)
        return
    with on_kernels():
        batch = oc.solve_many(kind(**options, **of_method), frame, **of_run)

    known, pooled = fitted_rows(frame, **design), design.get("pooled", False)
    cells = known.assign(
        series="s0" if pooled else known["unique_id"],
        horizon=horizons_of(known) if "by_horizon" in design else None,
        season=(known["ds"].str[-2:].astype(int) - 1) % 2 if "seasons" in design else None,
    )
    for (series, horizon, season), rows in cells.groupby(["series", "horizon", "season"], dropna=False):
        expected = alone(kind(**options), rows[frame.columns], pooled)
        result = batch[series] if pd.isna(horizon) else batch[series].horizon_results[horizon]
        assert result.status == expected.status
        if expected.weight_by_name is None:  # A rule such as the median has only its errors to show.
            assert pooled or "seasons" in design or result.loss.value == approx(expected.loss.value)
            continue
        weights, intercept = answer_of(result, None if pd.isna(season) else season)
        assert weights == approx(expected.weight_by_name, abs=1e-7)
        assert intercept == approx(expected.intercept, abs=1e-5)


def horizons_of(rows):
    return pd.PeriodIndex(rows["ds"], freq="M").asi8 - pd.PeriodIndex(rows["cutoff"], freq="M").asi8


@pytest.mark.slow
@pytest.mark.parametrize("by_horizon", [False, True])
@pytest.mark.parametrize(("method", "options"), CASES.values(), ids=CASES)
def test_a_backtest_forecasts_each_row_as_a_solve_on_what_was_known_would(method, options, by_horizon):
    spec, frame = METHODS[method](**options), frame_for(method)
    with on_kernels():
        (entry,) = [
            entry
            for entry in oc.compare({"ours": spec.replace(by_horizon=by_horizon)}, frame, holdout=3).entries
            if entry["method"] == "ours"
        ]
    for series, rows in frame.dropna(subset="y").groupby("unique_id"):
        errors = []
        for place in range(-3, 0):
            row = rows.iloc[[place]]
            known = rows[rows["ds"] <= row["cutoff"].item()]
            known = known[horizons_of(known) == horizons_of(row)] if by_horizon else known
            errors.append(alone(spec, known).predict(row.drop(columns=["unique_id", "y"])).item() - row["y"].item())
        assert entry["series"][series]["losses"]["mae"] == approx(np.abs(errors).mean(), rel=1e-6)


@pytest.mark.parametrize("method", sorted(set(METHODS) - set(COMBINATIONS)))
def test_a_method_for_one_series_runs_on_many_and_refuses_the_other_designs(method):
    spec, frame = METHODS[method](), FRAME.dropna(subset="y").drop_duplicates(["unique_id", "ds"])
    frame = frame[["unique_id", "ds", "y"]]
    for series, result in oc.solve_many(spec, frame).items():
        assert result.forecast == oc.solve(spec, frame[frame["unique_id"] == series][["ds", "y"]]).forecast
    for design in ({"pooled": True}, {"holdout": 3}):
        with refused(Code.CANNOT_COMBINE, method=method):
            oc.solve_many(spec, frame, **design)
    with refused(Code.CANNOT_COMBINE, method=method):
        oc.compare([spec], frame)


def test_pooled_intervals_come_from_each_series_later_rows_under_weights_from_all_the_earlier_ones():
    frame = planner_frame(series=3, origins=60, horizons=1).drop(columns="cutoff")
    pooled, known = oc.solve_many(oc.ERLS(confidence=0.8), frame, pooled=True), frame.dropna(subset="y")
    by_series = known.groupby("unique_id")["y"]
    is_later = by_series.cumcount(ascending=False) < by_series.transform("size") // 2
    errors = known[SOURCES].sub(known["y"], axis=0)
    weights = np.linalg.solve(errors[~is_later].T @ errors[~is_later], np.ones(3))
    for series, sizes in (errors[is_later] @ weights / weights.sum()).abs().groupby(known["unique_id"]):
        half_width = np.sort(sizes)[int(np.ceil((len(sizes) + 1) * 0.8)) - 1]
        (point,) = pooled[series].forecast
        assert (point.upper - point.value, point.value - point.lower) == approx((half_width, half_width))


def test_a_pooled_holdout_scores_each_series_on_its_own_last_rows():
    pooled = oc.solve_many(oc.NERLS(), FRAME, pooled=True, holdout=4)
    for series, rows in FRAME.dropna(subset="y").groupby("unique_id"):
        errors = (rows[SOURCES] @ pooled[series].weights - rows["y"]).tail(4)
        assert pooled[series].test["loss"]["value"] == approx(np.sqrt((errors**2).mean()))


@pytest.mark.slow
@pytest.mark.parametrize(("method", "options"), CASES.values(), ids=CASES)
def test_what_a_checkpoint_keeps_of_any_method_is_the_whole_result(method, options, tmp_path):
    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    spec, frame = METHODS[method](**options, by_horizon=True), frame_for(method)
    for study in (partial(oc.solve_many, spec, frame), partial(oc.compare, spec, frame, holdout=2)):
        with on_kernels():
            with pytest.raises(KeyboardInterrupt):
                study(checkpoint=tmp_path / "kept", progress=stop)
            assert study(checkpoint=tmp_path / "kept", resume=True).to_json() == study().to_json()


def test_a_series_that_gives_the_pooled_fit_no_row_is_named():
    frame = FRAME.assign(B=FRAME["B"].mask(FRAME["unique_id"] == "s1"))
    assert only(oc.solve_many("nerls", frame, pooled=True).warnings, Code.SERIES_LEFT_OUT)["ids"] == "s1"
    assert Code.SERIES_LEFT_OUT not in codes(oc.solve_many("nerls", frame, pooled=True, missing="fill").warnings)


def test_the_reason_of_a_series_that_fails_always_has_a_code():
    failed = oc.solve_many(oc.NERLS(seasons=12), FRAME.groupby("unique_id").head(9))
    assert codes(result.message for result in failed.values()) == [Code.NOT_FITTED] * 2
