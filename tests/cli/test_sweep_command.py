"""`jaxgame sweep`, and `plot`, `export` and `info` on what it stores."""

import csv
import itertools
import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.image import imread

import jaxgame as jg
from jaxgame.cli._main import main
from jaxgame.cli._spec import examples
from jaxgame.plot._style import OUTCOME_COLOURS
from jaxgame.sweeps.export import _export, _rows

# At x = (1, 1) the second type of this game changes at the rate r2 (1 - 4 / (c + 4)).
MEASURE = """
print("noise from a user's file")

def rates(model, x0):
    field = model.vector_field(0.0, x0)
    return {"field": field, "grows": field[1] > 1}
"""
SPEC = """
[model]
name = "DensityGame"
payoff = [[1, 4], [1, 4]]
growth = [1, 1]
states = ["=cmd()", "$b$"]
[axes]
r2 = { start = 1, stop = 4, points = 4 }
c = [4, -1, 12]
[run]
x0 = [1, 1]
measure = "mine.py:rates"
"""
SECOND = np.arange(1, 5)[:, None] * np.array([0.5, np.nan, 0.75])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    (folder / "mine.py").write_text(MEASURE)
    (folder / "spec.toml").write_text(SPEC + "chunk_size = 3")
    assert main(["sweep", str(folder / "spec.toml"), "--out", str(folder / "a.zarr")]) == 0
    return folder


@pytest.fixture
def cli(cli, made):
    shutil.copytree(made, ".", dirs_exist_ok=True)
    return cli


def second(ds):
    return ds["field"].values[..., 1]


def chunk_files():
    return {p: p.stat().st_mtime_ns for p in Path("a.zarr").glob("*/c.*")}


def lose_first_chunk():
    min(p for p in chunk_files() if p.parts[1] == "status").unlink()


def test_the_shipped_example_draws_the_hopf_line_where_theory_has_it(cli):
    spec = examples()["density-game"].read_text().replace("points = 1024", "points = 16")
    result = cli("sweep spec.toml --out main.zarr --plot main.png --json", spec)
    ds = xr.open_zarr("main.zarr", consolidated=False, chunks=None)
    # At c = 1 the Hopf point is r2 = 58/13 (Novak, Chatterjee and Nowak 2013).
    line = ds["outcome"].sel(c=1, method="nearest")
    np.testing.assert_array_equal(line == jg.Outcome.CYCLE, ds["r2"] > 58 / 13)
    assert result.data["outcome"]["CYCLE"] == (ds["outcome"] == jg.Outcome.CYCLE).sum()
    colour = list(bytes.fromhex(OUTCOME_COLOURS[jg.Outcome.CYCLE][1:]))
    assert (np.round(imread("main.png")[..., :3] * 255) == colour).all(-1).mean() > 0.01


def test_a_small_sweep_prints_its_points_and_nothing_else(cli):
    result = cli("sweep spec.toml --json")
    assert result.data["status"] == {"OK": 8, "INVALID": 4}
    found = np.array(result.data["results"]["field[$b$]"], float)
    np.testing.assert_allclose(found, SECOND.ravel())
    assert "noise" in result.err
    assert "jaxgame: warning: 4 of 12 points" in result.err


def test_refine_and_verify_reach_the_sweep(cli):
    Path("mine.py").write_text("def rates(model, x0):\n    return {'fast': model.growth[1] > 2}")
    spec = SPEC.replace("points = 4", "points = 400").replace("[4, -1, 12]", "[4]")
    result = cli("sweep spec.toml --refine --verify 7 --out a.csv --json", spec)
    table = pd.read_csv("a.csv")
    assert (table["fast"] == (table["r2"] > 2)).all()
    assert not table["computed"].all()
    assert (result.data["verification"]["points"], result.data["verification"]["differ"]) == (7, 0)


def test_a_users_file_reaches_local_workers(cli):
    pytest.importorskip("distributed")
    Path("mine.py").write_text(MEASURE.replace('"grows"', '"pid": float(os.getpid()), "grows"'))
    Path("mine.py").write_text("import os\n" + Path("mine.py").read_text())
    results = cli("sweep spec.toml --workers 1 --json").data["results"]
    np.testing.assert_allclose(np.array(results["field[$b$]"], float), SECOND.ravel())
    assert results["pid"][0] not in (None, os.getpid())


