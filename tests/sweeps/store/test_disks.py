"""Stores on disks unlike this one, imitated: without file locks, and as on Windows."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxgame as jg
from jaxgame.common import _files
from jaxgame.sweeps.store import _folder
from jaxgame.sweeps.store._lock import is_locked, locked

fcntl = pytest.importorskip("fcntl")

# A writer on the machine of the given name, which dies with its marker in place.
KILLED = """
import os, socket, sys
socket.gethostname = lambda: sys.argv[2]
import filelock
lock = filelock.SoftFileLock(sys.argv[1])
lock.acquire()
os._exit(0)
"""


def doubled(model, x0):
    return {"twice": 2 * model.params["r"]}


def run(path, **options):
    model = jg.ODE(lambda t, x, p: p["r"] * x, ["n"], {"r": 1})
    ds = jg.sweep(model, {"r": range(6)}, x0=[1], measure=doubled, store=path, **options)
    np.testing.assert_array_equal(ds["twice"], 2 * np.arange(6))
    return ds


def without_locks(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


def kill_a_writer(path, host):
    marker = path / "_jaxgame" / "writer"
    subprocess.run([sys.executable, "-c", KILLED, marker, host], check=True)
    (path / "status" / "c.0").unlink()
    return marker


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
@pytest.mark.filterwarnings("error")
def test_a_disk_without_locks_still_has_one_writer(tmp_path, monkeypatch, code):
    without_locks(monkeypatch, code)
    run(path := tmp_path / "a.zarr")
    with locked(path):
        assert is_locked(path)
        with pytest.raises(jg.InputError, match="Another sweep"):
            run(path)
    assert not is_locked(path)
    assert os.listdir(path / "_jaxgame") == ["zarr.json"]


@pytest.mark.parametrize("locks_here", [False, True])
def test_another_machines_lock_is_cleared_as_the_message_says(tmp_path, monkeypatch, locks_here):
    if not locks_here:
        without_locks(monkeypatch, errno.ENOSYS)
    run(path := tmp_path / "a.zarr")
    marker = kill_a_writer(path, "node17")
    named = "process .* on 'node17'" if marker.read_text() else ""  # Not by an older `filelock`.
    with pytest.raises(jg.InputError, match=f"{named}.*If it has ended, delete") as refusal:
        run(path)
    Path(str(refusal.value).partition("delete the file ")[2].partition(" and run")[0]).unlink()
    run(path)


def test_this_machines_dead_writer_needs_no_clearing(tmp_path, monkeypatch):
    without_locks(monkeypatch, errno.ENOLCK)
    run(path := tmp_path / "a.zarr")
    if not kill_a_writer(path, os.uname().nodename).read_text():
        pytest.skip("this version of filelock does not record the writer")
    run(path)


def test_a_store_copied_to_a_disk_without_locks_resumes(tmp_path, monkeypatch):
    run(tmp_path / "a.zarr")
    path = shutil.copytree(tmp_path / "a.zarr", tmp_path / "b.zarr")
    (path / "_jaxgame" / "lock").touch()
    (path / "status" / "c.0").unlink()
    without_locks(monkeypatch, errno.ENOSYS)
    assert not is_locked(path)
    run(path)


def as_on_windows(monkeypatch, refusals):
    """Each use of a `zarr.json` is refused so many times, as while another process has it."""
    monkeypatch.setattr(_files, "OPEN_FILES_BLOCK", True)
    monkeypatch.setattr(_folder, "OPEN_FILES_BLOCK", True)
    monkeypatch.setattr(_files, "_PAUSES", (0,) * len(_files._PAUSES))
    refused = []

    def blocking(owner, name):
        action, tries = getattr(owner, name), [0]

        def blocked(*paths, **options):
            is_ours = sys._getframe(1).f_globals["__name__"].startswith("jaxgame")
            if is_ours and Path(paths[-1]).name == "zarr.json":
                tries[0] += 1
                if tries[0] % (refusals + 1):
                    refused.append(name)
                    raise PermissionError(errno.EACCES, "Access is denied")
            return action(*paths, **options)

        monkeypatch.setattr(owner, name, blocked)

    for owner, name in ((os, "replace"), (os, "unlink"), (Path, "read_bytes")):
        blocking(owner, name)
    return refused


def test_windows_waits_for_a_reader_to_close_the_description(tmp_path, monkeypatch):
    run(path := tmp_path / "a.zarr")
    refused = as_on_windows(monkeypatch, 3)
    assert run(path, overwrite=True).attrs["engine"] == "diffrax"
    assert set(refused) == {"replace", "unlink", "read_bytes"}


def test_windows_names_a_reader_that_stays(tmp_path, monkeypatch):
    run(path := tmp_path / "a.zarr")
    with monkeypatch.context() as patch:
        as_on_windows(patch, 1000)
        with pytest.raises(jg.InputError, match="another program has it open"):
            run(path, overwrite=True)
    run(path)
