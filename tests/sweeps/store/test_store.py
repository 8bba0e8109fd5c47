"""The store: what it holds, when it resumes, and what it refuses."""

import dataclasses
import errno
import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import jaxgame as jg
from jaxgame.measures._function import Function
from jaxgame.sweeps import _job
from jaxgame.sweeps._dataset import plain
from jaxgame.sweeps.store import _chunk_files, _folder, _identity, _lock
from jaxgame.sweeps.store._opening import is_store, open_store, store_progress, write_dataset

AXES = {"r": np.linspace(1, 2, 7), "K": np.geomspace(1, 9, 5)}


def logistic(power=1):
    def f(t, x, p):
        return p["r"] * x * (1 - (x / p["K"]) ** power) - p["h"]

    return jg.ODE(f, "n", {"r": 1.0, "K": 1.0, "h": 0.0})


def slope(model, x0):
    value = model.vector_field(0.0, x0)
    return {"slope": value, "grows": value[0] > 0}


def run(path, model=None, axes=AXES, **options):
    options = {"x0": [2], "measure": slope, "chunk_size": 10} | options
    return jg.sweep(model or logistic(), axes, store=path, **options)


def check(ds):
    expected = AXES["r"][:, None] * 2 * (1 - 2 / AXES["K"])
    np.testing.assert_allclose(ds["slope"][..., 0], expected, rtol=1e-14)
    np.testing.assert_array_equal(ds["grows"], expected > 0)
    assert not ds["status"].any()


