"""A user's code travels by value, and a library's by name, wherever that was installed."""

import importlib
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxgame as jg
from jaxgame.common._user_code import is_library, user_code
from jaxgame.sweeps.runners._shipping import pickled

cloudpickle = pytest.importorskip("cloudpickle")

# Its lock cannot be pickled, as is so of much in real libraries.
LIBRARY = """
import threading
lock = threading.Lock()
def half(x):
    with lock:
        return x / 2
"""
USER = """
from some_library import half
def quarter(x):
    return half(half(x))
"""


@pytest.fixture(params=["pip --target", "an environment module"])
def user(request, tmp_path, monkeypatch):
    """A user's module, with a library that is found through `PYTHONPATH`."""
    folder = tmp_path
    if request.param == "pip --target":  # Into the very folder of the user's files.
        (record := folder / "some_library-1.0.dist-info" / "RECORD").parent.mkdir()
        record.write_text("some_library/__init__.py,sha256=0,90\n\n")
    else:
        folder = tmp_path / "lib" / "site-packages"
    (folder / "some_library").mkdir(parents=True)
    (folder / "some_library" / "__init__.py").write_text(LIBRARY)
    (tmp_path / "some_user.py").write_text(USER)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("some_user")
    for name in ("some_user", "some_library"):
        sys.modules.pop(name, None)


def test_a_library_on_pythonpath_goes_by_name_and_the_users_file_by_value(user):
    assert is_library("some_library") and not is_library("some_user")
    sent = pickled(user.quarter)
    Path(sys.modules.pop("some_user").__file__).unlink()
    assert cloudpickle.loads(sent)(8) == 2


def test_an_error_names_the_users_line_and_not_the_librarys(user):
    with pytest.raises(jg.InputError, match=r"some_user\.py, line 4"), user_code("The model"):
        user.quarter(None)


def test_cloudpickle_itself_may_come_through_pythonpath(tmp_path):
    shutil.copytree(Path(cloudpickle.__file__).parent, tmp_path / "cloudpickle")
    script = f"""
import sys
sys.path.insert(0, {str(tmp_path)!r})
import cloudpickle
from jaxgame.sweeps.runners._shipping import pickled
assert cloudpickle.__file__.startswith(sys.path[0])
assert cloudpickle.loads(pickled(lambda x: x + 1))(1) == 2
"""
    subprocess.run([sys.executable, "-c", script], check=True)