def test_a_table_of_points_comes_from_a_csv_file(cli):
    Path("points.csv").write_text("r2, c\n2,4\n4,12\n")
    spec = SPEC.partition("[axes]")[0] + "[run]" + SPEC.partition("[run]")[2]
    result = cli("sweep spec.toml --json --plot dots.png", spec + 'points = "points.csv"')
    np.testing.assert_allclose(result.data["results"]["field[$b$]"], [1, 3])
    for text, message in (("c,c\n1,2", "twice"), ("c\n1,2", "first row"), ("", "first row")):
        Path("points.csv").write_text(text)
        assert message in cli("sweep spec.toml", status=2).err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--plot kept.png", "--force"),
        ("--out kept.csv", "--force"),
        ("--plot absent/a.png", "no folder absent"),
        ("--out absent/a.zarr", "no folder absent"),
        ("--out kept.csv/a.nc", "Cannot write"),
        ("--plot a.gif", ".png or .pdf or .svg"),
        ("--out a.ods", ".zarr or .csv or .xlsx or .nc"),
        ("--out a.xlsx", "Excel takes at most 1 rows"),
        ("--plot folder.png --force", "is a folder"),
    ],
)
def test_outputs_are_checked_before_any_work(cli, monkeypatch, options, message):
    monkeypatch.setattr(_export, "_SHEET_ROWS", 1)
    monkeypatch.setattr(jg, "sweep", None)
    Path("folder.png").mkdir()
    for name in ("kept.png", "kept.csv"):
        Path(name).write_text("mine")
    assert message in cli(f"sweep spec.toml {options}", status=2).err
    assert Path("kept.png").read_text() == Path("kept.csv").read_text() == "mine"


def test_the_same_sweep_resumes_even_when_forced(cli):
    lose_first_chunk()
    before = chunk_files()
    Path("a.png").write_text("old")
    cli("sweep spec.toml --out a.zarr --plot a.png --force")
    assert len(before.items() & chunk_files().items()) >= len(before) / 2
    np.testing.assert_allclose(second(xr.open_zarr("a.zarr", consolidated=False)), SECOND)
    assert imread("a.png").ndim == 3


def test_another_sweep_needs_force_and_a_strangers_folder_is_never_replaced(cli):
    before = chunk_files()
    assert "--force" in cli("sweep spec.toml --out a.zarr", SPEC.replace("12]", "4]"), status=2).err
    assert chunk_files() == before
    cli("sweep spec.toml --out a.zarr --force")
    assert cli("info a.zarr --json").data["dimensions"]["c"] == {"length": 3, "first": 4, "last": 4}
    Path("b.zarr").mkdir()
    Path("b.zarr/thesis").write_text("mine")
    cli("sweep spec.toml --out b.zarr --force", status=2)
    assert [p.name for p in Path("b.zarr").iterdir()] == ["thesis"]


def test_an_unfinished_store_says_so_in_every_command(cli):
    lose_first_chunk()
    info = cli("info a.zarr --json").data
    pending = info["status"]["PENDING"]
    assert 0 < pending == 12 - info["done"] < 12
    assert "unfinished" in cli("info a.zarr").out
    assert "unfinished" in cli("plot a.zarr a.svg").err
    assert "not computed yet" in Path("a.svg").read_text()
    assert "unfinished" in cli("export a.zarr a.csv").err
    table = pd.read_csv("a.csv")
    assert (table["status"] == "PENDING").sum() == pending
    assert table[table["status"] != "OK"].filter(regex="field|grows").isna().all(axis=None)


@pytest.mark.parametrize("damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:-1] + b"?"])
def test_a_damaged_store_is_named_and_nothing_is_written(cli, damage):
    chunk = min(Path("a.zarr/field").glob("c.*"))
    chunk.write_bytes(damage(chunk.read_bytes()))
    before = set(Path().iterdir())
    for line in ("export a.zarr a.csv", "export a.zarr a.nc", "plot a.zarr a.png"):
        assert "sweep again" in cli(line, status=2).err
    assert set(Path().iterdir()) == before


def test_export_gives_the_same_values_in_small_blocks(cli, monkeypatch):
    monkeypatch.setattr(_rows, "BLOCK_VALUES", 5)
    cli("export a.zarr a.csv")
    table = pd.read_csv("a.csv")
    assert table[["r2", "c"]].values.tolist() == [[r, c] for r in (1, 2, 3, 4) for c in (4, -1, 12)]
    np.testing.assert_allclose(table["field[$b$]"], SECOND.ravel())
    cli("export a.zarr --out a.nc")
    stored = xr.open_zarr("a.zarr", consolidated=False, chunks=None)
    with xr.open_dataset("a.nc", engine="h5netcdf") as ds:
        np.testing.assert_allclose(second(ds), SECOND)
        np.testing.assert_array_equal(ds["grows"], SECOND > 1, strict=True)
        assert ds["state"].values.tolist() == ["=cmd()", "$b$"]
        assert ds.attrs == stored.attrs
        assert ds["status"].attrs["flag_meanings"].split()[2] == "INVALID"
    assert "--force" in cli("export a.zarr a.nc", status=2).err


def test_a_name_is_never_a_formula_in_a_spreadsheet(cli):
    Path("mine.py").write_text(MEASURE.replace('"grows"', '"=1+1"'))
    cli("sweep spec.toml --out a.csv")
    with open("a.csv", newline="") as file:
        header, _, invalid, *_ = csv.reader(file)
    assert "'=1+1" in header
    assert float(invalid[1]) == -1


@given(st.lists(st.integers(1, 5), max_size=4), st.integers(0, 40))
def test_blocks_cover_an_array_in_order_within_the_limit(shape, limit):
    array = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    parts = [array[tuple(box.values())] for box in _rows.blocks(dict(enumerate(shape)), limit)]
    assert list(itertools.chain(*(part.flat for part in parts))) == list(range(array.size))
    assert max(part.size for part in parts) <= max(limit, 1)


def test_plot_draws_the_slice_that_is_asked_for(cli):
    cli("plot a.zarr --out a.svg --variable field --at c=11 --log")
    assert "c = 12" in Path("a.svg").read_text()
    third = SPEC.replace("[run]", "r1 = [1, 2, 3]\n[run]")
    assert "figure is at r1 = 2" in cli("sweep spec.toml --plot b.pdf", third).err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plot a.zarr", "Name one file"),
        ("plot a.zarr a.png --variable feild", "Did you mean 'field'"),
        ("plot a.zarr a.png --at r3=1", "Did you mean 'r2'"),
        ("plot a.zarr a.png --at r2", "NAME=VALUE"),
        ("plot a.zarr a.png --at r2=high", "runs from 1 to 4"),
        ("plot a.zarr a.png --at r2=1 --at c=4", "no axis left"),
        ("info absent.zarr", "no store"),
        ("export spec.toml a.csv", "not a jaxgame store"),
        ("sweep spec.toml --workers 0", "at least 1"),
        ("sweep spec.toml --workers 1 --scheduler s", "not allowed"),
        ("sweep spec.toml --engine fast", "Unknown `engine`"),
    ],
)
def test_a_mistake_leaves_no_file(cli, line, message):
    before = set(Path().iterdir())
    assert message in cli(line, status=2).err
    assert set(Path().iterdir()) == before


