"""Users' colours and labels, panels, draws and legends, judged by what is on the page."""

import io
import itertools

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.colors import to_hex, to_rgb
from numpy.testing import assert_allclose

import jaxgame as jg
from jaxgame import Outcome, Status
from jaxgame.plot import _panels, _view

RIVALS = jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]])


@pytest.fixture(autouse=True)
def closed():
    yield
    plt.close("all")


def labelled(outcome, states=("x1", "x2"), **axes):
    outcome, dims = np.array(outcome, np.int8), tuple(axes)
    data = {
        "status": (dims, np.zeros_like(outcome)),
        "outcome": (dims, outcome),
        "survives": ((*dims, "state"), np.ones((*outcome.shape, len(states)), bool)),
    }
    return xr.Dataset(data, {**axes, "state": list(states)})


def four_regions():
    ds = labelled([[1], [1], [2], [2]], p=range(4), q=[1])
    ds["survives"][[1, 3], 0, 1] = False
    return ds


def the_legend(figure):
    (legend,) = [*figure.legends, *filter(None, (ax.get_legend() for ax in figure.axes))]
    return legend


def entries(figure):
    """Each label, with its colour if it is a region's."""
    legend = the_legend(figure)
    return {
        text.get_text(): to_hex(handle.get_facecolor()) if hasattr(handle, "get_facecolor") else ""
        for text, handle in zip(legend.get_texts(), legend.legend_handles, strict=True)
    }


def colours_at(ax, points):
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    return [to_hex(pixels[int(y), int(x)] / 255) for x, y in ax.transData.transform(points)]


def size_of(ax):
    ax.figure.draw_without_rendering()
    return ax.bbox.size / ax.figure.dpi


@pytest.fixture(scope="module")
def rivals():
    """x2 invades where r2 > c r1, and x1 where r1 > r2 / 2."""
    axes = {"r1": np.linspace(1, 2, 6), "r2": np.linspace(0.11, 1.9, 7)}
    return jg.sweep(RIVALS, axes | {"interaction[1,0]": [0.25, 0.75]}, x0=[1, 1])


@pytest.mark.parametrize("key", ["CYCLE", "cycle", Outcome.CYCLE])
def test_an_outcome_takes_its_colour_and_its_regions_still_differ(key):
    ax = jg.plot.phase_diagram(four_regions(), colors={key: "gold", "x1": "navy", "NEUTRAL": "k"})
    found = colours_at(ax, [(p, 1) for p in range(4)])
    assert found == list(entries(ax.figure).values())
    assert found[1:3] == [to_hex("navy"), to_hex("gold")]
    assert len(set(found)) == 4


