"""The files in saved/ were written by a release and must never change: every later release has to open them."""

import json

import pandas as pd
import pytest
from pytest import approx
from support import ROOT

import optcomb as oc

SAVED = ROOT / "tests/saved/1"


def assert_contains(whole, part):
    if isinstance(part, dict):
        for key, value in part.items():
            assert_contains(whole[key], value)
    elif isinstance(part, list):
        for pair in zip(whole, part, strict=True):
            assert_contains(*pair)
    else:
        assert whole == part


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(SAVED.glob("*.json")), ids=lambda path: path.stem)
def test_opens_whole_and_can_be_shown(path, tmp_path):
    loaded = oc.load_result(path)
    assert_contains(json.loads(loaded.to_json()), json.loads(path.read_text()))
    assert str(loaded).strip() and "<strong>" in loaded._repr_html_()
    for suffix in ("csv", "xlsx", "parquet", "html"):
        loaded.save(tmp_path / f"out.{suffix}")
    assert len(pd.read_csv(tmp_path / "out.csv")) == len(loaded.to_frame())
    if path.stem != "infeasible":
        assert loaded.plot().data


@pytest.mark.parametrize("name", ["seasonal", "ols", "trimmed"])
def test_old_results_predict_as_they_did(name):
    result = oc.load_result(SAVED / f"{name}.json")
    assert result.predict(ROOT / "models/demand.csv").tolist()[-3:] == approx(
        [point.value for point in result.forecast]
    )


def test_old_model_files_and_profiles_solve():
    model = oc.read_model(SAVED / "model.toml")
    assert oc.solve(model.spec, model.table, SAVED / "profile.toml").cost.total == approx(848.310, abs=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format_version": 2}', "Upgrade"),
        ('{"format_version": 1, "method": "nerls"}', "status"),
        ("[]", "not a result"),
        ("{", "not a result"),
    ],
)
def test_other_files_are_refused(tmp_path, text, message):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(oc.InputError, match=message):
        oc.load_result(tmp_path / "r.json")