def snapshot(path):
    return {f: (f.read_bytes(), f.stat().st_mtime_ns) for f in path.rglob("*") if f.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("store") / "a.zarr"
    run(path)
    return path


@pytest.fixture
def path(finished, tmp_path):
    return Path(shutil.copytree(finished, tmp_path / "a.zarr"))


@pytest.fixture
def computed(monkeypatch):
    """The places of the points that are computed."""
    seen, compute = [], _job.Job.compute

    def spy(job, index):
        seen.extend(index.tolist())
        return compute(job, index)

    monkeypatch.setattr(_job.Job, "compute", spy)
    return seen


@pytest.mark.filterwarnings("error")
def test_plain_xarray_reads_what_memory_would_hold(path, tmp_path):
    plain, memory = xr.open_zarr(path), run(None)
    check(plain)
    assert plain.attrs.pop("jaxgame_format") == 1
    xr.testing.assert_identical(plain.assign_coords(state=memory["state"]), memory)
    lazy = open_store(path)
    assert not lazy["slope"].variable._in_memory
    lazy.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    check(xr.load_dataset(tmp_path / "a.nc"))


def test_tables_and_stacks_are_stored(tmp_path):
    game, stack = jg.Replicator(np.eye(2)), np.arange(12.0).reshape(3, 2, 2)
    table = pd.DataFrame({"payoff": list(stack), "payoff[0, 1]": [3, np.nan, 1]}, index=[*"abc"])
    for name, axes in {"stack": {"payoff": stack, "x0[0]": [0.2, 2]}, "table": table}.items():
        with pytest.warns(UserWarning, match="INVALID"):
            results = [run(p, game, axes, x0=[0.5, 0.5]) for p in (None, *[tmp_path / name] * 2)]
        xr.testing.assert_equal(results[0], results[2])


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4), st.integers(1, 800))
def test_chunks_tile_the_flattened_grid(shape, points):
    contents = _chunk_files.layout(shape, points, {})
    files = _chunk_files.ChunkFiles(Path(), contents)
    places = np.arange(np.prod(shape)).reshape(shape)
    counts = -(-np.array(shape) // contents["chunks"])
    for number, place in enumerate(np.ndindex(*counts)):
        box = [slice(i * c, (i + 1) * c) for i, c in zip(place, contents["chunks"], strict=True)]
        assert list(files.span(number)) == list(places[*box].ravel())
        assert len(files.span(number)) <= points


def test_a_finished_store_computes_nothing(path, computed):
    check(run(path, engine="diffrax", chunk_size=3))
    assert not computed


def flip(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@pytest.mark.parametrize("name", ["slope/c.1.0.0", "status/c.1.0"])
@pytest.mark.parametrize(
    "damage",
    [flip, Path.unlink, lambda f: f.write_bytes(b""), lambda f: f.write_bytes(f.read_bytes()[:-3])],
)
def test_a_damaged_chunk_alone_is_computed_again(path, computed, name, damage):
    damage(path / name)
    check(run(path))
    assert computed == list(range(10, 20))


def test_a_lost_file_is_not_read_as_a_result(path):
    shutil.rmtree(path / "grows")
    with pytest.raises(jg.InputError, match="lost a file"):
        open_store(path)
    assert store_progress(path).done == 0
    check(run(path))
    assert (path / "grows" / "zarr.json").exists()


@pytest.mark.parametrize(("code", "words"), [(errno.ENOSPC, "full"), (errno.EROFS, "read-only")])
def test_a_failing_disk_is_named_and_the_sweep_resumes(
    tmp_path, monkeypatch, computed, code, words
):
    path, write = tmp_path / "a.zarr", _chunk_files.write_file

    def failing(file, data):
        if file == path / "slope" / "c.2.0.0":
            raise OSError(code, os.strerror(code))
        write(file, data)

    with monkeypatch.context() as patch:
        patch.setattr(_chunk_files, "write_file", failing)
        with pytest.raises(jg.InputError, match=words):
            run(path)
    part = xr.open_zarr(path)
    assert (part["status"][:4] == 0).all() and (part["status"][4:] == jg.Status.PENDING).all()
    assert part["slope"][4:].isnull().all()
    assert dataclasses.astuple(store_progress(path)) == (20, 35, False, {"OK": 20})
    computed.clear()
    check(run(path))
    assert computed == list(range(20, 35))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_read_only_folder(path):
    """Root may write anywhere, so a child that is root gives up that right first."""
    shutil.copytree(path, part := path.with_name("part.zarr"))
    (part / "status" / "c.1.0").unlink()
    script = f"""
import sys, pytest
sys.path.insert(0, {str(Path(__file__).parent)!r})
from test_store import *
check(run({str(path)!r}))
for name in ({str(part)!r}, {str(path.with_name("new.zarr"))!r}):
    with pytest.raises(jg.InputError, match="read-only"):
        run(name)
"""
    command = [sys.executable, "-c", script]
    if os.geteuid() == 0:
        command = ["setpriv", "--bounding-set=-dac_override", *command]
        if not shutil.which("setpriv") or subprocess.run([*command[:2], "true"]).returncode:
            pytest.skip("root cannot give up its right to write here")
    subprocess.run(["chmod", "-R", "a-w", path.parent], check=True)
    try:
        subprocess.run(command, check=True, timeout=300)
    finally:
        subprocess.run(["chmod", "-R", "u+w", path.parent], check=True)
    check(run(part))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"model": logistic(2)}, "code of the model"),
        ({"model": logistic().with_parameters({"h": 1e-9})}, "parameter h is 0.0 in the store"),
        ({"axes": AXES | {"r": AXES["r"] + 1e-9}}, "values of 'r'"),
        ({"axes": AXES | {"r": [1, 2]}}, "shape of the grid"),
        ({"axes": dict(reversed(AXES.items()))}, "axes"),
        ({"x0": [3]}, "x0"),
        ({"seed": 1}, "seed is 0 in the store and 1 here"),
        ({"dtype": "float32"}, "dtype"),
        ({"measure": lambda m, x: slope(m, x + 1)}, "code of the measure"),
        ({"measure": lambda m, x: {"other": x}}, "result"),
        ({"refine": 2}, "refine"),
    ],
)
def test_another_sweep_is_refused_and_touches_nothing(path, change, words):
    before = snapshot(path)
    with pytest.raises(jg.InputError, match=words):
        run(path, **change)
    assert snapshot(path) == before


