"""The data reader: files as people save them, and what it says where they are ambiguous."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxgame as jg

NAN = np.nan
CLEAN = "day,prey,predator\n0,1200.5,30\n1.5,2400.25,\n4,15000,0.125\n"
SEMICOLONS = CLEAN.replace(",", ";")


def assert_clean(data):
    assert [name.lower() for name in data.data_vars] == ["prey", "predator"]
    np.testing.assert_array_equal(data.time, [0, 1.5, 4])
    np.testing.assert_array_equal(
        data.to_dataarray().isel(series=0), [[1200.5, 2400.25, 15000], [30, NAN, 0.125]]
    )


SAVED_AS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands": SEMICOLONS.replace(".", ",").replace("15000", "15.000").replace("1200", "1 200"),
    "quoted thousands": CLEAN.replace("15000", '"15,000"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows": ("Zählung\n" + CLEAN).replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "capitals": CLEAN.upper(),
    "blank rows": "\n,,\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "title": "Experiment 7,,\nCounted on,2024-03-01,\n\n" + CLEAN,
    "comments": "# by A. N. Other\n" + CLEAN + "# the end\n",
    "row of units": CLEAN.replace("predator\n", "predator\nd,cells/mL,cells/mL\n"),
    "units in the names": CLEAN.replace("day,prey", "Time (d),prey [1/mL]"),
    "word for missing": CLEAN.replace(",\n", ",n/a\n"),
    "exponent": CLEAN.replace("15000", "1.5E+04"),
    "unsorted": "day,prey,predator\n4,15000,0.125\n0,1200.5,30\n1.5,2400.25,\n",
    "row numbers": ",day,prey,predator\n1,0,1200.5,30\n2,1.5,2400.25,\n3,4,15000,0.125\n",
    "notes": CLEAN.replace("predator\n", "predator,notes\n").replace(",30", ",30,lid off 2 h"),
    "long": "species,day,count\nprey,0,1200.5\nprey,1.5,2400.25\nPrey,4,15000\n"
    "predator,4,0.125\npredator,0,30\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, form):
    assert_clean(read(SAVED_AS[form]))


def test_a_frame_reads_like_a_file():
    frame = pd.DataFrame({"prey": [1200.5, 2400.25, 15000], "predator": [30, None, 0.125]})
    assert_clean(jg.read_series(frame.assign(t=[0, 1.5, 4])))
    assert_clean(
        jg.read_series(frame.set_axis(pd.Timestamp(0) + pd.to_timedelta([0, 36, 96], "h")))
    )


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "counts.xlsx"
    start = datetime.datetime(2024, 2, 27)
    rows = [(0, 1200.5, 30), (1.5, "2400.25", None), (4, 15000, 0.125)]
    for row in [["Experiment 7"], [], ["Date", "prey", "predator"]]:
        book.active.append(row)
    for day, *counts in rows:
        book.active.append([start + datetime.timedelta(day), *counts])
    book.save(path)
    assert_clean(jg.read_series(path))
    assert jg.read_series(path).time.origin == "2024-02-27T00:00:00"

    book.copy_worksheet(book.active)["B4"] = "=B5/2"
    book.save(path)
    with pytest.raises(jg.InputError, match="`sheet=`"):
        jg.read_series(path)
    assert_clean(jg.read_series(path, sheet="Sheet"))
    with pytest.raises(jg.InputError, match="B4 holds a formula"):
        jg.read_series(path, sheet="Sheet Copy")


@pytest.mark.parametrize(
    ("times", "options", "expected"),
    [
        (("2024-02-28", "2024-03-01 12:00"), {}, [0, 2.5]),
        (("28/02/2024", "01/03/2024"), {}, [0, 2]),
        (("02/28/2024", "03/01/2024"), {}, [0, 2]),
        (("01/02/2024", "01/03/2024"), {"dayfirst": True}, [0, 29]),
        (("01/02/2024", "01/03/2024"), {"dayfirst": False}, [0, 1]),
        (("28 Feb 2023", "1 Mar 2023"), {}, [0, 1]),
        (("2024-03-31T00:00+01:00", "2024-03-31T13:00+02:00"), {}, [0, 0.5]),
        (("0:30:00", "26:15:00"), {}, [0.5, 26.25]),
    ],
)
def test_dates_become_days_and_durations_hours(read, times, options, expected):
    data = read("when,n\n{},1\n{},2\n".format(*times), **options)
    np.testing.assert_allclose(data.time, expected)


def test_replicates_and_treatments_make_series_with_their_own_times(read):
    data = read(
        "treatment,rep,dose,hour,cells\n"
        "drug,10,5,0,1\ndrug,10,5,2,2\ncontrol,2,0,0,3\nControl,2,0,3,4\ncontrol,2,0,2,9\n"
        "drug,2,5,0,5\ndrug,2,5,2,6\n"
    )
    assert list(data.series) == ["control, 2", "drug, 2", "drug, 10"]
    assert list(data.dose) == [0, 5, 5]
    np.testing.assert_array_equal(data.cells, [[3, 9, 4], [5, 6, NAN], [1, 2, NAN]])


def test_a_description_is_kept_whatever_its_letter_case(read):
    data = read("well,medium,t,n\nA,Rich,0,1\nA,rich,1,2\nA,rich,2,2\nB,poor,0,3\nB,poor,1,4\n")
    assert list(data.medium) == ["rich", "poor"]


def test_monocultures_are_split_and_the_absent_type_starts_at_zero(read):
    rows = "{0},a,0,2\n{0},a,1,5\n{0},b,0,3\n{0},b,1,4\nmix,a,0,2\nmix,a,1,4\nmix,b,0,3\n"
    text = "treatment,species,day,n\n" + rows
    for data in (read(text.format("mono")), read(text.format("seul"), alone="seul")):
        np.testing.assert_array_equal(data.a, [[2, 4], [2, 5], [0, NAN]])
        np.testing.assert_array_equal(data.b, [[3, NAN], [0, NAN], [3, 4]])


@pytest.mark.parametrize(
    ("text", "cause", "options", "expected"),
    [
        ("t;n\n0;1.234\n1;2.500\n", "row 2, column 'n'.*`decimal=", {"decimal": ","}, [1234, 2500]),
        ('t,n\n0,"1,234"\n1,7\n', "`decimal=", {"decimal": ","}, [1.234, 7]),
        ("date,n\n02/01/24,5\n01/02/24,7\n", "`dayfirst=", {"dayfirst": False}, [7, 5]),
        ("age,n\n0,5\n1,7\n", "`time=`", {"time": "AGE"}, [5, 7]),
        ("day,hour,n\n0,0,5\n1,24,7\n", "`time=`", {"time": "day"}, [5, 7]),
        ("t,n\n0,5\n0,7\n", "Rows 2 and 3.*`replicates=True`", {"replicates": True}, [5, 7]),
        ("t,n,jar\n0,5,1\n0,7,2\n", "`series=`", {"series": "jar"}, [5, 7]),
        ("t,n,od\n0,5,0.1\n1,7,high\n", "row 3, column 'od'.*`ignore=", {"ignore": "od"}, [5, 7]),
        ("t,k,v\n0,n,5\n0,m,7\n0,n,6\n", "`names=`", None, None),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, text, cause, options, expected):
    with pytest.raises(jg.InputError, match=cause):
        read(text)
    if options:
        assert read(text, **options)["n"].values.ravel().tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CLEAN.replace("15000", "15OOO"), "row 4, column 'prey' has '15OOO'"),
        (CLEAN.replace("15000", "1e999"), "row 4, column 'prey'"),
        (CLEAN.replace("15000", "10³"), "row 4, column 'prey'"),
        (CLEAN.replace("0.125", "0,125"), "Row 4 has a value in column 4"),
        (SEMICOLONS.replace("0.125", "0,125"), "two decimal marks"),
        (CLEAN.replace("1.5,", ","), "Row 3 has no time"),
        (CLEAN.replace("predator", "prey"), "Two columns are named 'prey'"),
        (CLEAN.replace("1200.5", '"1200.5'), "row 2.*quotation mark"),
        ("date,n\n2024-02-28,1\n2024-02-30,2\n", "row 3, column 'date'"),
        ("0,1,2\n1,2,3\n", "no row of column names"),
        ("day,prey\n", "no rows"),
        ("", "empty"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted"),
        (b"PK\x03\x04 and no more", "not a readable .xlsx"),
    ],
)
def test_a_malformed_file_is_told_where(read, content, cause):
    with pytest.raises(jg.InputError, match=cause):
        read(content)


def test_what_is_not_a_file(tmp_path):
    for source in (tmp_path, tmp_path / "absent.csv", 3, [[1, 2]]):
        with pytest.raises(jg.InputError, match=r"Cannot read|Expected a file"):
            jg.read_series(source)
