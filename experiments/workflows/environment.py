"""A game that changes its environment, after Weitz and others (2016). The parameters are ours."""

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

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4), layout="constrained")
jg.plot.phase_diagram(ds, left)
jg.plot.portrait(game(1.5, 0.25), right, x0=start, t1=100)
figure.savefig("environment.png")
