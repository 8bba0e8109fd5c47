"""Seasons: where a density game locks to a multiple of the season's length."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

game = jg.DensityGame(payoff=[[0.8, 10], [1, 9]], growth=[1, 3])
seasonal = jg.Seasonal(game, ["payoff", "r1"], amplitude=0.2, forcing_period=10)

axes = {"forcing_period": np.linspace(1, 20, 128), "amplitude": np.linspace(0.01, 0.95, 96)}
ds = jg.sweep(seasonal, axes, x0=[1, 1])
multiple = (ds.period / ds.forcing_period).rename("period, in seasons")

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
jg.plot.phase_diagram(ds, left)
jg.plot.heatmap(multiple, ax=right, cmap=plt.get_cmap("viridis", 4), vmin=0.5, vmax=4.5)
figure.savefig("seasons.png")
