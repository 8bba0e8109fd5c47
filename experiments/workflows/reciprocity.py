"""Always-cooperate, always-defect and tit-for-tat under rare mutation, after Imhof, Fudenberg and
Nowak (2005). Tit-for-tat has most of the time unless selection is very weak. The graph, at β = 0.1,
shows why: drift leads from it to cooperators, who fall to defectors, who fall to it again.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

payoff = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]
moran = jg.Moran(payoff, size=50, selection=0.1, rule="fermi", states=["ALLC", "ALLD", "TFT"])
ds = jg.sweep(moran, {"beta": np.geomspace(0.001, 10, 60)}, measure=jg.Stationary(method="rare"))
time_spent = (ds.x_mean / ds.x_mean.sum("state")).rename("share of the time")

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 2.7))
jg.plot.heatmap(time_spent, ax=left, vmin=0, legend="inside")
jg.plot.invasion_graph(moran, right, title=r"$\beta = 0.1$")
figure.savefig("reciprocity.png")
