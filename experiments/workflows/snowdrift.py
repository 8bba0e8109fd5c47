"""Branching in the continuous snowdrift game, after Doebeli, Hauert and Killingback (2004). On the
left the investment evolves to 0.6, where mutants on both sides invade. On the right is its fate
over the quadratic terms of the benefit and of the cost.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def payoff(x, y, b2=-1.4, c2=-1.6):
    """An investor y among investors x earns B(x + y) - C(y)."""
    return 6 * (x + y) + b2 * (x + y) ** 2 - 4.56 * y - c2 * y**2


print(jg.singular_strategies(payoff, (0, 1)))
axes = {"b2": np.linspace(-3, 1, 256), "c2": np.linspace(-4, 2, 256)}
ds = jg.sweep(payoff, axes, measure=jg.AdaptiveDynamics((0, 1)))

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 2.8))
labels = {"resident": "resident's investment", "mutant": "mutant's investment"}
jg.plot.invasibility(payoff, left, span=(0, 1), labels=labels)
labels = {"b2": "quadratic benefit $b_2$", "c2": "quadratic cost $c_2$"}
jg.plot.phase_diagram(ds, right, labels=labels)
figure.savefig("snowdrift.png")
