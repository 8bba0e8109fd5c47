"""Discrete generations: the Ricker map's route to chaos."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

ricker = jg.Map(lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), ["x"], {"r": 3}, population=True)
measures = [jg.Orbit(2000, count=200), jg.Lyapunov(10_000)]
ds = jg.sweep(ricker, {"r": np.linspace(1.5, 4, 1500)}, x0=[0.5], measure=measures)

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
jg.plot.orbit_diagram(ds, top).set_xlabel("")
jg.plot.heatmap(ds, "lyapunov", bottom, vmin=-1).axhline(0, color="grey", linewidth=0.5)
figure.savefig("ricker.png")
