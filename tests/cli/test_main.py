"""The frame that every command shares."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from jaxgame.cli._main import COMMANDS
from jaxgame.cli._report import Report
from jaxgame.cli._spec import Spec, examples

PROGRAM = """
import signal
from jaxgame.cli._main import main
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits "ignore".
raise SystemExit(main())
"""
SLOW = """
import hashlib
print("busy", flush=True)
hashlib.pbkdf2_hmac("sha1", b"", b"", 2**31 - 1)
"""


def test_no_help_loads_a_heavy_library():
    code = f"""
import sys
from jaxgame.cli._main import main
assert not any(main([*name, "--help"]) for name in [[], *zip({list(COMMANDS)})])
assert main(["examples"]) == 0
assert not {{"jax", "matplotlib", "xarray", "pandas", "scipy"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_name_outside_the_terminals_encoding_is_escaped(tmp_path):
    spec = tmp_path / "spec.toml"
    text = '[model]\nname = "LotkaVolterra"\ngrowth = 1\ninteraction = [[1]]\nstates = ["lièvre"]'
    spec.write_text(text, encoding="utf-8")
    command = [sys.executable, "-c", PROGRAM, "equilibria", spec]
    printed = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"li\xe8vre" in printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("swep", "Did you mean 'sweep'"),
        ("--nonsense", "unrecognized"),
        ("sweep", "required: SPEC"),
        ("sweep density-game --threads two", "invalid int"),
        ("sweep density-gam", "Did you mean 'density-game'"),
        ("sweep absent.toml", "no file absent.toml"),
        ("sweep .", "is a folder"),
        ("examples density", "Did you mean 'density-game'"),
    ],
)
def test_a_mistake_gets_status_2_and_one_line(cli, line, message):
    result = cli(line, status=2)
    assert message in result.err
    assert (result.out, result.err.count("\n")) == ("", 1)


def test_every_example_is_listed_and_a_copy_of_it_gives_a_model(cli):
    assert list(cli("examples --json").data) == list(examples())
    for name, path in examples().items():
        Path("copy.toml").write_text(cli(f"examples {name}").out, encoding="utf-8")
        assert Spec("copy.toml").model().states == Spec(name).model().states
        assert f" {name}" in path.read_text().splitlines()[1], "it must say how to run it"


def test_json_is_strict():
    data = {"a": np.array([1.0, np.nan, np.inf]), "b": np.array([1 + 2j]), "c": Path("p")}
    assert json.loads(Report("", data).json()) == {"a": [1, None, None], "b": [[1, 2]], "c": "p"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_ends_the_process_even_inside_a_long_native_call(tmp_path):
    (tmp_path / "slow.py").write_text(SLOW)
    (tmp_path / "spec.toml").write_text('[model]\nname = "slow.py:model"\n[axes]\nk = [1]')
    with subprocess.Popen(
        [sys.executable, "-c", PROGRAM, "sweep", tmp_path / "spec.toml"],
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        try:
            assert "busy\n" in process.stderr
            time.sleep(0.2)
            process.send_signal(signal.SIGINT)
            assert process.wait(20) == 130  # The call itself would take many minutes.
        finally:
            process.kill()
