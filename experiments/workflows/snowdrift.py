"""Branching in the continuous snowdrift game, after Doebeli, Hauert and Killingback (2004).

An investor y among investors x earns B(x + y) - C(y), with a quadratic benefit and cost.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def payoff(x, y, b2=-1.4, c2=-1.6):
    return 6 * (x + y) + b2 * (x + y) ** 2 - 4.56 * y - c2 * y**2


print(jg.singular_strategies(payoff, (0, 1)))
axes = {"b2": np.linspace(-3, 1, 256), "c2": np.linspace(-4, 2, 256)}
ds = jg.sweep(payoff, axes, measure=jg.AdaptiveDynamics((0, 1)))

figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
jg.plot.invasibility(payoff, left, span=(0, 1))
jg.plot.phase_diagram(ds, right)
figure.savefig("snowdrift.png")
