"""The check numbers of the workflow on patches, which SciPy's `fsolve` gives."""

import numpy as np

import jaxgame as jg


def test_two_logistic_patches():
    def logistic(t, n, p):
        return n * (p["r"] - n / p["K"])

    model = jg.ODE(logistic, "n", {"r": 1, "K": 1}, population=True)
    pair = jg.Patches(model, [[0, 1], [1, 0]], 0.5, local={"r": [1, 2], "K": [1, 3]})
    ds = jg.sweep(pair, {"migration": [0.5, 1e-9, 1e7]}, x0=[1], measure=jg.Attractor())
    # Apart, each patch rests at r K. Well mixed, both rest at Σr / Σ(1 / K).
    expected = [[1.85887056, 5.05192895], [1, 6], [2.25, 2.25]]
    np.testing.assert_allclose(ds.x_mean.sel(state="n"), expected, rtol=1e-6)
    np.testing.assert_allclose(ds.x_mean[0, :, 0], expected[0], atol=1e-8)
