"""Seasons: where a density game locks to a multiple of the season's length."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

game = jg.DensityGame(payoff=[[0.8, 10], [1, 9]], growth=[1, 3])
seasonal = jg.Seasonal(game, ["payoff", "r1"], amplitude=0.2, forcing_period=10)

axes = {"forcing_period": np.linspace(1, 20, 128), "amplitude": np.linspace(0.01, 0.6, 64)}
ds = jg.sweep(seasonal, {"r2": [3, 5], **axes}, x0=[1, 1])  # Unforced, it settles or cycles.
multiple = (ds.period / ds.forcing_period).rename("period, in seasons (4: or more)")

figure, panels = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
scale = {"cmap": plt.get_cmap("viridis", 4), "vmin": 0.5, "vmax": 4.5}
for ax, r2 in zip(panels, [3, 5], strict=True):
    jg.plot.heatmap(multiple, ax=ax, at={"r2": r2}, **scale)
figure.savefig("seasons.png")