def test_a_changed_builder_or_start_function_is_refused(tmp_path):
    def attempt(factor=1.0, share=0.5):
        return run(
            tmp_path / "a.zarr",
            lambda r, K: logistic().with_parameters({"r": factor * r, "K": K}),
            x0=lambda m: share * m.params["K"],
        )

    attempt()
    for versions in (_identity._versions, dict):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(_identity, "_versions", versions)
            with pytest.raises(jg.InputError, match="builder function"):
                attempt(factor=1.001)
            with pytest.raises(jg.InputError, match="function x0"):
                attempt(share=0.501)
            attempt()


def test_rounding_in_an_axis_and_a_later_setting_are_no_difference(path):
    check(run(path, axes=AXES | {"K": np.nextafter(AXES["K"], 99)}))
    later = dataclasses.make_dataclass(
        "Function", [("new", int, 3)], bases=(Function,), frozen=True
    )
    check(run(path, measure=later(slope)))
    with pytest.raises(jg.InputError, match="new"):
        run(path, measure=later(slope, 4))


def test_a_later_setting_is_forgiven_inside_another():
    Inner = dataclasses.make_dataclass("Inner", [("old", int, 1), ("new", str, "auto")])
    Outer = dataclasses.make_dataclass("Outer", ["inner"])
    stored = {"name": "Outer", "inner": {"name": "Inner", "old": 1}}
    for inner, same in ((Inner(), True), (Inner(new="other"), False), (Inner(old=2), False)):
        record = plain(Outer(inner))
        _identity._drop_new_defaults(Outer(inner), record, stored)
        assert (record == stored) == same


def test_zarr_still_lays_out_its_files_as_we_write_them(path):
    """Zarr promises neither the key `consolidated_metadata` nor that others may write its files."""
    import zarr

    ours = {file.name for file in (path / "slope").iterdir()}
    array = zarr.open_array(path / "slope", mode="r+")
    values, description = array[...], array.metadata
    shutil.rmtree(path / "slope")
    _folder.restore_description(path, "slope")
    array = zarr.open_array(path / "slope", mode="r+")
    assert array.metadata.to_dict() == description.to_dict()  # There, NaN is text.
    array[...] = values
    assert {file.name for file in (path / "slope").iterdir()} == ours
    files = _chunk_files.ChunkFiles(path, _folder.manifest(path))
    np.testing.assert_array_equal(files.at(np.arange(35))["slope"], values.reshape(35, 1))
    _folder.update_attributes(path, {"note": "added"})
    assert zarr.open_consolidated(path, mode="r").attrs["note"] == "added"


def test_format_1_resumes_under_any_version(tmp_path, computed):
    """The fixture was made by `run` with jaxgame 0.1.0 and JAX 0.10.2, less its last chunk."""
    with zipfile.ZipFile(Path(__file__).with_name("store-format-1.zip")) as archive:
        archive.extractall(path := tmp_path / "a.zarr")
    assert int((open_store(path)["status"] == jg.Status.PENDING).sum()) == 5
    with pytest.raises(jg.InputError, match="code of the model"):
        run(path, logistic(1.0001))
    with pytest.raises(jg.InputError, match="code of the measure"):
        run(path, measure=lambda m, x: slope(m, x * 1.001))
    check(run(path))
    assert computed[-5:] == list(range(30, 35))


def test_other_versions_compare_code_by_its_values(path, monkeypatch):
    def f(t, x, p):
        return p["r"] * (x - jnp.square(x) / p["K"]) - p["h"]

    rewritten = jg.ODE(f, "n", logistic().params)
    monkeypatch.setattr(_identity, "_versions", dict)
    check(run(path, rewritten))


