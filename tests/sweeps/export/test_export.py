"""`jg.export`. Files are read back by pandas, openpyxl and xarray."""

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


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "rests.zarr"
    model = jg.LotkaVolterra([1], [[0.5]], states=["=1+1"])
    with pytest.warns(UserWarning, match="1 INVALID"):
        jg.sweep(model, pd.DataFrame({"r1": RATES}), measure=rest, x0=[1], store=path)
    return path


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_a_store_is_written_block_by_block_as_its_table(store, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(_rows, "BLOCK_VALUES", 8)
    jg.export(store, path := tmp_path / f"a{suffix}")
    read = (pd.read_csv if suffix == ".csv" else pd.read_excel)(path, index_col=0)
    pd.testing.assert_frame_equal(read, jg.export(store), check_dtype=False, check_index_type=False)
    np.testing.assert_allclose(read.filter(like="rest").squeeze(), 2 * np.array(RATES), 1e-15)
    assert read["status"].tolist() == ["OK", "OK", "INVALID", "OK"]


def test_a_part_of_a_sweep_has_a_table(store):
    ds = xr.open_zarr(store, chunks=None, consolidated=False)
    assert jg.export(ds.isel(point=1))["status"].tolist() == ["OK"]
    assert jg.export(ds["rest"]).filter(like="rest").squeeze()[3] == 8
    assert jg.export(ds.isel(point=[])).shape == (0, 3)
    large = jg.export(ds[["status"]].assign(large=("point", np.array(RATES) > 1)))["large"]
    assert (~large).tolist() == [True, False, pd.NA, False]
    # A mean of codes is no code.
    assert jg.export(ds.mean("point", keep_attrs=True))["status"].tolist() == [0.5]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    frame = pd.DataFrame({"=A1": ["=1+1", "a\x00b", None], "n": [np.inf, np.nan, 2]})
    jg.export(frame, tmp_path / "a.xlsx")
    cells = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.rows)
    expected = [["=A1", "n"], ["=1+1", "inf"], ["a b", None], [None, 2]]
    assert [[cell.value for cell in row] for row in cells] == expected
    assert "f" not in {cell.data_type for row in cells for cell in row}
    jg.export(frame[:1], tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text().split() == ["'=A1,n", "'=1+1,inf"]


def test_a_table_keeps_its_index(tmp_path):
    frame = pd.DataFrame({"value": [1j, 2]}, pd.Index(["r", "K"], name="parameter"))
    jg.export(frame, tmp_path / "a.nc")
    read = xr.load_dataset(tmp_path / "a.nc")
    assert read.parameter.values.tolist() == ["r", "K"]
    assert read.value_imag.values.tolist() == [1, 0]


def test_mistakes_are_named_and_nothing_is_lost(tmp_path, monkeypatch):
    frame, path = pd.DataFrame({"a": range(5)}), tmp_path / "a.xlsx"
    path.write_text("old")
    monkeypatch.setattr(_export, "_SHEET_ROWS", 4)
    for result, to, overwrite, message in [
        (frame, path, False, "overwrite=True"),
        (frame, path, True, "Excel takes at most 4"),
        ([1, 2], path, True, "Cannot export a list"),
        (frame, tmp_path / "a.txt", False, "End it in"),
        (frame, tmp_path / "none" / "a.csv", False, "no folder"),
        (frame, 3, False, "must name a file"),
        (tmp_path / "none.zarr", path, True, "no store"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            jg.export(result, to, overwrite=overwrite)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_printing_loads_no_library_of_tables():
    code = (
        "import sys, jaxgame as jg; model = jg.LotkaVolterra([1], [[1]]); model._repr_html_(); "
        "repr(jg.nash([[1, 0], [0, 1]])); assert not {'pandas', 'xarray'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
