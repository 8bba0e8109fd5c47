"""Sheets as people keep them: totals, footers, several tables, replicates, and many faults."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxgame as jg
from jaxgame.data import _read
from jaxgame.data._options import Reading

NAN = np.nan
FLASKS = "flask,day,prey\nalpha,0,10\nalpha,1,20\nbeta,0,12\nbeta,1,22\n"
COUNTS = [[10, 20], [12, 22]]


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (FLASKS + "Total,2,64\n", "'Total' were left out, in row 6"),
        (FLASKS + "\nMean,,16\nSD,,5.9\n", "rows 7, 8"),
        (FLASKS.replace("beta,0", "alpha Total,,30\nbeta,0") + "Grand Total,,64\n", "rows 4, 7"),
        (FLASKS + "Total,0,22\nTotal,1,42\n", "'Total' was left out"),
        (FLASKS + "All,2,64\n", "'All' was left out"),
        (
            "day,flask,prey\n0,alpha,10\n1,alpha,20\n0,beta,12\n1,beta,22\n2,Sum,64\n",
            "'Sum' was left",
        ),
        (FLASKS + "\nSummary\nflask,rate,error\n1,0.7,0.1\n", "below the table.*row 9"),
        (
            "flask,day 0,day 1,Total\nalpha,10,20,30\nbeta,12,22,34\nSum,22,42,64\n",
            "'Sum' was left",
        ),
    ],
)
def test_totals_are_left_out_with_a_warning(read, text, note):
    with pytest.warns(UserWarning, match=note):
        data = read(text)
    np.testing.assert_array_equal(data.to_dataarray()[0], COUNTS)
    assert list(data["series"].values) == ["alpha", "beta"]


def test_what_is_only_named_like_a_total_is_kept(read):
    with pytest.warns(UserWarning, match="'total' was kept"):
        np.testing.assert_array_equal(read(FLASKS.replace("beta", "total"))["prey"], COUNTS)
    with warnings.catch_warnings(action="error"):
        assert read(FLASKS.replace("beta", "SD")).sizes["series"] == 2
        assert list(read("species,day,n\na,0,1\ntotal,0,3\na,1,2\ntotal,1,5\n")) == ["a", "total"]


def test_a_setting_named_like_a_time_is_no_header_and_a_remark_no_label(read):
    with warnings.catch_warnings(action="error"):
        data = read("Day,3,Counted by,me\n\nnotes,hour,n\n,0,10\ntotal,1,20\n")
    assert data["n"].values.tolist() == [[10, 20]]


def test_a_footer_of_text_needs_no_warning(read):
    with warnings.catch_warnings(action="error"):
        data = read(FLASKS + "Counted by A. N. Other\n\nExported,2024-03-01 at noon\n")
    np.testing.assert_array_equal(data["prey"], COUNTS)


@pytest.mark.parametrize(
    ("text", "series"),
    [
        ("alpha\nday,prey\n0,10\n1,20\n\nbeta\nday,prey\n0,12\n1,22\n", ["alpha", "beta"]),
        ("day,prey\n0,10\n1,20\n\nday,prey\n0,12\n1,22\n", ["table 1", "table 2"]),
        ("alpha,,,beta\nday,prey,,day,prey\n0,10,,0,12\n1,20,,1,22\n", ["alpha", "beta"]),
        (FLASKS.replace("beta,0", "flask,day,prey\nbeta,0"), ["alpha", "beta"]),
    ],
)
def test_several_tables_make_series(read, text, series):
    with pytest.warns(UserWarning, match="2 tables"):
        data = read(text)
    assert list(data["series"].values) == series
    np.testing.assert_array_equal(data["prey"], COUNTS)


def test_tables_of_other_columns_share_one_origin_of_dates(read):
    with pytest.warns(UserWarning, match="read as one"):
        data = read("date,a\n2024-01-02,1\n2024-01-03,2\n\ndate,b\n2024-01-01,3\n2024-01-03,4\n")
    np.testing.assert_array_equal(data.to_dataarray()[:, 0], [[NAN, 1, 2], [3, NAN, 4]])


def test_tables_that_do_not_fit_together_are_named(read):
    text = "day,a\n0,1\n1,2\n\nhour,a\n0,3\n5,4\n"
    with pytest.raises(jg.InputError, match=r"2 tables, from rows 1, 5.*`header=1`"):
        read(text)
    assert read(text, header=5)["a"].values.tolist() == [[3, 4]]


def test_repeated_names_are_replicates_if_the_user_says_so(read):
    down = "time;wild;mutant;wild;mutant\n0;10;1;12;2\n1;20;3;22;4\n"
    across = "time;0;1\nwild;10;20\nmutant;1;3\nwild;12;22\nmutant;2;4\n"
    for text in (down, across):
        with pytest.raises(jg.InputError, match="`replicates=True`"):
            read(text)
        data = read(text, replicates=True)
        np.testing.assert_array_equal(data["wild"], COUNTS)
        np.testing.assert_array_equal(data["mutant"], [[1, 3], [2, 4]])
        assert list(data["replicate"].values) == [1, 2]


@pytest.mark.parametrize(
    ("head", "options"),
    [(",wt,,ko,\nhour,1,2,1,2\n", {}), ("hour,wt,,ko,\n", {"replicates": True})],
)
def test_a_name_may_span_its_replicates(read, head, options):
    data = read(head + "0,10,12,1,2\n1,20,22,3,4\n", **options)
    np.testing.assert_array_equal(data["wt"], COUNTS)
    np.testing.assert_array_equal(data["ko"], [[1, 3], [2, 4]])


def test_a_row_over_repeated_names_labels_the_series(read):
    data = read(",control,,drug,\nday,prey,fox,prey,fox\n0,10,1,12,2\n1,20,3,22,4\n")
    assert list(data["group"].values) == ["control", "drug"]
    np.testing.assert_array_equal(data["prey"], COUNTS)


def test_a_narrower_table_of_data_is_not_taken_for_settings(read):
    with pytest.warns(UserWarning, match="2 tables"):
        data = read("one\nday,prey\n0,10\n1,20\n\ntwo\nday,prey,fox\n0,12,1\n1,22,2\n")
    np.testing.assert_array_equal(data["prey"], COUNTS)


def test_a_field_study_with_a_column_for_each_year(read):
    text = "site,species,2001,2002,2003\nN,hare,1,2,3\nN,lynx,4,5,6\nS,hare,7,8,9\nS,lynx,3,,1\n"
    with pytest.warns(UserWarning, match="row 1 were read as the times"):
        data = read(text)
    assert list(data["site"].values) == ["N", "S"]
    np.testing.assert_array_equal(data["lynx"], [[4, 5, 6], [3, NAN, 1]])


def test_numbers_that_name_columns_are_no_times_unless_the_user_says_so(read):
    text = "time,0,10,20\n1,5,6,7\n2,8,9,10\n"
    with pytest.warns(UserWarning, match="`across=True`"):
        assert list(read(text)) == ["0", "10", "20"]
    assert read(text, across=True)["time"].values.tolist() == [0, 10, 20]


def test_a_mistyped_time_at_either_end_is_not_dropped_in_silence(read):
    for header in ("well,~0,10,20,30", "well,0,10,20,3O"):
        with pytest.warns(UserWarning, match="read as a label, not as a time"):
            read(header + "\nA1,1,2,3,4\nA2,5,6,7,8\n")


def test_a_fit_may_say_which_columns_it_needs(tmp_path):
    (path := tmp_path / "field.csv").write_text("year,hares,snow\n2000,40,3\n2001,43,pending\n")
    data = _read.read(path, Reading(needed=["Hares"]))
    assert data["hares"].values.tolist() == [[40, 43]]
    assert "'snow'" in data.attrs["notes"][0]
    with pytest.raises(jg.InputError, match="column 'snow' has 'pending'"):
        _read.read(path, Reading(needed=["snow"]))


@pytest.mark.parametrize(
    "name", ["bruchovsky_psa", "gause_paramecium", "hudson_bay_lynx_hare", "kaznatcheev_nsclc"]
)
def test_published_data_read_with_no_option_or_warning(name):
    """Each variable holds the numbers that pandas finds in the file."""
    path = Path(__file__).parents[3] / "shared" / "data" / f"{name}.csv"
    if not path.exists():
        pytest.skip("Other people's data are not part of the repository.")
    with warnings.catch_warnings(action="error"):
        data = jg.read_series(path, alone=())
    frame = pd.read_csv(path)
    for state, variable in data.items():
        rows = frame[state] if state in frame else frame[frame["species"] == state].iloc[:, -1]
        found = variable.values[np.isfinite(variable.values)]
        np.testing.assert_allclose(np.sort(found), np.sort(rows.dropna()))


def test_one_error_lists_every_fault(read):
    text = (
        "flask,day,prey,snow,rain\na,0,1,2,3\na,1,l0,pending,4\n,2,3,4,wet\na,,5,6,7\na,4,5,6,7,8\n"
    )
    with pytest.raises(jg.InputError) as error:
        read(text)
    for cause in (
        "row 3, column 'prey' has 'l0'",
        "row 3, column 'snow'",
        "row 4, column 'rain'",
        "Row 4 has no value in column 'flask'",
        "Row 5 has no time",
        "Row 6 has a value in column 6",
    ):
        assert cause in str(error.value)


@pytest.mark.parametrize(
    ("text", "causes"),
    [
        ("day,n\n0,x\n1y,2\n2,3\n2,4\n", ["has 'x'", "has '1y'", "Rows 4 and 5"]),
        ("day;n;m\n0;0,5;1\n1;0.5;x\n", ["two decimal marks", "has 'x'"]),
        ("flask,day,n\na,0,1\n,1,2\nb,0,3\n,1,4\n", ["Row 3 has no value in column 'flask'"]),
    ],
)
def test_a_fault_neither_hides_another_nor_makes_one_up(read, text, causes):
    with pytest.raises(jg.InputError) as error:
        read(text)
    lines = str(error.value).split("\n- ")[-len(causes) :]
    assert str(error.value).count("\n- ") == (len(causes) if causes[1:] else 0)
    assert all(any(cause in line for line in lines) for cause in causes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("day,n\n0,1\n1,2\n2O,3\n", "row 4, column 'day' has '2O'"),
        ("day,n\n0,1\n1,2\nTreated\n2,3\n", "row 4, column 'day' has 'Treated'"),
        ("time,n\n22:00,1\n23:00,2\n0:00,3\n1:00,4\n", "start again after 24 hours"),
        ("time,n\n0,1\n5 min,2\n10,3\n", "row 4, column 'time' has '10'"),
        ("well,0,10,20\nA1,1,2,3\nA2,4,x,6\n", "row 3, column '10' has 'x'"),
        ("well,0,10,20\nA1,1,2,3\nA1,4,5,6\n", "Rows 2 and 3.*well A1"),
        ("well,,10,20,30\nA1,1,2,3,4\n", "column 2, which has no time in row 1"),
        ("well,0,10,20,#REF!\nA1,1,2,3,4\n", "column 5, which has no time in row 1"),
        ("Time [s],0,1O,20,30\nA1,1,2,3,4\n", "row 1.*'1O'"),
        ("OD\n,1,2,3\nA,0.1,0.2,0.3\nB,0.2,0.1,0.3\n", "picture of a plate"),
    ],
)
def test_the_true_cause_is_named(read, text, cause):
    with pytest.raises(jg.InputError, match=cause):
        read(text)
