"""The pictures of cells and of networks show the numbers that they are given."""

import io
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from PIL import Image

import jaxgame as jg
from jaxgame.common._status import flag_attributes

STATES = [r"$\a$", "_b"]


def run(*shape, times=(0, 1, 2, 4, 8, 9)):
    x = np.random.default_rng(0).random((len(times), *shape, 2))
    return SimpleNamespace(t=np.array(times, float), x=x, states=STATES)


def new_axes():
    return Figure().add_subplot()


def test_snapshots_take_the_nearest_times_and_share_one_scale():
    plane = run(3, 5)
    ax = jg.plot.snapshots(plane, new_axes(), state="_b", times=[0.9, 7], spacing=2)
    assert [panel.get_title() for panel in ax.child_axes] == ["t = 1", "t = 8"]
    shown = plane.x[[1, 4], ..., 1]
    for panel, values in zip(ax.child_axes, shown, strict=True):
        (image,) = panel.images
        assert_allclose(image.get_array(), values)
        assert_allclose(
            [*image.get_extent(), *image.get_clim()], [0, 10, 0, 6, shown.min(), shown.max()]
        )
    line = run(4)
    last = jg.plot.snapshots(line, new_axes()).lines[-1]
    assert_allclose(last.get_xydata().T, [[0.5, 1.5, 2.5, 3.5], line.x[-1, :, 0]])


def test_snapshots_of_a_sweep_need_one_axis():
    x = np.random.default_rng(0).random((2, 3, 4, 4, 2))
    coords = {"r": [1.5, 2.5], "D": [1, 2, 3], "state": STATES}
    ds = xr.Dataset({"x": (("r", "D", "row", "column", "state"), x)}, coords)
    ax = jg.plot.snapshots(ds.sel(D=2), new_axes())
    assert [panel.get_title() for panel in ax.child_axes] == ["r = 1.5", "r = 2.5"]
    assert_allclose(ax.child_axes[1].images[0].get_array(), x[1, 1, ..., 0])
    with pytest.raises(jg.InputError, match="r and D"):
        jg.plot.snapshots(ds)


def test_rounding_is_not_drawn_as_a_pattern():
    flat = run(3, 3)
    flat.x = 2 + 1e-9 * flat.x
    (image,) = jg.plot.snapshots(flat, new_axes()).child_axes[0].images
    assert np.ptp(image.norm(image.get_array())) < 1e-6


def test_space_against_time_follows_uneven_times():
    plane = run(5, 4)
    ax = jg.plot.space_time(plane, new_axes(), row=1)
    assert_allclose(ax.images[0].get_array(), plane.x[:, 1, :, 0])
    at = SimpleNamespace(xdata=2.5, ydata=5.9)  # Still nearer to the time 4 than to 8.
    assert ax.images[0].get_cursor_data(at) == plane.x[3, 1, 2, 0]


@pytest.mark.parametrize("shape", [(6,), (4, 4)])
def test_a_film_has_a_frame_for_each_time(shape, tmp_path):
    jg.plot.animate(run(*shape, times=[0, 1, 2]), tmp_path / "run.gif", new_axes(), fps=5)
    assert [path.name for path in tmp_path.iterdir()] == ["run.gif"]
    with Image.open(tmp_path / "run.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (3, 200)


def test_bad_input_names_its_cause_and_leaves_no_figure(tmp_path):
    figures = plt.get_fignums()
    for why, draw in [
        ("well-mixed", lambda: jg.plot.snapshots(run())),
        ("state", lambda: jg.plot.space_time(run(4), state="c")),
        ("`row`", lambda: jg.plot.space_time(run(4, 4), row=4)),
        (r"\.gif", lambda: jg.plot.animate(run(4), tmp_path / "run.png")),
        ("no folder", lambda: jg.plot.animate(run(4), tmp_path / "missing" / "run.gif")),
        ("Patches", lambda: jg.plot.network(jg.LotkaVolterra([1], [[1]]), [[1]])),
    ]:
        with pytest.raises(jg.InputError, match=why):
            draw()
    assert plt.get_fignums() == figures


def test_a_ring_is_laid_out_as_a_circle_and_coloured_by_its_leaders():
    game = jg.LotkaVolterra(1, np.eye(2), states=STATES)
    ring = jg.Patches(game, np.roll(np.eye(12), 1, 0), 1)
    x = np.tile([[2.0, 1], [1, 2], [0, 0]], (4, 1))
    ax = jg.plot.network(ring, x, new_axes())
    ax.figure.savefig(io.BytesIO())
    links, *groups = ax.collections
    assert (len(links.get_segments()), groups[-1].get_label()) == (12, "none: empty")
    places = np.stack([group.get_offsets() for group in groups], 1).reshape(12, 2)
    sides = np.linalg.norm(places - np.roll(places, 1, 0), axis=1)
    assert_allclose(sides / np.linalg.norm(places, axis=1), 2 * np.sin(np.pi / 12), 1e-2)


def test_one_state_colours_the_patches_on_a_scale():
    pair = jg.Patches(jg.LotkaVolterra([1], [[1]]), [[0, 1], [1, 0]], 1)
    ax = jg.plot.network(pair, [[1], [3]], new_axes(), positions=[[0, 0], [5, 1]], cmap="gray")
    assert_allclose(ax.collections[1].get_facecolors()[:, 0], [0, 1])
    assert_allclose(ax.collections[1].get_offsets(), [[0, 0], [5, 1]])


def test_a_phase_diagram_names_the_kinds_of_pattern():
    kinds, status = jg.PatternKind, jg.Status
    outcome = [
        kinds.UNIFORM,
        kinds.FIXED,
        kinds.EXTINCT,
        kinds.UNRESOLVED,
        kinds.TOO_COARSE,
        kinds.UNRESOLVED,
    ]
    data = {
        "outcome": ("r", np.int8(outcome), flag_attributes(kinds)),
        "status": ("r", np.int8([0, 0, 0, *[status.NOT_CONVERGED] * 2, status.MAX_STEPS])),
        "survives": (("r", "state"), [[True, False], [True, True], *[[False] * 2] * 4]),
    }
    ax = jg.plot.phase_diagram(xr.Dataset(data, {"r": range(6), "state": ["a", "b"]}), new_axes())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert [labels[i] for i in ax.images[0].get_array()[0]] == [
        "uniform: a only",
        "fixed pattern: both survive",
        "all extinct",
        "too short to tell",
        "cells too coarse",
        "failed: max steps",
    ]