def test_labels_are_mathematics_and_names_stay_text():
    ds = four_regions().rename(q="$q$").assign_coords(state=["u", r"$\bad$"])
    ds["survives"][3, 0] = [False, True]
    ds["p"].attrs |= {"long_name": r"$\worse$", "symbol": r"\worst"}  # As from a stranger's store.
    labels = {"u": "$u_1$", "CYCLE": r"$\omega$", "equilibrium: both survive": "peace"}
    ax = jg.plot.phase_diagram(ds, labels=labels)
    assert list(entries(ax.figure)) == [
        *("peace", "equilibrium: $u_1$ only"),
        *(r"$\omega$: both survive", r"$\omega$: \$\bad\$ only"),
    ]
    assert (ax.get_xlabel(), ax.get_ylabel()) == (r"\$\worse\$", r"\$q\$")
    ax.figure.savefig(io.BytesIO())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"colors": {"CYCEL": "gold"}}, "Did you mean 'CYCLE'"),
        ({"colors": {"CYCLE": "glod"}}, "matplotlib colour"),
        ({"colors": ["red"]}, "must be a dict"),
        ({"labels": {"p": r"$\nonsense$"}}, "cannot typeset"),
        ({"labels": {"elsewhere": "x"}}, "Unknown name in `labels`"),
        ({"legend": "left"}, "right"),
        ({"col": "z"}, "Unknown axis"),
        ({"col": "p", "x": "p"}, "both name"),
        ({"row": "p", "at": {"p": 1}}, "both name"),
        ({"col": "p", "ax": [1, 2]}, "4 panels"),
        ({"col": "p", "boundaries": RIVALS}, "two parameters"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.plot.phase_diagram(four_regions(), **options)


@settings(max_examples=12, deadline=None)
@given(st.sets(st.tuples(st.integers(1, 5), st.integers(1, 7)), min_size=2, max_size=12))
def test_no_two_regions_have_like_colours(regions):
    outcome, alive = np.array(sorted(regions)).T
    ds = labelled(outcome, "abc", p=range(len(alive)))
    ds["survives"][:] = alive[:, None] >> np.arange(3) & 1
    colours = list(entries(jg.plot.phase_diagram(ds).figure).values())
    plt.close("all")
    assert len(colours) == len(regions)
    # A floor in weighted RGB, which the package does not use. Black to white is 3.
    for one, other in itertools.combinations(map(to_rgb, colours), 2):
        assert np.sqrt([3, 4, 2] @ np.subtract(one, other) ** 2) > 0.3


def test_built_in_parameters_reach_the_axes_through_wrappers_and_stores(tmp_path):
    model = jg.Seasonal(jg.DensityGame([[1, 2], [3, 4]], [1, 2]), ["r1"], 0.1, 5)
    axes = {"payoff[1,0]": [1.0, 2.0], "forcing_period": [3.0, 4.0], "r2": [5e-7]}
    options = {"x0": [1, 1], "measure": lambda model, x0: {"v": model.forcing_period}}
    jg.sweep(model, axes, store=tmp_path / "s.zarr", **options)
    ax = jg.plot.heatmap(2 * xr.open_zarr(tmp_path / "s.zarr", chunks=None)["v"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("payoff $A_{21}$", "forcing period $T$")
    assert ax.get_title() == r"$r_{2} = 5\times10^{-7}$"
    built = jg.sweep(lambda r2: model, {"r2": [1, 2]}, **options)
    assert jg.plot.heatmap(built).get_xlabel() == "r2"  # A builder's name is its author's.


def test_panels_share_one_legend_with_what_any_of_them_has():
    outcome = np.ones((2, 2, 3, 2))
    outcome[0, 0, 2, 1] = Outcome.CYCLE
    ds = labelled(outcome, p=[0, 1], q=[0, 1], a=[1, 2, 3], b=[5, 6])
    ds["status"][1, 1, 0, 0] = Status.INVALID
    panels = jg.plot.phase_diagram(ds, row="b", col="a")
    assert panels.shape == (2, 3)
    assert panels[1, 2].get_title() == "b = 6, a = 3"
    settles, cycles, invalid = entries(panels[0, 0].figure).values()
    assert colours_at(panels[1, 2], [(0, 0), (1, 1)]) == [cycles, settles]
    assert colours_at(panels[0, 0], [(0, 0), (1, 1)]) == [settles, invalid]


def test_heat_maps_in_panels_share_one_scale():
    x = xr.DataArray(
        np.arange(8).reshape(2, 2, 2) + 0.5, {"p": [0, 1], "q": [0, 1], "state": ["u", "v"]}
    )
    _, given = plt.subplots(2)
    panels = jg.plot.heatmap(x, ax=given, col="state")
    assert list(panels) == list(given)
    assert [ax.images[0].get_clim() for ax in panels] == [(0.5, 7.5)] * 2
    assert_allclose(panels[1].images[0].get_array(), x.sel(state="v").T)
    ax = jg.plot.heatmap(x, state="u", hue="q")
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0.5, 4.5], [2.5, 6.5]]
    assert list(entries(ax.figure)) == ["q = 0", "q = 1"]


def test_each_panel_has_the_boundaries_of_its_own_parameters(rivals):
    options = {"x": "r2", "col": "interaction[1,0]", "labels": {"r2": "across"}}
    panels = jg.plot.phase_diagram(rivals, boundaries=RIVALS, **options)
    for ax, c in zip(panels, [0.25, 0.75], strict=True):
        r2, r1 = np.concatenate([line.get_xydata() for line in ax.lines]).T
        assert_allclose(r2, c * r1, 1e-6)
    assert "transcritical" in entries(panels[0].figure)

    # A layer that comes later finds the way round, and the legend, whatever the labels say.
    panels = jg.plot.phase_diagram(rivals, **options)
    before = list(entries(panels[0].figure))
    jg.plot.boundaries(jg.boundaries(RIVALS, {"r1": (1, 2), "r2": (0.1, 1.9)}), panels[0])
    assert_allclose(*panels[0].lines[0].get_xydata().T * [[2], [1]], 1e-6)
    assert list(entries(panels[0].figure)) == [*before, "transcritical"]

    other = RIVALS.with_parameters({"interaction[0,0]": 2})
    with pytest.raises(jg.InputError, match="another model"):
        jg.plot.phase_diagram(rivals, boundaries=other, **options)


def test_names_lie_in_their_regions_and_the_legend_keeps_the_rest():
    p = np.linspace(0, 1, 100)
    outcome = 1 + (p[:, None] > p)
    outcome[50, 50] = Outcome.IRREGULAR
    ax = jg.plot.phase_diagram(labelled(outcome, p=p, q=p), annotate=True)
    assert list(entries(ax.figure)) == ["irregular: both survive"]
    ax.figure.draw_without_rendering()
    assert len(ax.texts) == 2
    for text in ax.texts:
        x, y = ax.transData.inverted().transform(text.get_window_extent().corners()).T
        assert ((x > y) == text.get_text().startswith("cycle")).all()


def test_draws_are_shares_of_outcomes():
    cycles = np.arange(10)[::-1] < np.array([[2], [7]])
    ax = jg.plot.phase_diagram(labelled(1 + cycles, p=[0, 1], draw=range(10)))
    settles, cycle = entries(ax.figure).values()
    points = [(0, 0.78), (0, 0.82), (1, 0.28), (1, 0.32)]
    assert colours_at(ax, points) == [settles, cycle] * 2
    both = labelled(1 + np.stack([cycles, cycles[::-1]], 1), p=[0, 1], q=[0, 1], draw=range(10))
    points = [(0, 0.25), (0, 0.35), (0, 0.75), (0, 0.85)]  # A cell runs from -0.5 to 0.5.
    assert colours_at(jg.plot.phase_diagram(both), points) == [settles, cycle] * 2


def test_draws_are_a_mean_in_a_band_and_failed_ones_are_told():
    values = np.arange(101.0) + np.array([[0], [10], [20]])
    status = np.zeros(values.shape, int)
    status[2, 1:] = Status.NOT_FINITE
    ds = xr.Dataset({"v": (("p", "draw"), values), "status": (("p", "draw"), status)})
    ax = jg.plot.heatmap(ds, band=0.8)
    assert_allclose(ax.lines[0].get_ydata(), [50, 60, 20])
    band = ax.collections[0].get_paths()[0].vertices
    assert_allclose(np.unique(band[band[:, 0] == 1, 1]), [20, 100])
    assert ax.lines[1].get_xdata().tolist() == [2]
    assert "failed: not finite, in part" in entries(ax.figure)


@pytest.mark.parametrize("style", ["default", "jaxgame.plot.journal"])
def test_a_legend_does_not_squeeze_the_axes(style):
    names = [f"a strain with a long name, number {k}" for k in range(3)]
    ds = labelled(np.ones((7, 2)), names, p=range(7), q=[0, 1])
    ds["survives"][:] = (np.arange(1, 8)[:, None] >> np.arange(3) & 1)[:, None]
    with plt.style.context(style):
        bare, ax = (jg.plot.phase_diagram(ds, legend=legend) for legend in (False, True))
        assert (size_of(ax) > 0.97 * size_of(bare)).all()
        box = the_legend(ax.figure).get_window_extent()
        assert all(ax.figure.bbox.contains(*corner) for corner in box.corners())
        assert not box.overlaps(ax.bbox)
        if style != "default":
            assert_allclose(25.4 * ax.figure.get_figwidth(), 85, atol=0.1)


def nested(figure):
    top, bottom = figure.add_gridspec(2)
    return [figure.add_subplot(top), *bottom.subgridspec(1, 2).subplots()]


@pytest.mark.parametrize(
    ("layout", "divide", "place"),
    [
        (None, lambda figure: [figure.add_subplot()], True),
        (None, lambda figure: figure.subplots(2, 2).ravel(), True),
        (None, lambda figure: figure.subplots(1, 2), "right"),
        ("tight", lambda figure: figure.subplots(1, 2), True),
        ("constrained", lambda figure: figure.subplots(2, 2).ravel(), True),
        ("constrained", lambda figure: figure.subplots(1, 2), "right"),
        ("constrained", nested, True),
        ("constrained", lambda figure: [part.add_subplot() for part in figure.subfigures(2)], True),
    ],
)
def test_a_users_axes_keep_their_size_and_their_figure_its_width(layout, divide, place):
    sizes = []
    for legend in (False, place):
        figure = plt.figure(figsize=(7, 5), layout=layout)
        panels = divide(figure)
        for ax in [*panels, panels[0]]:  # A legend that replaces another takes no more room.
            ax.clear()
            jg.plot.phase_diagram(four_regions(), ax, legend=legend)
        figure.draw_without_rendering()
        sizes.append(np.array([ax.bbox.size for ax in panels]))
    assert (sizes[1] > 0.97 * sizes[0]).all()
    assert layout == "tight" or divide is nested or (sizes[1] < 1.15 * sizes[0]).all()
    assert place == "right" or figure.get_figwidth() == 7
    for box in (ax.get_legend().get_window_extent() for ax in panels):
        assert all(figure.bbox.contains(*corner) for corner in box.corners())
        assert not any(box.overlaps(ax.bbox) for ax in panels)


def test_axes_that_were_placed_by_hand_stay():
    ax = plt.subplots(figsize=(7, 5))[1]
    ax.set_position((0.1, 0.1, 0.4, 0.8))
    jg.plot.phase_diagram(four_regions(), ax)
    assert_allclose(size_of(ax), [2.8, 4])


def test_a_name_takes_two_lines_sooner_than_touch_its_regions_edge():
    p = np.linspace(0, 1, 100)
    ds = labelled(1 + (p[:, None] > 0.5 + 0 * p), p=p, q=p)
    ax = jg.plot.phase_diagram(ds, annotate=True, labels={"EQUILIBRIUM": "a resting equilibrium"})
    ax.figure.draw_without_rendering()
    left = ax.texts[0].get_window_extent()
    assert left.x0 - ax.bbox.x0 > ax.texts[0].get_fontsize() * ax.figure.dpi / 72


@pytest.mark.parametrize("style", ["default", "jaxgame.plot.journal"])
def test_a_plates_text_is_legible_at_the_width_of_a_page(style):
    wells = [f"{row}{column}" for row in "ABCDEFGH" for column in range(1, 13)]
    with plt.style.context(style):
        panels = _panels.Panels(wells[:-1], None)
        for ax in panels.used:
            ax.plot([0, 24], [0, 1250])
        panels.finish("time", "cells", [], "A plate")
        figure = panels.used[0].figure
        ticks = [t for ax in panels.used for t in ax.get_xticklabels()[1:-1]]
        texts = [*figure.texts, *ticks]
        boxes = [text.get_window_extent() for text in texts]
    assert {*"ABCDEFGH", "1", "12", "time", "cells"} < {text.get_text() for text in texts}
    assert min(t.get_fontsize() for t in texts) * 175 / 25.4 / figure.get_figwidth() > 6
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_a_portrait_has_the_symbols_of_a_built_in_models_states():
    ax = jg.plot.portrait(RIVALS, cycles=False, colors={"x1 at rest": "gold"}, labels={"x2": "y"})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$x_{1}$", "y")
    assert {"$x_{1}$ at rest", "y at rest"} < set(entries(ax.figure))


def test_one_axis_of_many_states_is_not_thinned_like_two(monkeypatch):
    monkeypatch.setattr(_view, "_MAX_BYTES", 8 * 3 * 200)
    x = xr.DataArray(np.ones((200, 3)), {"p": range(200), "state": list("abc")})
    assert len(jg.plot.heatmap(x).lines[0].get_xdata()) == 200


def test_a_run_takes_the_same_colours_and_labels():
    run = type("Run", (), {"t": [0, 1], "x": np.eye(2), "states": ["u", "v"], "status": 0})
    labels = {"u": "$u_1$", "time": "days", "r2": "of another picture"}
    ax = jg.plot.trajectory(run, colors={"v": "gold"}, labels=labels, title="A")
    assert mpl.colors.same_color(ax.lines[1].get_color(), "gold")
    assert (list(entries(ax.figure)), ax.get_xlabel(), ax.get_title()) == (
        ["$u_1$", "v"],
        "days",
        "A",
    )


def test_a_states_colour_reaches_every_region_where_it_is_alone():
    ds = four_regions()
    both = entries(jg.plot.phase_diagram(ds, colors={"x1": "#aa0000"}).figure)
    assert both["equilibrium: x1 only"] == "#aa0000" != both["cycle: x1 only"]
    cycles = jg.plot.phase_diagram(ds.isel(p=[2, 3]), colors={"x1": "#aa0000"})
    assert entries(cycles.figure)["cycle: x1 only"] == "#aa0000"


def test_a_singular_strategy_goes_by_its_kind():
    """In the snowdrift game of Doebeli, Hauert and Killingback (2004), these values branch."""

    def payoff(x, y, b2=-1.4):
        return 6 * (x + y) + b2 * (x + y) ** 2 - 4.56 * y + 1.6 * y**2

    ds = jg.sweep(payoff, {"b2": [-1.45, -1.4]}, measure=jg.AdaptiveDynamics((0, 1)))
    looks = {"colors": {"branching": "#aa0000", "css": "gold"}, "labels": {"branching": "splits"}}
    assert entries(jg.plot.phase_diagram(ds, **looks).figure) == {"splits": "#aa0000"}


def test_one_saved_time_needs_no_choosing_and_a_title_needs_entries():
    x = xr.DataArray([[[2.0, 1]], [[1, 2]]], {"p": [0, 1], "time": [5], "state": ["u", "v"]})
    ds = xr.Dataset({"x_mean": x, "status": ("p", [0, 0])})
    ax = jg.plot.phase_diagram(ds, annotate=True)
    assert [text.get_text() for text in ax.texts] == ["u", "v"] and ax.get_legend() is None
    with pytest.raises(jg.InputError, match="for each time"):
        jg.plot.phase_diagram(ds.reindex(time=[5, 6]))


def test_nearly_whole_numbers_and_truths_get_a_colour_each():
    ratio = xr.DataArray([[1 + 1e-13, 2], [3 - 1e-13, 1]], {"p": [0, 1], "q": [0, 1]})
    for values, ticks in ((ratio, ["1", "2", "3"]), (ratio > 1.5, ["no", "yes"])):
        bar = jg.plot.heatmap(values).figure.axes[1]
        assert [text.get_text() for text in bar.get_yticklabels()] == ticks


def test_a_run_that_an_event_stopped_ends_at_the_event():
    fields = {"t": [0, 1, 2], "x": [[1], [2], [np.nan]], "t_end": 1.5, "x_end": [3], "states": "n"}
    ax = jg.plot.trajectory(type("Run", (), fields))
    assert ax.lines[0].get_xydata()[-1].tolist() == [1.5, 3] and ax.get_xlim() == (0, 1.5)
