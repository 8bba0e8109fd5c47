"""Reciprocity under rare mutation, after Imhof, Fudenberg and Nowak (2005)."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

payoff = [[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]
moran = jg.Moran(payoff, size=50, selection=0.1, rule="fermi", states=["ALLC", "ALLD", "TFT"])
ds = jg.sweep(moran, {"beta": np.geomspace(0.001, 10, 60)}, measure=jg.Stationary(method="rare"))
time_spent = (ds.x_mean / ds.x_mean.sum("state")).rename("share of the time")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
jg.plot.heatmap(time_spent, ax=left)
jg.plot.invasion_graph(moran, right)
figure.savefig("reciprocity.png")
