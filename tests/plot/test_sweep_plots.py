"""Phase diagrams and heat maps, judged by the pixels that they draw."""

import io

import matplotlib as mpl
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from xarray.core import indexing

import jaxgame as jg
from jaxgame import Outcome, Status
from jaxgame.analysis.equilibria._spectrum import RootKind


def new_ax():
    figure = Figure(figsize=(5, 3), dpi=80)
    FigureCanvasAgg(figure)
    return figure.add_axes((0.1, 0.15, 0.5, 0.75))


def labelled(outcome, states=("x1", "x2"), **axes):
    outcome = np.array(outcome, np.int8)
    dims = tuple(axes)
    data = {
        "status": (dims, np.zeros_like(outcome)),
        "outcome": (dims, outcome),
        "survives": ((*dims, "state"), np.ones((*outcome.shape, len(states)), bool)),
    }
    return xr.Dataset(data, {**axes, "state": list(states)})


def colours_at(ax, points):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [to_hex(pixels[int(y), int(x)] / 255) for x, y in ax.transData.transform(points)]


def legend(ax):
    entries = zip(ax.get_legend().legend_handles, ax.get_legend().get_texts(), strict=True)
    pairs = [(to_hex(patch.get_facecolor()), text.get_text()) for patch, text in entries]
    assert len(dict(pairs)) == len(pairs), "two regions share a colour"
    return dict(pairs)


def labels_at(ax, points):
    return [legend(ax)[colour] for colour in colours_at(ax, points)]


SETTLES, CYCLES = "equilibrium: both survive", "cycle: both survive"
some_values = st.lists(st.integers(1, 9), min_size=1, max_size=6)


@settings(max_examples=15)
@given(some_values, some_values, st.booleans())
def test_every_point_shows_its_own_label_however_the_axes_run(xs, ys, geometric):
    x, y = np.array(xs), np.array(ys)
    cycles = (x[:, None] * 3 + y**2) % 5 < 2
    x = 10.0**x if geometric and len(set(xs)) > 2 else x
    ax = jg.plot.phase_diagram(labelled(1 + cycles, p=x, q=y), new_ax())
    points = [(p, q) for p in x for q in y]
    assert labels_at(ax, points) == [CYCLES if c else SETTLES for c in cycles.flat]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("p", "q")


@pytest.mark.parametrize(
    ("values", "scale"),
    [
        (np.geomspace(1e-3, 10, 9), "log"),
        (np.geomspace(2, 1, 50), "log"),
        ([1, 2, 5, 10, 20, 50, 100], "log"),
        (np.linspace(1e-3, 10, 9), "linear"),
        (np.linspace(1000, 1001, 9), "linear"),
        ([0, 1, 10, 100], "linear"),
        ([1, 1000], "linear"),
    ],
)
def test_a_logarithmic_grid_gets_a_logarithmic_axis(values, scale):
    ds = labelled(np.ones((2, len(values))), p=[1, 2], q=values)
    assert jg.plot.phase_diagram(ds, new_ax()).get_yscale() == scale


def test_cells_stay_in_place_after_a_zoom_or_a_change_of_scale():
    ax = jg.plot.phase_diagram(labelled([[1], [2], [1]], p=[1, 10, 100], q=[0]), new_ax())
    ax.set(xscale="linear", xlim=(50, 1))
    assert labels_at(ax, [(2, 0), (5, 0), (30, 0), (33, 0)]) == [SETTLES, CYCLES, CYCLES, SETTLES]


