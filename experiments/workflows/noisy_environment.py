"""Two conventions compete under noise in their payoffs, after Fudenberg and Harris (1992). Runs
from one start end at either (left; dashed without noise), and noise blurs the threshold between
them (middle). On the right two noisy competitors coexist inside the black line, where each can
invade the other.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

plt.style.use("jaxgame.plot.journal")
figure, (left, middle, right) = plt.subplots(1, 3, figsize=(6.9, 2.2))
game = jg.Noisy(jg.Replicator([[3, 0], [0, 2]], states=["first", "second"]), sigma=0.5)
runs = jg.sample(game, [0.35, 0.65], t1=8, runs=30)
labels = {"first": "share of the first"}
jg.plot.runs(runs, left, states="first", shown=30, bands=[], labels=labels, legend=False)

axes = {"x0[0]": np.linspace(0.02, 0.98, 25), "sigma": np.linspace(0.05, 1.5, 20)}
wins = jg.sweep(game, axes, measure=jg.Ensemble(t1=30, runs=400))
labels = {"x0[0]": "share at the start", "present": "chance that the first wins"}
jg.plot.heatmap(wins, "present", middle, state="first", labels=labels, title="")

# The two coexist where each can invade the other: where the lesser of their rates is positive.
rivals = jg.Noisy(jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]]), sigma=[0.5, 0.5])
axes = {"r2": np.linspace(0.2, 3, 25), "sigma[1]": np.linspace(0, 1.5, 20)}
ds = jg.sweep(rivals, axes, x0=[1, 1], measure=jg.Ensemble(t1=100, runs=16, invasion=True))
lesser = ds.invasion_rate.min("state").rename("lesser invasion rate")
jg.plot.heatmap(lesser, ax=right, contours=[0])
figure.savefig("noisy_environment.png")
