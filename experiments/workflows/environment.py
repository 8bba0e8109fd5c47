"""A game that changes its environment, after Weitz and others (2016), with parameters of ours. On
the left is its fate over the two payoff differences of the depleted state. On the right, at a point
of the heteroclinic region, a run spirals out towards the edge of the square.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def game(R_minus_T, S_minus_P):
    depleted = [[3.5, 1], [3.5 - R_minus_T, 1 - S_minus_P]]
    states = ["cooperators", "defectors", "environment"]
    return jg.EnvironmentGame(depleted, [[3, 0], [5, 1]], impact=[2, -1], states=states)


start = [0.6, 0.4, 0.5]
axes = {"R_minus_T": np.linspace(-2, 3, 96), "S_minus_P": np.linspace(-1.5, 1.5, 96)}
ds = jg.sweep(game, axes, x0=start)

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 3))
labels = {
    "R_minus_T": "$R_0 - T_0$",
    "S_minus_P": "$S_0 - P_0$",
    "equilibrium: cooperators, defectors only": "equilibrium: depleted",
}
jg.plot.phase_diagram(ds, left, labels=labels, annotate=True)
title = "$R_0 - T_0 = 1.5$, $S_0 - P_0 = 0.25$"
jg.plot.portrait(game(1.5, 0.25), right, x0=start, t1=100, title=title)
figure.savefig("environment.png")
