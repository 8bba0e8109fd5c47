"""A zero-sum game between two populations, whose orbits are all closed."""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

payoff = np.array([[2, -1], [-1, 1]])
game = jg.BimatrixGame(payoff, -payoff)
starts = [[x, 1 - x, 0.2, 0.8] for x in (0.4, 0.7, 0.9)]

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4), layout="constrained")
jg.plot.portrait(game, left, x0=starts, t1=30)
jg.plot.trajectory(jg.simulate(game, starts[1], 30), right, states=["x1", "y1"])
figure.savefig("two_populations.png")
