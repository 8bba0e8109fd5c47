"""`ds.jaxgame`, and the writers. Files are read back by pandas, openpyxl and xarray."""

import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import jaxgame as jg
from jaxgame.sweeps.export import _export, _rows

RATES = [1 / 3, 2, np.nan, 4]


def rest(model, x0):
    """Logistic growth rests at r / a."""
    return {"rest": model.growth / model.interaction[0]}


def table_of(data):
    return data.jaxgame.to_pandas()


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "rests.zarr"
    model = jg.LotkaVolterra([1], [[0.5]], states=["=1+1"])
    with pytest.warns(UserWarning, match="1 INVALID"):
        jg.sweep(model, pd.DataFrame({"r1": RATES}), measure=rest, x0=[1], store=path)
    return xr.open_zarr(path, chunks=None, consolidated=False)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_store_is_written_block_by_block_as_its_table(store, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(_rows, "BLOCK_VALUES", 8)
    store.jaxgame.export(path := tmp_path / f"a{suffix}")
    read = (pd.read_csv if suffix == ".csv" else pd.read_excel)(path, index_col=0)
    table = store.jaxgame.to_pandas()
    pd.testing.assert_frame_equal(read, table, check_dtype=False, check_index_type=False)
    np.testing.assert_allclose(read.filter(like="rest").squeeze(), 2 * np.array(RATES), 1e-15)
    assert read["status"].tolist() == ["OK", "OK", "INVALID", "OK"]


def test_a_part_of_a_sweep_has_a_table(store):
    ds = store
    assert table_of(ds.isel(point=1))["status"].tolist() == ["OK"]
    assert table_of(ds["rest"]).filter(like="rest").squeeze()[3] == 8
    assert table_of(ds.isel(point=[])).shape == (0, 3)
    large = table_of(ds[["status"]].assign(large=("point", np.array(RATES) > 1)))["large"]
    assert (~large).tolist() == [True, False, pd.NA, False]
    # A mean of codes is no code.
    assert table_of(ds.mean("point", keep_attrs=True))["status"].tolist() == [0.5]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=A1": ["=1+1", "a\x00b", None], "n": [np.inf, np.nan, 2]})
    _export.write(frame, tmp_path / "a.xlsx")
    cells = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows)
    expected = [["=A1", "n"], ["=1+1", "inf"], ["a b", None], [None, 2]]
    assert [[cell.value for cell in row] for row in cells] == expected
    assert "f" not in {cell.data_type for row in cells for cell in row}
    _export.write(frame[:1], tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["'=A1,n", "'=1+1,inf"]


def test_a_table_keeps_its_index(tmp_path):
    frame = pd.DataFrame({"value": [1j, 2]}, pd.Index(["r", "K"], name="parameter"))
    _export.write(frame, tmp_path / "a.nc")
    read = xr.load_dataset(tmp_path / "a.nc")
    assert read.parameter.values.tolist() == ["r", "K"]
    assert read.value_imag.values.tolist() == [1, 0]


def test_mistakes_are_named_and_nothing_is_lost(tmp_path, monkeypatch):
    ds, path = xr.Dataset({"a": ("row", range(5))}), tmp_path / "a.xlsx"
    path.write_text("old")
    monkeypatch.setattr(_export, "_SHEET_ROWS", 4)
    for to, overwrite, message in [
        (path, False, "overwrite=True"),
        (path, True, "Excel takes at most 4"),
        (tmp_path / "a.txt", False, "End it in"),
        (tmp_path / "none" / "a.csv", False, "no folder"),
        (3, False, "must name a file"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            ds.jaxgame.export(to, overwrite=overwrite)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_printing_loads_no_library_of_tables():
    code = (
        "import sys, jaxgame as jg; model = jg.LotkaVolterra([1], [[1]]); model._repr_html_(); "
        "repr(jg.nash([[1, 0], [0, 1]])); assert not {'pandas', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("imports", ["jaxgame, xarray", "xarray, jaxgame"])
def test_any_dataset_has_the_accessor_whichever_is_imported_first(imports):
    code = (
        f"import {imports}; table = xarray.Dataset({{'a': ('row', [3, 4])}}).jaxgame.to_pandas(); "
        "assert table['a'].tolist() == [3, 4]"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)
