"""Any input gives a result or a clear error, and what is too large is refused in little memory."""

import contextlib
import io
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxgame as jg

NAMES = ["time", "day", "date", "t", "series", "replicate", "treatment", "species", "count", "x"]
NAMES += ["X", "x (mL)", "notes", "", "1", "# t", "Unnamed: 0", "index", "value", "dose"]
CELLS = ["0", "1", "2", "3", "-1", "1.5", "1,5", "1.234", "1,234", "1e308", "1e999", "5%", "inf"]
CELLS += ["", "NA", "a", "b", "A", "mono", "yes", "no", "time", "series", "#", "---", '"', "²", "٣"]
CELLS += ["2024-01-31", "0001-01-01", "9999-99-99", "01/02/2024", "31/12/99", "1:30", "=1+1", "\0"]
SAMPLE = b"treatment,species,day,n\nmono,a,0,2\nmono,a,1,5.5\nmono,b,0,3\nmix,a,0,2\nmix,b,1,\n"
OBJECTS = [None, np.nan, np.inf, 10**400, True, 1j, b"x", [1], (), {}, pd.NaT, pd.Timestamp(0)]
OBJECTS += [pd.Timedelta(-1, "h"), pd.Period("2024"), np.float32(2), np.datetime64(0, "D"), 0, 1, 2]

_column = st.sampled_from(NAMES)
OPTIONS = st.dictionaries(
    st.sampled_from(["time", "series", "names", "values", "ignore", "alone"]), _column, max_size=1
) | st.dictionaries(
    st.sampled_from(["replicates", "sep", "decimal", "dayfirst", "header", "encoding", "series"]),
    st.sampled_from([True, 1, 2, ",", ";", "", "latin-1", "hex", "idna", [], ["x", "t"], 1.5]),
    max_size=1,
)


@st.composite
def tables(draw, cells=CELLS):
    """Columns that mostly keep to a few values, so that many get past the first checks."""
    names = [draw(st.sampled_from(NAMES[:4])), *draw(st.lists(_column, min_size=1, max_size=4))]
    count = draw(st.integers(1, 6))
    pools = st.just(["0", "1", "2", "3"]) | st.lists(st.sampled_from(cells), min_size=1, max_size=3)
    columns = [
        [draw(st.sampled_from(pool)) for _ in range(count)] for pool in (draw(pools) for _ in names)
    ]
    if draw(st.booleans()):
        columns[0] = list(map(str, range(count)))
    return [names, *zip(*columns, strict=True)]


@st.composite
def damaged(draw, content):
    content = bytearray(content)
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        junk = draw(st.binary(max_size=3) | st.sampled_from(CELLS).map(str.encode))
        content[at : at + draw(st.integers(0, 4))] = junk
    return bytes(content)


def workbook(cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for place, value in cells.items():
        book.active[place] = value
    book.save(file)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(parts):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in parts.items():
            archive.writestr(name, content)
    return file.getvalue()


SHEET = "xl/worksheets/sheet1.xml"
BOOK = workbook({"A1": "day", "B1": "n", "A2": 0, "B2": 5, "A3": 1, "B3": 7.5})


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "data"


def assert_result_or_clear_error(source, **options):
    with contextlib.suppress(jg.InputError):
        data = jg.read_series(source, **options)
        assert set(data.dims) == {"series", "time"}
        assert data.indexes["series"].is_unique
        assert np.isfinite(data.time).all()
        assert (np.diff(data.time) > 0).all()
        assert not any(np.isinf(column).any() for column in data.values())


@settings(max_examples=200)
@given(tables(), st.sampled_from(",;\t "), OPTIONS)
def test_any_table(path, rows, sep, options):
    path.write_text("\n".join(map(sep.join, rows)), "utf-8")
    assert_result_or_clear_error(path, **options)


@settings(max_examples=80)
@given(tables(OBJECTS), OPTIONS)
def test_any_frame(rows, options):
    assert_result_or_clear_error(pd.DataFrame(rows[1:], columns=rows[0], dtype=object), **options)


@settings(max_examples=100)
@given(
    st.binary() | damaged(SAMPLE) | damaged(BOOK[SHEET]).map(lambda s: zipped(BOOK | {SHEET: s}))
)
def test_any_bytes(path, content):
    path.write_bytes(content)
    assert_result_or_clear_error(path)


def lines(header, row, count):
    return (header + "".join(row.format(i) for i in range(count))).encode()


TOO_LARGE = {
    "20 MB": lambda: b"t,n\n" + b"1" * 20_000_000,
    "5,000 columns": lambda: b"t,n\n0" + b",1" * 9_000_000,
    "200,000 rows": lambda: b"t,n\n" + b"1,2\n" * 900_000,
    "1,000,000 cells": lambda: (b"1," * 900 + b"1\n") * 10_000,
    "10,000,000 values": lambda: lines("well,t,n\n", "{0},{0},1\n{0},-1,1\n", 3200),
    "50 MB": lambda: zipped(BOOK | {SHEET: b" " * 50_000_000}),
}


@pytest.mark.parametrize("limit", TOO_LARGE)
def test_a_file_past_a_limit_is_refused_in_little_memory(path, limit):
    path.write_bytes(TOO_LARGE[limit]())
    tracemalloc.start()
    try:
        with pytest.raises(jg.InputError, match=f"limit of {limit}"):
            jg.read_series(path)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_a_stray_cell_in_a_sheets_far_corner_is_refused(path):
    path.write_bytes(zipped(workbook({"A1": "day", "B1": "n", "XFD5000": 1})))
    with pytest.raises(jg.InputError, match="limit of 5,000 columns"):
        jg.read_series(path)
