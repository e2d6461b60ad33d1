import datetime as dt
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st
from support import PRICES, ROOT, only, refused

import optcomb as oc
from optcomb.core.codes import Code
from optcomb.core.messages import option
from optcomb.reading import delimited
from optcomb.tables import limits
from optcomb.tables.codes import TableCode

CLEAN = "date,A,B,actual\n2020-01-13,1234.5,-2.25,1000\n2020-02-13,1300,,1100.75\n2020-03-13,987.5,4,1200\n"
POLISH = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def from_text(content, **options):
        (path := tmp_path / "table.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return oc.read_table(path, **options)

    return from_text


def workbook(path, **sheets):
    with xlsxwriter.Workbook(path, {"default_date_format": "yyyy-mm-dd"}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return path


SAME = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "double spaced": CLEAN.replace("\n", "\r\r\n"),
    "semicolons": POLISH,
    "sep line": "sep=;\n" + POLISH,
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("1300", '"1,300"'),
    "european thousands": POLISH.replace("1234,5", "1.234,5").replace("1300", "1.300"),
    "spaces": POLISH.replace("1234,5", "1\u00a0234,5").replace("1300", "1\u202f300").replace("1000", " 1 000 "),
    "minus": CLEAN.replace("-2.25", "−2.25"),
    "brackets": CLEAN.replace("-2.25", "(2.25)"),
    "currency": POLISH.replace("1300", "1300 zł").replace("-2,25", "-2,25zł"),
    "percent": CLEAN.replace(",4,", ",4%,"),
    "titles": "Sales; by month, 2020\n\n" + CLEAN + "\nSource: our own\n",
    "padded title": "Raport;;;\n;;;\n" + POLISH + ";;;\n",
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "names": CLEAN.replace("date,A,B,actual", " Date , A,B\u00a0,ACTUAL "),
    "newest first": "\n".join([CLEAN.splitlines()[0], *CLEAN.splitlines()[:0:-1]]),
    "row numbers": "".join(f"{n or 'Lp.'},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "pandas index": pd.read_csv(io.StringIO(CLEAN)).to_csv(),
    "year column": "".join(f"{2020 if n else 'Year'},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    **{f"missing as {word}": CLEAN.replace(",,", f",{word},") for word in ("NA", "#N/A", "-", "n/a", "NULL", " ")},
}


@pytest.mark.parametrize("variant", SAME)
@pytest.mark.parametrize("large", [False, True])
def test_same_table_however_it_was_saved(read, variant, large, monkeypatch):
    expected = read(CLEAN)
    assert expected.forecasts[0].tolist() == [1234.5, -2.25] and np.isnan(expected.forecasts[1, 1])
    if large:
        monkeypatch.setattr(delimited, "LARGE_TEXT", 50)
    assert read(SAME[variant]).digest == expected.digest


@pytest.mark.parametrize(
    ("names", "page"),
    [(["Średnia ważona", "Łódź"], "cp1250"), (["Prévision", "Größe"], "cp1252"), (["señal", "B"], "cp1252")],
)
def test_code_pages(read, names, page):
    assert list(read(f"{names[0]};{names[1]};y\n1;2;3\n".encode(page)).names) == names


@pytest.mark.parametrize(
    ("times", "labels"),
    [
        (["13/01/2020", "14/01/2020"], ["2020-01-13", "2020-01-14"]),
        (["1/13/20", "1/14/20"], ["2020-01-13", "2020-01-14"]),
        (["03.04.2020", "04.04.2020"], ["2020-04-03", "2020-04-04"]),
        (["3-Apr-2020", "4 kwietnia 2020"], ["2020-04-03", "2020-04-04"]),
        (["43924", "43925"], ["2020-04-03", "2020-04-04"]),
        (["20200403", "20200404"], ["2020-04-03", "2020-04-04"]),
        (["2020-04-03T01:00:00Z", "2020-04-03T02:00:00Z"], ["2020-04-03 01:00:00", "2020-04-03 02:00:00"]),
        (["2020-10-25T02:00+02:00", "2020-10-25T02:00+01:00"], ["2020-10-25 00:00:00", "2020-10-25 01:00:00"]),
        (["2020-10-25T00:00+02:00", "2020-10-26T00:00+01:00"], ["2020-10-25", "2020-10-26"]),
        (["Q4 2010", "Q1 2011"], ["2010Q4", "2011Q1"]),
        (["2010-Q4", "2011-Q1"], ["2010-Q4", "2011-Q1"]),
        (["Dec 2009", "Jan 2010"], ["2009-12", "2010-01"]),
        (["gru-09", "sty-10"], ["2009-12", "2010-01"]),
        (["2020-W53", "2021-W01"], ["2020-W53", "2021-W01"]),
        (["2010.1", "2010.2", "2010.10"], ["2010.1", "2010.2", "2010.10"]),
        (["2010.5", "2010.75", "2011"], ["2010Q3", "2010Q4", "2011Q1"]),
        (["2010", "2011"], ["2010", "2011"]),
    ],
)
def test_times(read, times, labels):
    table = read("date,y\n" + "".join(f"{time},{value}\n" for value, time in reversed(list(enumerate(times)))))
    assert (table.time.labels(), table.actual.tolist()) == (labels, list(range(len(times))))


@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda x: round(x, 2)), min_size=1, max_size=6),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_formatted_numbers_read_back(values, marks):
    cells = [f"{value:,.2f}".translate(str.maketrans(",.", marks)) for value in values]
    assert oc.Table.from_frame({"y": cells}).actual.tolist() == values


@pytest.mark.parametrize(
    ("content", "code", "args", "remedy"),
    [
        ('A,y\n5,1\n"1,234",2\n', TableCode.AMBIGUOUS_NUMBER, {"place": "Row 3, column 'A'"}, {"decimal": ","}),
        ("A;y\n1.234;2\n", TableCode.AMBIGUOUS_NUMBER, {"place": "Row 2, column 'A'"}, {"decimal": "."}),
        (
            "date,A,y\n03/04/2020,1,2\n03/05/2020,1,2\n",
            TableCode.AMBIGUOUS_DATE,
            {"place": "Row 2, column 'date'"},
            {"date_order": "mdy"},
        ),
        (
            "A,B,y\n1,1,1\n2,oops,2\n3,3,3\n",
            TableCode.NOT_A_NUMBER,
            {"place": "Row 3, column 'B'", "value": "oops"},
            {"na_values": "oops"},
        ),
        ("A,y\n1,1\ninf,2\n3,3\n", TableCode.NUMBER_TOO_LARGE, {"place": "Row 3, column 'A'"}, {"skip_rows": 3}),
        ("A,y\n1,1\n1e999,2\n", TableCode.NUMBER_TOO_LARGE, {"place": "Row 3, column 'A'"}, {"skip_rows": 3}),
        (
            "t,A,y\n1,1,1\n2,5,2\n2,3,3\n",
            TableCode.DUPLICATE_TIME,
            {"row": 4, "column": "t", "time": "2", "earlier": 3},
            {"skip_rows": 4},
        ),
        (
            "q,A,y\n2010Q1,1,1\n2010Q2,2,2\nTotal,3,3\n",
            TableCode.TOTALS_ROW,
            {"place": "Row 4, column 'q'"},
            {"skip_rows": 4},
        ),
        (
            "q,A,y\n2010Q1,1,1\n2010Q2,2,2\n,3,3\n",
            TableCode.EMPTY_TIME,
            {"place": "Row 4, column 'q'"},
            {"skip_rows": 4},
        ),
        ("A,y\n1.5,1\n2,2\n4,3\n7.5,6\n", TableCode.TOTALS_ROW, {"place": "Row 5, column 'A'"}, {"skip_rows": 5}),
        ("A,y\n1,1\n2,5,2\n3,3\n", TableCode.LONG_ROW, {"row": 3, "cells": 3}, {"skip_rows": 3}),
        (
            "date,A,y\n2020-02-28,1,1\n2020-02-30,2,2\n",
            TableCode.NO_SUCH_DATE,
            {"place": "Row 3, column 'date'"},
            {"skip_rows": 3},
        ),
        ("A,B\n1,2\n", TableCode.WHICH_ACTUAL, {"actual": option("data.actual", "NAME")}, {"actual": "b"}),
        ("A,y,a\n1,2,3\n", TableCode.DUPLICATE_COLUMN, {"first": 1, "second": 3}, {}),
        ("A;y\n1,5;1\n2.5;2\n", TableCode.MIXED_DECIMAL_MARKS, {"place": "Row 3, column 'A'"}, {}),
        ("1,2\n3,4\n", TableCode.NO_HEADER, {"row": 1}, {}),
    ],
)
def test_errors_name_the_place_and_the_option_that_settles_them(read, content, code, args, remedy):
    with refused(code, **args) as raised:
        read(content)
    for name, value in remedy.items():
        assert option(f"data.{name}", "NAME" if name == "actual" else value).python in str(raised.value)
        assert read(content, **remedy).names[0] == "A"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("q,A,y\n2010Q1,1,1\n2010Q2,2,2\n,3,3\n", "totals row"),
        ("", "empty"),
        ("A,y\n", "no rows"),
        (",A,y\n", "no rows"),
        (b"PK\x03\x04broken", "cannot be opened"),
        (b"PAR1broken", "Parquet"),
        (bytes(range(256)), "not text"),
    ],
)
def test_errors_name_the_likely_cause(read, content, message):
    with pytest.raises(oc.InputError, match=message):
        read(content)


