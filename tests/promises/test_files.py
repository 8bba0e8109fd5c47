"""The stores and saved fits that each release wrote still open and resume.

The expected values are the release's own. Tests elsewhere hold them against closed forms.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from promises.releases import HERE, RELEASES, programs

import jaxgame as jg
from jaxgame.cli._main import main

pytestmark = pytest.mark.filterwarnings("ignore:.*INVALID")
# The loosest solves here are in float32 or follow a cycle, and their errors add up along the run.
TOLERANCE = {"rtol": 1e-4, "atol": 1e-6}


def each(kind):
    return [(release, name) for release in RELEASES for name in programs(release)[kind]]


@pytest.fixture
def unpack(tmp_path, monkeypatch, release):
    """Put the release's files whose names start so in the working folder, which is empty."""
    monkeypatch.chdir(tmp_path)

    def extract(name):
        with tarfile.open(HERE / release / "files.tar.xz") as archive:
            wanted = [entry for entry in archive if entry.name.startswith(name)]
            archive.extractall(members=wanted, filter="data")

    return extract


def info(store, capsys):
    assert main(["info", store, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def finished_chunks(store):
    """The identity on disk of each file of a finished chunk. A rewritten file gets a new one."""
    done = [file.name for file in Path(store, "status").glob("c.*")]
    files = [
        f for name in done for form in (name, f"{name}.*") for f in Path(store).glob(f"*/{form}")
    ]
    return {file: (file.stat().st_ino, file.stat().st_mtime_ns) for file in files}


def assert_same_results(new, old):
    assert set(new.data_vars) == set(old.data_vars)
    assert set(new.coords) == set(old.coords)
    assert set(new.attrs) >= set(old.attrs) - {"jaxgame_format"}
    for name, expected in old.variables.items():
        assert new[name].dims == expected.dims, name
        if name in old.data_vars:
            assert new[name].dtype == expected.dtype, name
        if expected.dtype.kind in "fc":
            assert_allclose(new[name], expected, **TOLERANCE, err_msg=name)
        else:
            assert new[name].values.tolist() == expected.values.tolist(), name


@pytest.mark.parametrize(("release", "name"), each("SWEEPS"))
def test_a_finished_store_opens_whole(release, name, unpack, capsys):
    unpack(name)
    store = f"{name}.zarr"
    written, before = xr.open_zarr(store).load(), finished_chunks(store)
    shown = info(store, capsys)
    assert shown["done"] == shown["points"] == written["status"].size
    opened = programs(release)["SWEEPS"][name](store)
    for variable in written.data_vars:
        assert_array_equal(opened[variable], written[variable])
    assert finished_chunks(store) == before


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), each("SWEEPS"))
def test_an_unfinished_store_resumes_to_what_a_fresh_sweep_gives(release, name, unpack, capsys):
    unpack(name)
    sweep, store = programs(release)["SWEEPS"][name], f"{name}-unfinished.zarr"
    shown, before = info(store, capsys), finished_chunks(store)
    assert 0 < shown["done"] < shown["points"]
    resumed, fresh = sweep(store), sweep(None)
    assert before.items() < finished_chunks(store).items()
    assert_same_results(fresh, resumed)
    assert_same_results(fresh, xr.open_zarr(f"{name}.zarr"))


@pytest.mark.parametrize("release", RELEASES)
def test_a_simulation_is_exported_and_drawn(release, unpack):
    unpack("simulation")
    assert main(["export", "simulation.zarr", "x.csv"]) == 0
    assert main(["plot", "simulation.zarr", "x.png"]) == 0
    t, x = pd.read_csv("x.csv")[["time", "x[x1]"]].to_numpy().T
    assert_allclose(x, 1 / (1 + np.exp(-t)), rtol=1e-6)  # The logistic curve from 1/2.


@pytest.mark.parametrize(("release", "name"), each("FITS"))
def test_a_saved_fit_opens_with_its_results(release, name, unpack):
    unpack(f"{name}.json")
    saved = json.loads(Path(f"{name}.json").read_text(encoding="utf-8"))["results"]
    fit = jg.load_fit(f"{name}.json")
    for column in ("estimate", "std_error"):
        assert_array_equal(fit.table[column], np.array(saved["table"][column], float))
    assert (fit.loss, fit.aic, fit.dispersion) == (saved["loss"], saved["aic"], saved["dispersion"])


@pytest.mark.slow
@pytest.mark.parametrize(("release", "name"), each("FITS"))
def test_a_saved_fit_goes_on(release, name, unpack):
    unpack(f"{name}.json")
    fit = jg.load_fit(f"{name}.json", **programs(release)["FITS"][name][1])
    saved = fit.fitted.isel(series=0)
    predicted = fit.predict(saved["time"].values)["value"].isel(series=0)
    assert_allclose(predicted, saved["predicted"], rtol=1e-5)
    first = fit.table.iloc[0]
    profile = fit.profile(first.name)
    assert profile["low"].item() < first["estimate"] < profile["high"].item()
