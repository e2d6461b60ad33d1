"""The files beside saved/1 were written by the release in their name, 0.1.0 or b2ce109, and must never change."""

import json
import pickle

import pytest
from pytest import approx
from support import ROOT
from surface import surface

import optcomb as oc

RELEASED = {
    release: json.loads((ROOT / f"tests/saved/surface-{release}.json").read_text(encoding="utf-8"))
    for release in ("0.1.0", "b2ce109")
}
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD", "argument")


@pytest.fixture(scope="module")
def today():
    return surface()


@pytest.mark.parametrize(("release", "name"), [(release, name) for release in RELEASED for name in RELEASED[release]])
def test_a_released_name_keeps_its_parameters(today, release, name):
    before, now = RELEASED[release][name], today[name]
    assert [entry for entry in before if entry not in now] == []
    in_order = [entry for entry in before if entry[1] in BY_POSITION]
    assert [entry for entry in now if entry[1] in BY_POSITION][: len(in_order)] == in_order
    assert [entry for entry in now if entry[2] == "required" and entry not in before] == []


def test_released_pickles_open_and_work():
    kept = pickle.loads((ROOT / "tests/saved/objects-0.1.0.pickle").read_bytes())
    table, gdp = kept["table"], oc.read_table(ROOT / "models/gdp.csv")
    *specs, cost = kept["specs"]
    assert all(oc.solve(spec, table).solved and spec == spec.replace() for spec in specs)
    assert oc.solve(cost, gdp, kept["settings"]).cost.total == approx(848.310, abs=1e-3)
    assert kept["options"].replace(missing="fill").actual == "actual"
    assert kept["result"].predict(table).tolist()[-3:] == approx([point.value for point in kept["result"].forecast])
    assert kept["many"].weights.sum(axis=1).tolist() == approx([1] * 4)
    assert all(str(kept[name]).strip() for name in ("many", "comparison", "sweep", "sweeps"))


def test_a_module_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        import optcomb.studies.nothing  # noqa: F401
