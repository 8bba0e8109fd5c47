"""Rock-paper-scissors with mutation, after Mobilia (2010), with parameters of ours. The three types
cycle until mutation is frequent enough to settle them, on the Hopf line μ = ε/18. The triangle
shows the limit cycle at one point to its left.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def game(mu, epsilon):
    loss = -1 - epsilon
    payoff = [[0, loss, 1], [1, 0, loss], [loss, 1, 0]]
    return jg.Replicator(payoff, mutation_rate=mu, states=["rock", "paper", "scissors"])


start = [0.5, 0.3, 0.2]
axes = {"mu": np.linspace(0, 0.06, 160), "epsilon": np.linspace(0.05, 1, 160)}
ds = jg.sweep(game, axes, x0=start)
hopf = jg.boundaries(game, {"mu": (0.001, 0.06), "epsilon": (0.05, 1)}, x0=[1 / 3] * 3)

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 2.9))
labels = {"mu": r"mutation rate $\mu$", "epsilon": r"excess of a loss over a win $\varepsilon$"}
jg.plot.phase_diagram(ds, left, by="outcome", boundaries=hopf, labels=labels)
jg.plot.simplex(game(0.03, 0.9), right, title=r"$\mu = 0.03$, $\varepsilon = 0.9$")
figure.savefig("rock_paper_scissors.png")