@pytest.mark.slow
def test_hours_across_a_change_of_clocks(read):
    frame = pd.DataFrame({"time": pd.date_range("2020-10-01", periods=3000, freq="h", tz="Europe/Warsaw"), "y": 1.0})
    table = oc.Table.from_frame(frame)
    assert set(np.diff(table.time.stamps)) == {3600}
    assert read(frame.to_csv(index=False)).digest == read(table.to_frame().to_csv(index=False)).digest == table.digest


def test_another_column_settles_the_decimal_mark(read):
    assert read("A;y\n1,234;2,5\n").forecasts[0, 0] == 1.234
    assert read('A,y\n"1,234",2.5\n').forecasts[0, 0] == 1234


def test_what_was_taken_and_left_is_reported(read):
    table = read("obs,when,comment,A,Sales\n1,2001,low,51,50\n2,2002,,53,52\n3,2003,5,49,48\n4,2004,ok,51,50\n")
    assert (table.names, table.actual_name) == (("A",), "Sales")
    assert only(table.notes, TableCode.ROW_COUNTERS)["columns"] == ["obs", "when"]
    assert only(table.warnings, TableCode.LEFT_OUT_TEXT)["columns"] == ["comment"]


def test_forecasts_that_look_like_counters_are_kept(read):
    assert read("A,B,y\n1,2001,1.2\n2,2002,1.9\n3,2003,3\n").names == ("A",)
    assert read("A,y\n0,2\n1,3\n2,4\n").names == ("A",)
    assert read("B,y\n2001,2000\n2002,2003\n2003,2004\n").names == ("B",)


