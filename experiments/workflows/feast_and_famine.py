"""A carrying capacity that flips at random between 50 and 450, after Wienand, Frey and Mobilia
(2017). Under slow flips the population sits at one capacity or the other, and under fast ones near
their harmonic mean. That smaller population hides a cost from selection, so the slower type fixes
more often; the band is its confidence interval.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

plt.style.use("jaxgame.plot.journal")
figure, (slow, fast, right) = plt.subplots(1, 3, figsize=(6.9, 2.3))
fast.sharex(slow)
logistic = jg.ODE(lambda t, x, p: x * (1 - x / p["K"]), "n", {"K": 250}, population=True)
for rate, ax in [(0.1, slow), (10, fast)]:
    runs = jg.sample(jg.Switching(logistic, {"K": [50, 450]}, rate), [100], t1=20, runs=20_000)
    jg.plot.distribution(runs, ax, labels={"n": "population size"}, title=rf"$\nu = {rate}$")


def births_and_deaths(t, x, p):
    births = jnp.array([1 - p["cost"], 1]) * x
    return jnp.append(births * x.sum() / jnp.maximum(births.sum(), 1e-9), x * x.sum() / p["K"])


changes = [[1, 0], [0, 1], [-1, 0], [0, -1]]
rivals = jg.Reactions(births_and_deaths, changes, ["slow", "fast"], {"K": 250, "cost": 0.02})
model = jg.Switching(rivals, {"K": [50, 450]}, rate=1)
ds = jg.sweep(model, {"rate": np.geomspace(0.001, 10, 9)}, x0=[50, 50], measure=jg.Fixation(4000))
jg.plot.fixation(ds, right, state="slow", labels={"probability": "chance that the slower fixes"})
figure.savefig("feast_and_famine.png")
