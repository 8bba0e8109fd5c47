"""`explore`, driven by the mouse events that a window would send."""

import gc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.backend_bases import MouseEvent

import jaxgame as jg

# Two logistic species that ignore each other: x_i = r_i / (1 + (r_i / x0_i - 1) exp(-r_i t)).
MODEL = jg.LotkaVolterra([1, 2], np.eye(2))
START = [0.1, 0.2]


def logistic(r, x0, t=3):
    return r / (1 + (r / x0 - 1) * np.exp(-r * t))


def send(name, ax, place, transform=None):
    x, y = (transform or ax.transAxes).transform(place)
    MouseEvent(name, ax.figure.canvas, x, y, button=1)._process()


def ends(series):
    return [line.get_ydata()[-1] for line in series.lines]


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_the_panels_follow_a_dragged_slider():
    sliders = {"r2": (1, 100, "log"), "x0[0]": (-1, 1)}
    portrait, series, rate, start = jg.plot.explore(MODEL, sliders, x0=START, t1=3).figure.axes
    gc.collect()
    np.testing.assert_allclose(ends(series), [logistic(1, 0.1), logistic(2, 0.2)], 1e-5)

    send("button_press_event", rate, (0.2, 0.5))
    send("motion_notify_event", rate, (0.5, 0.5))
    r2 = ends(series)[1]
    assert r2 == pytest.approx(10, rel=0.01)  # To a pixel.
    np.testing.assert_allclose(line(portrait, "trajectory")[-1], ends(series))
    send("button_release_event", rate, (0.5, 0.5))
    np.testing.assert_allclose(line(portrait, "stable node"), [[1, r2]], 1e-5)

    send("button_press_event", start, (0.1, 0.5))
    send("button_release_event", start, (0.1, 0.5))
    assert "negative" in portrait.texts[0].get_text()
    assert not series.lines
    send("button_press_event", start, (0.75, 0.5))
    send("button_release_event", start, (0.75, 0.5))
    assert ends(series)[0] == pytest.approx(logistic(1, 0.5), rel=1e-3)
    assert portrait.axison


def test_a_click_on_the_diagram_shows_the_nearest_point():
    def label(model, x0):
        return {"outcome": 1 + (model.growth[0] > 2)}

    ds = jg.sweep(MODEL, {"r1": [3, 1, 2], "r2": [0.5, 4]}, x0=START, measure=label)
    portrait, series, diagram, *_ = jg.plot.explore(MODEL, ds=ds, t1=3).figure.axes
    send("button_press_event", diagram, (2.8, 1), diagram.transData)
    np.testing.assert_allclose(ends(series), [logistic(3, 0.1), logistic(0.5, 0.2)], 1e-5)
    np.testing.assert_allclose(line(portrait, "stable node"), [[3, 0.5]])
    assert diagram.lines[0].get_xydata().tolist() == [[3, 0.5]]
    with pytest.raises(jg.InputError, match="another model"):
        jg.plot.explore(MODEL.with_parameters({"interaction[0,1]": 1}), ds=ds)


@pytest.mark.parametrize(
    ("sliders", "options", "message"),
    [
        (None, {"x0": START}, "Give `sliders`"),
        ({"r3": (1, 2)}, {"x0": START}, "Unknown parameter"),
        ({"r2": (2, 1)}, {"x0": START}, "low, high"),
        ({"r2": (0, 1, "log")}, {"x0": START}, "above 0"),
        ({"r2": (1, 2)}, {}, "Give `x0`"),
        ({"r2": (1, 2)}, {"x0": START, "t1": -1}, "`t1` must be a finite number above 0"),
    ],
)
def test_a_mistake_opens_no_window(sliders, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.plot.explore(MODEL, sliders, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("random", "message"), [('["model"]', "drawn at random"), ('["measure"]', r"sel\(draw=0\)")]
)
def test_a_sweep_with_draws_is_not_shown_as_another_game(random, message):
    attrs = {"model": "{}", "axes": '["r"]', "x0": "[1]", "draws": 2, "random": random}
    codes = (("r", "draw"), np.ones((2, 2), np.int8))
    ds = xr.Dataset({"status": codes, "outcome": codes}, attrs=attrs)
    with pytest.raises(jg.InputError, match=message):
        jg.plot.explore(lambda r: jg.LotkaVolterra([r], [[1]]), ds=ds)