def test_a_single_column_keeps_its_gaps_and_decimal_commas(read):
    assert read("Title\ny\n1,5\n2\n\n4,25\n\n").actual.tolist() == pytest.approx([1.5, 2, np.nan, 4.25], nan_ok=True)


def test_frames_arrays_and_parquet(gdp, tmp_path):
    frame = pd.read_csv(ROOT / "models/gdp.csv")
    frame.to_parquet(tmp_path / "t.parquet")
    periods = frame.drop(columns="quarter").set_index(pd.PeriodIndex(frame["quarter"], freq="Q"))
    tables = [oc.Table.from_frame(data) for data in (frame, frame.convert_dtypes(), periods, pl.from_pandas(frame))]
    tables += [
        oc.read_table(tmp_path / "t.parquet"),
        oc.Table.from_arrays(gdp.actual, gdp.forecasts, names=gdp.names, time=frame["quarter"]),
    ]
    assert {table.digest for table in tables} == {gdp.digest}


@pytest.mark.parametrize("actual_is_a_model", [False, True])
def test_long_tables(gdp, actual_is_a_model):
    long = gdp.to_frame().melt(
        ["quarter"] if actual_is_a_model else ["quarter", "actual"], var_name="Model", value_name="forecast"
    )
    assert oc.Table.from_frame(long).digest == gdp.digest
    with refused(TableCode.DUPLICATE_FORECAST):
        oc.Table.from_frame(pd.concat([long, long.tail(1)]))