def test_a_later_format_is_refused(path):
    _folder.update_attributes(path, {"jaxgame_format": 2})
    for attempt in (run, open_store):
        with pytest.raises(jg.InputError, match="Upgrade"):
            attempt(path)


def test_what_is_not_ours_is_never_touched(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "folder" / "notes.txt").write_text("mine")
    (tmp_path / "file").write_text("mine")
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "zarr", consolidated=False)
    before = snapshot(tmp_path), sorted(tmp_path.rglob("*"))
    for name in ("folder", "file", "zarr"):
        assert not is_store(tmp_path / name)
        with pytest.raises(jg.InputError, match="not a jaxgame store"):
            run(tmp_path / name, overwrite=True)
        with pytest.raises(jg.InputError, match="not a jaxgame store"):
            write_dataset(xr.Dataset(), tmp_path / name, overwrite=True)
        with pytest.raises(jg.InputError, match="not a jaxgame store"):
            open_store(tmp_path / name)
    assert (snapshot(tmp_path), sorted(tmp_path.rglob("*"))) == before


def test_overwrite_replaces_the_arrays_and_keeps_other_files(path):
    (path / "notes.txt").write_text("mine")
    with pytest.raises(jg.InputError, match="Unknown parameter"):
        run(path, axes={"typo": [1]}, overwrite=True)
    check(open_store(path))
    ds = run(
        path, axes={"h": [1, 2]}, measure=lambda m, x: {"h2": 2 * m.params["h"]}, overwrite=True
    )
    assert ds["h2"].values.tolist() == [2, 4]
    assert not (path / "slope").exists() and (path / "notes.txt").read_text() == "mine"


def test_a_store_in_use_is_refused(path):
    with _lock.locked(path):
        assert store_progress(path).running
        for overwrite in (False, True):
            with pytest.raises(jg.InputError, match="Another sweep is writing"):
                run(path, overwrite=overwrite)
    assert not store_progress(path).running
    check(open_store(path))


def test_a_late_writer_cannot_reach_a_replaced_store(path):
    files = _chunk_files.ChunkFiles(path, _folder.manifest(path))
    results = files.at(np.arange(10))
    run(path, x0=[3], overwrite=True)
    with pytest.raises(jg.InputError, match="replaced"):
        files.write([0], results)


@pytest.mark.parametrize("step", range(7))
def test_making_a_store_can_stop_at_any_step(path, monkeypatch, step):
    """Each rename in turn is the last, as after a crash. No old result may come through."""
    run(path, x0=[3], overwrite=True)
    rename, left = Path.rename, iter(range(2 * step))

    def dying(source, target):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return rename(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", dying)
        patch.setattr(_folder, "tidy", lambda path: dying(None, None))
        with pytest.raises(KeyboardInterrupt):
            run(path, overwrite=True)
    check(run(path))
    assert not (path / "_jaxgame" / "new").exists()


def test_a_small_dataset_is_a_store(tmp_path):
    ds = xr.Dataset({"x": (("t", "state"), np.eye(2))}, {"t": [0.0, 1], "state": ["a", "bb"]})
    write_dataset(ds, path := tmp_path / "a.zarr")
    xr.testing.assert_equal(open_store(path), ds)
    with pytest.raises(jg.InputError, match="exists"):
        write_dataset(ds, path)
    with pytest.raises(jg.InputError, match="no sweep"):
        run(path)
    write_dataset(2 * ds, path, overwrite=True)
    assert open_store(path)["x"].sum() == 4
    assert json.loads((path / "zarr.json").read_text())["attributes"]["jaxgame_format"] == 1


def test_names_and_places_that_cannot_be_stored(tmp_path):
    with pytest.raises(jg.InputError, match="cannot hold an array named 'dx/dt'"):
        run(tmp_path / "a.zarr", measure=lambda m, x: {"dx/dt": x})
    for store in ("", 3, "memory://a.zarr"):
        with pytest.raises(jg.InputError, match="must be a folder"):
            run(store)
    assert not os.listdir(tmp_path)
