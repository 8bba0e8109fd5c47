"""A zero-sum game between two populations, each with two strategies. Every orbit is closed, so the
shares go on oscillating with an amplitude that the start sets. The run on the right is the middle
orbit on the left.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

payoff = np.array([[2, -1], [-1, 1]])
game = jg.BimatrixGame(payoff, -payoff)
starts = [[x, 1 - x, 0.2, 0.8] for x in (0.4, 0.7, 0.9)]

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 2.8))
labels = {"x1": "$x_1$", "y1": "$y_1$", "state": "share of the first strategy"}
looks = {"labels": labels, "colors": {"y1": "#D55E00"}}
jg.plot.portrait(game, left, x0=starts, t1=30, **looks)
run = jg.simulate(game, starts[1], 30)
jg.plot.trajectory(run, right, states=["x1", "y1"], **looks)
figure.savefig("two_populations.png")