def test_survivors_and_points_without_a_result_are_told_apart():
    ds = labelled(np.ones((10, 1)), p=np.arange(10), q=[1])
    ds["survives"][1, 0] = [True, False]
    ds["survives"][2, 0] = [False, True]
    ds["outcome"][3:7, 0] = [Outcome.EXTINCT, Outcome.DIVERGED, *[Outcome.UNRESOLVED] * 2]
    ds["status"][4:, 0] = [
        *(Status.DIVERGED, Status.MAX_STEPS, Status.NOT_FINITE),
        *(Status.INVALID, Status.PENDING, Status.LEFT_SPACE),
    ]
    ax = jg.plot.phase_diagram(ds, new_ax())
    failed = "failed: not finite, left space"
    assert labels_at(ax, [(p, 1) for p in range(10)]) == [
        *(SETTLES, "equilibrium: x1 only", "equilibrium: x2 only", "all extinct", "diverged"),
        *("unresolved", failed, "invalid parameters", "not computed yet", failed),
    ]


def test_a_region_has_the_same_colour_whatever_else_is_in_the_picture():
    ds = labelled([[1], [1], [1], [2]], p=range(4), q=[1])
    ds["survives"][:2, 0] = [[True, False], [False, True]]
    whole = legend(jg.plot.phase_diagram(ds, new_ax()))
    assert legend(jg.plot.phase_diagram(ds.isel(p=[1, 3]), new_ax())).items() < whole.items()


def test_too_many_sets_of_survivors_are_counted_instead():
    ds = labelled(np.ones((31, 1)), "abcde", p=range(1, 32), q=[1])
    ds["survives"][:, 0] = np.arange(1, 32)[:, None] >> np.arange(5) & 1
    assert labels_at(jg.plot.phase_diagram(ds, new_ax()), [(4, 1), (7, 1), (31, 1)]) == [
        "equilibrium: 1 of 5 survive",
        "equilibrium: 3 of 5 survive",
        "equilibrium: all survive",
    ]
    ax = jg.plot.phase_diagram(ds, new_ax(), by="outcome")
    assert list(legend(ax).values()) == ["equilibrium"]
    with pytest.raises(jg.InputError, match="over 12 regions"):
        jg.plot.phase_diagram(ds, new_ax(), by="survivors")


def test_further_axes_are_held_fixed():
    outcome = np.ones((2, 3, 2))
    outcome[1, 2, 0] = Outcome.CYCLE
    ds = labelled(outcome, a=[0.0, 1.0], b=[1.0, 2.0, 3.0], c=[5.0, 6.0])
    with pytest.raises(jg.InputError, match=r"at=\{'c': 5.0\}"):
        jg.plot.phase_diagram(ds, new_ax())
    with pytest.raises(jg.InputError, match="from 1 to 3"):
        jg.plot.phase_diagram(ds, new_ax(), at={"b": 30})
    ax = jg.plot.phase_diagram(ds, new_ax(), x="c", at={"b": 2.9})
    assert ax.get_title() == "b = 3"
    assert labels_at(ax, [(5, 1), (6, 1), (5, 0)]) == [CYCLES, SETTLES, SETTLES]
    assert jg.plot.phase_diagram(ds.isel(a=[1]), new_ax()).get_title() == "a = 1"


def test_one_axis_is_a_strip_and_a_table_is_dots():
    ax = jg.plot.phase_diagram(labelled([2, 1], p=[3, 1]), new_ax())
    assert labels_at(ax, [(1, 0.5), (3, 0.5)]) == [SETTLES, CYCLES]
    table = labelled([1, 2, 1], point=[0, 1, 2])
    table = table.assign_coords(u=("point", [0.0, 5, 2]), v=("point", [1.0, 3, 9]))
    ax = jg.plot.phase_diagram(table, new_ax())
    assert labels_at(ax, [(0, 1), (5, 3), (2, 9)]) == [SETTLES, CYCLES, SETTLES]


def test_stability_is_coloured_by_the_number_of_stable_equilibria():
    data = {"stable_equilibria": ("p", [0, 1, 2, -1]), "status": ("p", [0, 0, 0, Status.INVALID])}
    ax = jg.plot.phase_diagram(xr.Dataset(data, {"p": range(4)}), new_ax())
    assert labels_at(ax, [(p, 0.5) for p in range(4)]) == [
        *("no stable equilibrium", "1 stable equilibrium", "2 stable equilibria"),
        "invalid parameters",
    ]


