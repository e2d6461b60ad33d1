"""Ragged panels are normal."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import trim_mean
from support import only, panel

import optcomb as oc
from optcomb.core.codes import Code

RULES = {"mean": np.mean, "median": np.median, "trimmed": lambda values: trim_mean(values, 0.2)}
FRAME = panel(2, 40, 8)
NAMES = [f"f{number}" for number in range(1, 9)]
FRAME[NAMES] = FRAME[NAMES].mask((np.arange(len(FRAME))[:, None] + np.arange(8)) % 4 == 0)


@pytest.mark.parametrize("missing", ["drop", "fill"])
@pytest.mark.parametrize("method", RULES)
def test_rules_use_the_forecasts_present(method, missing):
    table, own = oc.Table.from_frame(FRAME, missing=missing), FRAME[FRAME["unique_id"] == "s0"]
    values = own[NAMES].apply(lambda row: RULES[method](row.dropna()), axis=1)
    errors = (values - own["actual"]).to_numpy()
    alone = oc.solve(method, table.series("s0"))
    for result in (alone, oc.solve_many(method, table)["s0"], oc.solve_many(method, table, pooled=True)["s0"]):
        assert result.loss.value == approx(np.sqrt(np.mean(errors**2)))
    assert alone.half_width == approx(abs(errors[20:]).max())
    assert oc.solve(method, table.series("s0"), holdout=5).test["forecast"] == approx(values[-5:].tolist())
    entries = {entry["method"]: entry for entry in oc.compare([method, "nerls"], table.series("s0"), holdout=8).entries}
    assert entries[method]["forecast"] == approx(values[-8:].tolist())
    assert (entries["nerls"]["rows"], entries["f1"]["rows"]) == ((8, 8) if missing == "fill" else (0, 6))


def test_fewer_rows_than_forecasts():
    frame = pd.DataFrame(
        {"Item": list("abcd"), "Actual": [10, 12, 14, 13], "A": [11, 11, 15, 12], "B": [8, 14, 12, 15]}
    )
    for spec in (oc.NERLS(), oc.MinLoss(loss="mae")):
        many = oc.solve_many(spec, frame, series="Item")
        assert many.warnings[0].code == Code.FEW_ROWS and many.warnings[0].startswith("4 series")
        assert only(many["a"].warnings, Code.FEW_ROWS) == {"rows": "1 row", "forecasts": "2 forecasts"}
    assert not oc.solve_many("mean", frame, series="Item").warnings