def test_workbooks(read, tmp_path):
    rows = [["Report"], [], [None, "date", "A", "B", "actual"]]
    rows += [
        [None, dt.date(2020, month, 13), *cells]
        for month, cells in ((1, [1234.5, "-2,25", 1000]), (2, [1300, "#N/A", 1100.75]), (3, [987.5, 4, 1200]))
    ]
    path = workbook(tmp_path / "book.xlsx", About=[["Read me"]], Data=rows, Prices=[["name", "price"], *PRICES.items()])
    assert oc.read_table(path).digest == read(CLEAN).digest
    assert oc.read_prices(path, sheet="prices") == PRICES
    with refused(Code.UNKNOWN_NAME, name="Dta", hint="Did you mean 'Data'?"):
        oc.read_table(path, sheet="Dta")


@pytest.mark.parametrize("cell", ["", "inf", "about 350"])
def test_a_bad_first_price_is_not_taken_for_the_header(tmp_path, cell):
    (path := tmp_path / "prices.csv").write_text(f"forecast,price\nSKN,{cell}\nAR1,500\nHolt,300\n")
    with pytest.raises(oc.InputError, match="Row 2, column 'price'"):
        oc.read_prices(path)


def test_a_spreadsheets_error_cells_are_not_taken_as_empty(tmp_path):
    with xlsxwriter.Workbook(path := tmp_path / "b.xlsx") as book:
        book.add_worksheet("Notes")
        sheet = book.add_worksheet()
        for number, row in enumerate([["A", "y"], [1.5, 1], [2.5, 2], [3.5, 3]]):
            sheet.write_row(number, 0, row)
        sheet.write_formula("A3", "=NA()", value="#N/A")
        sheet.write_formula("A4", "=1/0", value="#DIV/0!")
    with refused(TableCode.NOT_A_NUMBER, place="Row 4, column 'A'", value="#DIV/0!"):
        oc.read_table(path)


def test_a_spreadsheet_turns_period_ten_into_point_one(tmp_path):
    periods = [float(f"2010.{month}") for month in range(1, 13)]
    table = oc.read_table(workbook(tmp_path / "b.xlsx", S=[["period", "y"], *zip(periods, range(12), strict=True)]))
    assert (table.time.labels()[9], table.actual.tolist()) == ("2010.10", list(range(12)))


def test_limits(read, tmp_path, monkeypatch):
    with refused(TableCode.PAST_LIMIT, what="Columns", size=5001):
        read(",".join(f"c{n}" for n in range(5001)) + "\n" + "1," * 5000 + "1\n")
    with xlsxwriter.Workbook(far := tmp_path / "far.xlsx") as book:
        book.add_worksheet().write("XFD1048576", 1)
    with refused(TableCode.PAST_LIMIT, limit=limits.SHEET_CELLS) as raised:
        oc.read_table(far)
    assert "stray cells" in str(raised.value)
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 10_000)
    with zipfile.ZipFile(packed := tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 20_000)
    with refused(TableCode.PAST_LIMIT, what="Unpacked workbook size in bytes"):
        oc.read_table(packed)
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    with refused(TableCode.PAST_LIMIT, limit=10):
        read(CLEAN)