RIVALS = """
[model]
name = "LotkaVolterra"
growth = [1, 1]
interaction = [[1, 0.5], [0.5, 1]]
[axes]
r1 = [1, 1.5, 2]
r2 = [0.2, 1.1, 1.9]
"interaction[1,0]" = [0.25, 0.7]
[run]
x0 = [1, 1]
"""


def test_the_figure_takes_panels_boundaries_colours_and_labels(cli):
    Path("rivals.toml").write_text(RIVALS)
    flags = "--col interaction[1,0] --boundaries --color EQUILIBRIUM=#123456 --label x1=hawks"
    cli(f"sweep rivals.toml --plot a.svg {flags}")
    svg = Path("a.svg").read_text()
    for text in ("$A_{21} = 0.25$", "$A_{21} = 0.7$", "transcritical", "hawks only", "#123456"):
        assert text in svg

    # A slip that shows only after the sweep still leaves a figure.
    assert "'CYCLE'" in cli("sweep rivals.toml --plot b.svg --color CYCEL=red", status=2).err
    assert "x1 only" in Path("b.svg").read_text()
    assert "Add --plot" in cli("sweep rivals.toml --boundaries", status=2).err


def test_a_store_gives_its_model_back_for_boundaries(cli):
    Path("rivals.toml").write_text(RIVALS)
    named = RIVALS.replace("[0.5, 1]]", '["c / 2", 1]]\n[params]\nc = 1')
    Path("named.toml").write_text(named.replace('"interaction[1,0]" = [0.25, 0.7]', "c = [1.4]"))
    for name in ("rivals", "named"):
        cli(f"sweep {name}.toml --out {name}.zarr")
        cli(f"plot {name}.zarr {name}.svg --boundaries")
        assert "transcritical" in Path(f"{name}.svg").read_text()

    record = json.loads(Path("rivals.zarr/zarr.json").read_text())
    del record["attributes"]["recipe"]  # As in a store of a model in Python.
    Path("rivals.zarr/zarr.json").write_text(json.dumps(record))
    assert "does not hold" in cli("plot rivals.zarr a.svg --boundaries", status=2).err
    assert not Path("a.svg").exists()


@pytest.mark.parametrize(
    ("status", "count", "is_quiet"),
    [("MAX_STEPS", 2, True), ("MAX_STEPS", 3, False), ("NOT_FINITE", 1, False)],
)
def test_a_few_undecided_points_are_in_the_summary_and_no_warning(
    cli, monkeypatch, status, count, is_quiet
):
    def sweep(*_, **__):
        codes = np.where(np.arange(2000) < count, jg.Status[status], 0)
        flags = {"flag_values": list(map(int, jg.Status))}
        flags["flag_meanings"] = " ".join(code.name for code in jg.Status)
        warnings.warn(f"{count} of 2,000 points have no good result", stacklevel=1)
        attrs = {"engine": "fused", "engine_reason": ""}
        return xr.Dataset({"status": ("r1", codes, flags)}, attrs=attrs)

    monkeypatch.setattr(jg, "sweep", sweep)
    Path("rivals.toml").write_text(RIVALS)
    with warnings.catch_warnings(action="always"):
        said = cli("sweep rivals.toml")
    assert ("warning" in said.err) != is_quiet
    assert ("had not settled" in said.out) == is_quiet
