"""Excel as it really is."""

import csv
import datetime as dt

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt
from pytest import approx
from support import A, B, Y, panel, refused

import optcomb as oc
from optcomb.report import spreadsheets
from optcomb.tables.codes import TableCode

ROWS = [["t", "actual", "A", "B"], *([t + 1, Y[t], A[t], B[t]] for t in range(6))]


def written(path, edit=lambda sheet: None, rows=ROWS, **options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate(rows):
            sheet.write_row(number, 0, row)
        edit(sheet)
    return path


def test_formulas_that_were_never_calculated(tmp_path):
    def formulas(results):
        return lambda sheet: [sheet.write_formula(t + 1, 3, "=1*1", None, value) for t, value in enumerate(results)]

    with pytest.raises(oc.InputError, match=r"Row 2, column 'B'.*never been calculated"):
        oc.read_table(written(tmp_path / "a.xlsx", formulas([0] * 6)))
    assert oc.read_table(tmp_path / "a.xlsx", forecasts=["A"], actual="actual").names == ("A",)
    assert oc.read_table(written(tmp_path / "b.xlsx", formulas([0, *B[1:]]))).forecasts[:, 1].tolist() == [0, *B[1:]]
    book = openpyxl.Workbook()
    for row in [*ROWS[:-1], [6, "=17*1", 16, 17]]:
        book.active.append(row)
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(oc.InputError, match=r"Row 7, column 'actual'.*never been calculated"):
        oc.read_table(tmp_path / "c.xlsx")


def test_error_cells_after_a_long_formula_and_in_xls(tmp_path):
    written(tmp_path / "a.xlsx", lambda sheet: sheet.write_formula(6, 1, "=1/0" + "+B2*1" * 500, None, "#DIV/0!"))
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            sheet.row(i).set_cell_error(j, "#DIV/0!") if (i, j) == (6, 1) else sheet.write(i, j, cell)
    book.save(str(tmp_path / "b.xls"))
    for name in ("a.xlsx", "b.xls"):
        with refused(TableCode.NOT_A_NUMBER, place="Row 7, column 'actual'", value="#DIV/0!"):
            oc.read_table(tmp_path / name)


@pytest.mark.parametrize(("first", "last"), [(1965, 1972), (1998, 2003), (2024, 2035), (1950, 2010)])
def test_two_digit_years(first, last):
    months = pd.date_range(f"{first}-01", f"{last}-12", freq="MS")
    labels = oc.Table.from_frame({"month": months.strftime("%b-%y"), "y": 1.0}).time.labels()
    assert labels == list(months.strftime("%Y-%m"))


@pytest.mark.parametrize(
    ("serials", "from_1904", "labels"),
    [
        ([43465, 43496], True, ["2023-01-01", "2023-02-01"]),
        ([45000, 45000 + 1 / 24], False, ["2023-03-15 00:00:00", "2023-03-15 01:00:00"]),
    ],
)
def test_serial_numbers(tmp_path, serials, from_1904, labels):
    rows = [["date", "actual", "A"], *([serial, 10.5, 11] for serial in serials)]
    table = oc.read_table(written(tmp_path / "a.xlsx", rows=rows, date_1904=from_1904))
    assert (table.time.labels(), table.names) == (labels, ("A",))


def test_week_53():
    def solved(years, weeks_in):
        rows = [(year, week, 100.0 + 50 * (week == 10)) for year in years for week in range(1, weeks_in(year) + 1)]
        return oc.solve(
            oc.HoltWinters(horizon=12), oc.Table.from_frame(pd.DataFrame(rows, columns=["year", "week", "y"]))
        )

    for last in (2020, 2021):
        planning = solved(range(2014, last + 1), lambda year: 52)
        peak = max(planning.forecast, key=lambda point: point.value).time
        assert (peak, planning.loss.value, planning.warnings) == (f"{last + 1}-W10", approx(0, abs=1e-9), ())
    iso = solved(range(2018, 2022), lambda year: dt.date(year, 12, 28).isocalendar().week)
    assert iso.warnings[0].code == TableCode.WEEK_53
    with refused(TableCode.NO_SUCH_WEEK) as raised:
        solved(range(2021, 2024), lambda year: 53)
    assert "WEEKNUM" in str(raised.value)


def test_every_table_must_fit_its_sheet(tmp_path, monkeypatch):
    monkeypatch.setattr(spreadsheets, "_SHEET_ROWS", 3)
    result = oc.solve("nerls", oc.Table.from_arrays([10, 12, *[float("nan")] * 4], [*zip(A, B, strict=True)]))
    with pytest.raises(oc.InputError, match="4 rows of 'Forecast' do not fit"):
        result.save(tmp_path / "a.xlsx")
    assert not list(tmp_path.iterdir())


def test_long_ids_and_accents_survive(tmp_path):
    def saved(ids, name):
        frame = panel(2).assign(
            unique_id=lambda frame: frame["unique_id"].map(dict(zip(("s0", "s1"), ids, strict=True)))
        )
        oc.solve_many("nerls", frame).save(tmp_path / name)
        return tmp_path / name

    ids = [123456789012345678, 123456789012345679]
    assert [cell.value for cell in openpyxl.load_workbook(saved(ids, "a.xlsx"))["Series"]["A"][1:]] == list(
        map(str, ids)
    )
    accented = saved(["Łódź", "Kraków"], "a.csv")
    assert accented.read_bytes().startswith(b"\xef\xbb\xbf") and pd.read_csv(accented)["unique_id"][1] == "Kraków"
    assert next(csv.reader(saved(["a", "b"], "b.csv").read_text(encoding="ascii").splitlines()))[0] == "unique_id"


def test_a_failed_workbook_is_an_error_like_any_other(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("xlsxwriter.workbook.ZipFile", full)
    with pytest.raises(oc.InputError, match="No space left"):
        oc.solve_many("nerls", panel(2)).save(tmp_path / "a.xlsx")
