"""The measure `Orbit` and its picture."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxgame as jg

SPIRAL = jg.ODE(lambda t, x, p: [-p["k"] * x[0] - x[1], x[0] - p["k"] * x[1]], ["u", "v"], {"k": 0})
GROWTH = jg.Map(lambda t, x, p: jnp.sqrt(p["r"]) * x, ["x"], {"r": 1})


@pytest.mark.parametrize("engine", ["fused", pytest.param("diffrax", marks=pytest.mark.slow)])
def test_the_last_maxima_of_a_spiral_are_kept_in_order(engine):
    def orbit(t1):
        measure = jg.Orbit(t1, state="v", count=3)
        return jg.sweep(SPIRAL, {"k": [0.05]}, x0=[1, 0], measure=measure, engine=engine).orbit[0]

    t = np.arctan(1 / 0.05) + 2 * np.pi * np.arange(10)  # v = exp(-kt) sin t
    maxima = np.exp(-0.05 * t) * np.sin(t)
    np.testing.assert_allclose(orbit(60), maxima[7:], 1e-5)
    np.testing.assert_allclose(orbit(15), [*maxima[1:3], np.nan], 1e-5)
    np.testing.assert_allclose(orbit(1), [np.exp(-0.05) * np.sin(1), np.nan, np.nan], 1e-6)


def test_a_maps_last_iterates_are_drawn_and_a_failure_is_marked():
    with pytest.warns(UserWarning, match="NOT_FINITE"):
        ds = jg.sweep(GROWTH, {"r": [4, -1]}, x0=[1], measure=jg.Orbit(10, count=3))
    ax = jg.plot.orbit_diagram(ds, Figure().add_subplot())
    dots = ax.lines[0].get_xydata()
    assert dots[np.isfinite(dots[:, 1])].tolist() == [[4, 256], [4, 512], [4, 1024]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["failed: not finite"]
    with pytest.raises(jg.InputError, match=r"at=\{'r': -1.0\}"):
        jg.plot.orbit_diagram(ds.expand_dims(k=[1, 2]))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GROWTH, {"t1": 2.5}, "whole"),
        (GROWTH, {"t1": 0}, "above 0"),
        (GROWTH, {"t1": 2, "count": 1.5}, "whole"),
        (GROWTH, {"t1": 2, "state": "y"}, "Unknown state"),
        (jg.Hybrid(jg.LotkaVolterra(1, [[1]]), [jg.Event("e", at=1)]), {"t1": 2}, "events"),
    ],
)
def test_mistakes_are_named(model, options, message):
    with pytest.raises(jg.InputError, match=message):
        jg.sweep(model, {"x0[0]": [1]}, x0=[1], measure=jg.Orbit(**options))