def test_stability_names_the_faces_that_are_stable():
    # A type is stable alone if it earns more against itself than the other does.
    game = jg.Replicator([[1, 0], [0, 1]])
    ds = jg.sweep(game, {"c": [0, 2], "b": [0, 2]}, measure=jg.Stability())
    ax = jg.plot.phase_diagram(ds, new_ax())
    assert labels_at(ax, [(0, 0), (0, 2), (2, 0), (2, 2)]) == [
        *("stable: x1 or x2", "stable: x1", "stable: x2", "stable: x1+x2")
    ]
    ax = jg.plot.phase_diagram(ds, new_ax(), by="count")
    assert labels_at(ax, [(0, 0)]) == ["2 stable equilibria"]


def test_stability_tells_what_is_neutral_or_undecided_from_what_is_unstable():
    ds = jg.sweep(
        jg.Replicator([[1, 0], [0, 1]]), {"c": [1, 2], "b": [1, 2]}, measure=jg.Stability()
    )
    # Nothing moves if c = b = 1. The other points are given the results of other models.
    ds["stable_equilibria"][:] = 0
    for c, b, kind in [
        (1, 2, RootKind.CENTRE),
        (2, 1, RootKind.UNDECIDED),
        (2, 2, RootKind.SADDLE),
    ]:
        ds["equilibrium_kind"].loc[{"c": c, "b": b}] = kind
    ds["status"].loc[{"c": 2, "b": 1}] = jg.Status.UNDECIDED
    assert labels_at(jg.plot.phase_diagram(ds, new_ax()), [(1, 1), (1, 2), (2, 1), (2, 2)]) == [
        *("line or surface of equilibria", "neutral centre"),
        *("stability undecided", "no stable equilibrium"),
    ]


def test_users_text_stays_text_and_no_style_changes():
    before = dict(mpl.rcParams.items())
    ds = labelled([[1, 1]], (r"$\nonsense$", "_b"), **{"cost in $ or $^": [1], "_q": [1, 2]})
    ds["survives"][0, 0, 1] = False
    with mpl.rc_context({"svg.fonttype": "none"}):
        jg.plot.phase_diagram(ds, new_ax()).figure.savefig(svg := io.StringIO(), format="svg")
    assert r"$\nonsense$ only" in svg.getvalue()
    assert "cost in $ or $^" in svg.getvalue()
    assert dict(mpl.rcParams.items()) == before


@pytest.mark.parametrize("kind", ["pdf", "svg"])
def test_a_million_points_make_a_small_file(kind):
    p = np.linspace(0, 1, 1024)
    ds = labelled(1 + (np.hypot(p[:, None], p) < 0.8), p=p, q=np.geomspace(1, 100, 1024))
    jg.plot.phase_diagram(ds, new_ax()).figure.savefig(file := io.BytesIO(), format=kind, dpi=300)
    assert len(file.getvalue()) < 100_000


class Huge(xr.backends.BackendArray):
    """Ten billion values that exist only when read: 1 above the diagonal, else 0, plus `base`."""

    shape, dtype = (100_000, 100_000), np.dtype(np.int8)

    def __init__(self, base):
        self.base = base

    def __getitem__(self, key):
        rows, columns = (np.arange(100_000)[part] for part in key.tuple)
        assert len(rows) * len(columns) <= 2048**2
        return ((rows[:, None] < columns) * bool(self.base) + self.base).astype(np.int8)


def test_only_what_fits_the_picture_is_read_from_a_lazy_result():
    data = {
        name: xr.Variable(("p", "q"), indexing.LazilyIndexedArray(Huge(base)))
        for name, base in (("status", 0), ("outcome", 1))
    }
    p = np.linspace(0, 1, 100_000)
    ax = jg.plot.phase_diagram(xr.Dataset(data, {"p": p, "q": p}), new_ax())
    assert labels_at(ax, [(0.48, 0.52), (0.52, 0.48)]) == ["cycle", "equilibrium"]


