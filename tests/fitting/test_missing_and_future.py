import numpy as np
import pandas as pd
import pytest
from pytest import approx
from support import A, B, C, Y, codes, random_table, refused, table_of

import optcomb as oc
from optcomb.core.codes import Code

NAN = np.nan


@pytest.fixture(scope="module")
def fitted():
    return oc.solve(oc.NERLS(), table_of(Y, A=A, B=B, C=C))


def test_incomplete_rows_and_empty_columns_are_dropped_and_named():
    result = oc.solve(oc.NERLS(), table_of([NAN, 9, *Y], A=[1, NAN, *A], B=[1, 1, *B], void=[NAN] * 8))
    assert result.weights.to_dict() == approx({"A": 8 / 11, "B": 3 / 11})
    assert codes(result.warnings) == [Code.EMPTY_COLUMNS, Code.DROPPED_ROWS]
    assert (result.warnings[0].args["columns"], result.warnings[1].args["count"]) == (["void"], 2)


def test_fill_uses_the_rows_mean():
    holed = oc.Table.from_frame({"y": Y, "A": [NAN, *A[1:]], "B": B, "C": C}, missing="fill")
    assert oc.solve(oc.NERLS(), holed).weights.equals(
        oc.solve(oc.NERLS(), table_of(Y, A=[12.5, *A[1:]], B=B, C=C)).weights
    )


@pytest.mark.slow
def test_the_survey_panel_needs_fill(shared):
    with refused(Code.TOO_RAGGED):
        oc.solve(oc.NERLS(), oc.read_table(shared / "spf_cpi_h1_core.csv"))
    assert oc.solve(oc.NERLS(), oc.read_table(shared / "spf_cpi_h1_core.csv", missing="fill")).status == "optimal"


def test_trailing_rows_are_the_future():
    result = oc.solve(oc.NERLS(), table_of([*Y, NAN, NAN, NAN], A=[*A, 11, NAN, NAN], B=[*B, 22, 22, NAN]))
    assert [(point.value, point.missing) for point in result.forecast] == [
        (approx(14), ()),
        (approx(22), ("A",)),
        (None, ("A", "B")),
    ]
    assert sum("missing" in warning for warning in result.warnings) == 2


def test_predict_matches_by_name_and_never_reads_a_zero_weight(fitted):
    frame = pd.DataFrame({"C": ["rubbish", "1,234"], " b": [22, 11], "a ": [11, 22]}, index=[7, 3])
    assert fitted.predict(frame).to_dict() == approx({7: 14, 3: 19})
    assert fitted.predict(frame.drop(columns="C")).tolist() == approx([14, 19])
    assert fitted.predict({"A": 11, "B": 22}).tolist() == fitted.predict(frame.iloc[0]).tolist() == approx([14])
    assert fitted.predict(np.array([[11, 22, NAN]])).tolist() == approx([14])


def test_predict_flags_what_is_missing(fitted):
    with pytest.warns(oc.OptcombWarning, match="'B' is missing in 1 row"):
        assert fitted.predict(pd.DataFrame({"A": [11.0], "C": [99]})).tolist() == approx([11])
    with pytest.warns(oc.OptcombWarning, match="No combined forecast"):
        assert fitted.predict(pd.DataFrame({"A": [11, NAN], "B": [22, NAN]})).isna().tolist() == [False, True]
    with pytest.raises(oc.InputError, match="none of the forecasts"):
        fitted.predict(pd.DataFrame({"X": [1.0]}))


@pytest.mark.parametrize(("spec", "expected"), [(oc.Median(), 3), (oc.Trimmed(), 5), (oc.Winsorized(), 5.4)])
def test_row_rules_use_the_forecasts_present(spec, expected):
    table = oc.Table.from_arrays([1, NAN], [[1] * 6, [1, 2, NAN, 3, 10, 100]])
    assert oc.solve(spec, table).forecast[0].value == approx(expected)


@pytest.mark.slow
def test_conformal_intervals_cover():
    covered = []
    for seed in range(60):
        table = random_table(seed, 130, 4)
        hidden = oc.Table.from_arrays(np.r_[table.actual[:80], [NAN] * 50], table.forecasts)
        points = oc.solve(oc.NERLS(confidence=0.9), hidden, "activeset").forecast
        covered += [
            point.lower <= actual <= point.upper for point, actual in zip(points, table.actual[80:], strict=True)
        ]
    assert 0.87 <= np.mean(covered) <= 0.93
