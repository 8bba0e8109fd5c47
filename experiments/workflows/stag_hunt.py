"""A stag hunt among 20 players, which pays only if ten take part, after Pacheco, Santos, Souza and
Skyrms (2009). Past a fold, cooperators persist if they start above the dashed branch. All cooperate
once the multiplication factor exceeds the size of the group.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt

import jaxgame as jg


def payoffs(counts, p):
    hunters = counts[0]
    share = jnp.where(hunters >= p["M"], hunters * p["F"] / counts.sum(), 0)
    return [share - 1, share]


hunt = jg.GroupGame(payoffs, 20, ["cooperators", "defectors"], {"F": 12, "M": 10})
diagram = jg.bifurcations(hunt, "F", (5, 25))
print(diagram)

plt.style.use("jaxgame.plot.journal")
labels = {"F": "multiplication factor $F$", "cooperators": "share of cooperators"}
jg.plot.bifurcation_diagram(diagram, labels=labels).figure.savefig("stag_hunt.png")
