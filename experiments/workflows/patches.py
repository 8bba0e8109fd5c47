"""A little migration between two logistic patches raises their total, and much of it lowers it
(left). The other panels show rock-paper-scissors on a network of a hundred patches: who leads in
each at the end, and the share of rock as migration damps the cycles.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

plt.style.use("jaxgame.plot.journal")
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(6.9, 2.2))
logistic = jg.ODE(lambda t, n, p: n * (p["r"] - n / p["K"]), "n", {"r": 1, "K": 1}, population=True)
pair = jg.Patches(logistic, [[0, 1], [1, 0]], migration=0.5, local={"r": [1, 2], "K": [1, 3]})
ds = jg.sweep(pair, {"migration": np.geomspace(1e-3, 1e3, 100)}, x0=[1])
jg.plot.heatmap(ds.x_mean.sum(["patch", "state"]).rename("total of both patches"), ax=left)

# Each patch is linked to those within a fifth of the side of the square.
random = np.random.default_rng(0)
places = random.random((100, 2))
links = np.linalg.norm(places - places[:, None], axis=-1) < 0.2
game = jg.Replicator([[0, -1, 1], [1, 0, -1], [-1, 1, 0]], states=["rock", "paper", "scissors"])
network = jg.Patches(game, links, migration=0.002)
run = jg.simulate(network, random.dirichlet([0.3] * 3, 100), t1=60)
jg.plot.network(network, run, middle, positions=places)
jg.plot.space_time(run, right, state="rock", labels={"rock": "share of rock"})
figure.savefig("patches.png")
