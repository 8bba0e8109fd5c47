"""The period of a density game whose payoffs follow the seasons, at two growth rates at which it
has a cycle of its own. It locks to a whole number of seasons within tongues, which widen with the
amplitude. Between them it has no period.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

game = jg.DensityGame(payoff=[[0.8, 10], [1, 9]], growth=[1, 3])
seasonal = jg.Seasonal(game, ["payoff", "r1"], amplitude=0.2, forcing_period=10)

axes = {"forcing_period": np.linspace(1, 20, 128), "amplitude": np.linspace(0.01, 0.6, 64)}
ds = jg.sweep(seasonal, {"r2": [5, 8], **axes}, x0=[1, 1])
seasons = (ds.period / ds.forcing_period).round().rename("period, in seasons")

plt.style.use("jaxgame.plot.journal")
panels = jg.plot.heatmap(seasons, col="r2", vmax=4, labels={"no value": "no period found"})
panels[0].figure.savefig("seasons.png")
