"""Which convention wins under noise, after Fudenberg and Harris (1992); and who coexists."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(15, 4), layout="constrained")
game = jg.Noisy(jg.Replicator([[3, 0], [0, 2]], states=["first", "second"]), sigma=0.5)
jg.plot.runs(jg.sample(game, [0.35, 0.65], t1=8, runs=1000), left, states="first", shown=10)

axes = {"x0[0]": np.linspace(0.02, 0.98, 25), "sigma": np.linspace(0.05, 1.5, 20)}
wins = jg.sweep(game, axes, measure=jg.Ensemble(t1=30, runs=400))
jg.plot.heatmap(wins, "present", middle, state="first")

# The two coexist where each can invade the other: where the lesser of their rates is positive.
rivals = jg.Noisy(jg.LotkaVolterra([1, 1], [[1, 0.5], [0.5, 1]]), sigma=[0.5, 0.5])
axes = {"r2": np.linspace(0.2, 3, 25), "sigma[1]": np.linspace(0, 1.5, 20)}
ds = jg.sweep(rivals, axes, x0=[1, 1], measure=jg.Ensemble(t1=100, runs=16, invasion=True))
jg.plot.heatmap(ds.invasion_rate.min("state").rename("lesser invasion rate"), ax=right)
figure.savefig("noisy_environment.png")
