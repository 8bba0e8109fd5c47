"""A carrying capacity that flips at random, after Wienand, Frey and Mobilia (2017)."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

figure, (slow, fast, right) = plt.subplots(1, 3, figsize=(15, 4), layout="constrained")
logistic = jg.ODE(lambda t, x, p: x * (1 - x / p["K"]), "n", {"K": 250}, population=True)
for rate, ax in [(0.1, slow), (10, fast)]:
    runs = jg.sample(jg.Switching(logistic, {"K": [50, 450]}, rate), [100], t1=20, runs=20_000)
    jg.plot.distribution(runs, ax).set(title=f"rate = {rate}", xlim=(40, 460))


def births_and_deaths(t, x, p):
    births = jnp.array([1 - p["cost"], 1]) * x
    return jnp.append(births * x.sum() / jnp.maximum(births.sum(), 1e-9), x * x.sum() / p["K"])


changes = [[1, 0], [0, 1], [-1, 0], [0, -1]]
rivals = jg.Reactions(births_and_deaths, changes, ["slow", "fast"], {"K": 250, "cost": 0.02})
model = jg.Switching(rivals, {"K": [50, 450]}, rate=1)
ds = jg.sweep(model, {"rate": np.geomspace(0.001, 10, 9)}, x0=[50, 50], measure=jg.Fixation(4000))
jg.plot.fixation(ds, right, state="slow")
figure.savefig("feast_and_famine.png")