@pytest.fixture
def amounts():
    p, q = np.array([3.0, 1.0, 2.0]), np.array([10.0, 20.0])
    x = np.stack([p[:, None] * q, p[:, None] - 2 + 0 * q], -1)
    data = {"status": (("p", "q"), np.zeros((3, 2), np.int8)), "x": (("p", "q", "state"), x)}
    return xr.Dataset(data, {"p": p, "q": q, "state": ["u", "v"]})


def test_a_heat_map_colours_values_and_marks_gaps(amounts):
    amounts["status"][2, 0] = Status.INVALID
    amounts["x"][2, 1] = np.nan
    ax = jg.plot.heatmap(amounts, "x", new_ax(), state="u")
    viridis = mpl.colormaps["viridis"]
    expected = [to_hex(np.array(viridis(f, bytes=True)) / 255) for f in (0.0, 0.4, 1.0)]
    assert colours_at(ax, [(1, 10), (3, 10), (3, 20)]) == expected
    assert labels_at(ax, [(2, 10), (2, 20)]) == ["invalid parameters", "no value"]


def test_a_heat_map_of_both_signs_is_centred_on_zero(amounts):
    ax = jg.plot.heatmap(amounts["x"].sel(state="v") + 0.5, ax=new_ax())
    assert ax.images[0].get_clim() == (-1.5, 1.5)
    ax = jg.plot.heatmap(amounts, ax=new_ax(), state="v", log=True)
    assert labels_at(ax, [(1, 10), (2, 10)]) == ["zero or less"] * 2


def test_a_variable_over_one_axis_is_a_curve_for_each_state(amounts):
    ax = jg.plot.heatmap(amounts, ax=new_ax(), at={"q": 20})
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 20], [2, 40], [3, 60]],
        [[1, -1], [2, 0], [3, 1]],
    ]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["u", "v"]


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda ds: jg.plot.heatmap(ds), "value for each state"),
        (lambda ds: jg.plot.heatmap(ds, "xx"), "Did you mean 'x'"),
        (lambda ds: jg.plot.heatmap(ds, state="w"), "Choose from: u, v"),
        (lambda ds: jg.plot.heatmap(ds, state="u", x="r"), "Unknown axis"),
        (lambda ds: jg.plot.heatmap(ds, state="u", x="p", y="p"), "two different"),
        (lambda ds: jg.plot.heatmap(ds, state="u", vmin=2, vmax=1), "below `vmax`"),
        (lambda ds: jg.plot.heatmap(ds, state="u", cmap="virdis"), "Did you mean 'viridis'"),
        (lambda ds: jg.plot.heatmap(ds.isel(p=0, q=0)), "no axis left"),
        (lambda ds: jg.plot.heatmap(ds, "status", ax=[1]), "one matplotlib Axes"),
        (lambda ds: jg.plot.phase_diagram(ds), "heatmap"),
        (lambda ds: jg.plot.phase_diagram("out.zarr"), "result of `jg.sweep`"),
    ],
)
def test_mistakes_are_named(amounts, draw, message):
    with pytest.raises(jg.InputError, match=message):
        draw(amounts)


def test_the_basin_of_extinction_has_extinctions_colour():
    allee = jg.ODE(lambda t, x, p: (x - 0.3) * (1 - x), "x", per_capita=True)
    ds = jg.sweep(allee, {"x0[0]": [0.1, 0.2, 0.5]})
    basins, phases = (plot(ds).get_legend() for plot in (jg.plot.basins, jg.plot.phase_diagram))
    assert basins.get_texts()[0].get_text() == phases.get_texts()[-1].get_text() == "all extinct"
    assert basins.legend_handles[0].get_facecolor() == phases.legend_handles[-1].get_facecolor()
