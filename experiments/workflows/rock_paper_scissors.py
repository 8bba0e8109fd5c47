"""Rock-paper-scissors with mutation, after Mobilia (2010). The parameters are ours."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def game(mu, epsilon):
    loss = -1 - epsilon
    payoff = [[0, loss, 1], [1, 0, loss], [loss, 1, 0]]
    return jg.Replicator(payoff, mutation_rate=mu, states=["rock", "paper", "scissors"])


start = [0.5, 0.3, 0.2]
axes = {"mu": np.linspace(0, 0.06, 61), "epsilon": np.linspace(0.05, 1, 64)}
ds = jg.sweep(game, axes, x0=start)
hopf = jg.boundaries(game, {"mu": (0.001, 0.06), "epsilon": (0.05, 1)}, x0=[1 / 3] * 3)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
jg.plot.phase_diagram(ds, left)
jg.plot.boundaries(hopf, left)
jg.plot.simplex(game(0.03, 0.9), right)
figure.savefig("rock_paper_scissors.png")
