"""The Ricker map's route to chaos, for a population with separate generations. Each dot is a
generation's size in the long run. The Lyapunov exponent touches zero at each doubling of the
period, and is positive in chaos.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

ricker = jg.Map(lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), ["x"], {"r": 3}, population=True)
measures = [jg.Orbit(2000, count=200), jg.Lyapunov(10_000)]
ds = jg.sweep(ricker, {"r": np.linspace(1.5, 4, 1500)}, x0=[0.5], measure=measures)

plt.style.use("jaxgame.plot.journal")
figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(3.35, 3.7))
jg.plot.orbit_diagram(ds, top, labels={"r": "", "x": "population size $x$"})
labels = {"r": "growth rate $r$", "lyapunov": "Lyapunov exponent"}
jg.plot.heatmap(ds, "lyapunov", bottom, vmin=-1, contours=[0], labels=labels)
figure.savefig("ricker.png")
