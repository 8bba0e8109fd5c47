"""A stag hunt among N players, after Pacheco, Santos, Souza and Skyrms (2009)."""

import jax.numpy as jnp

import jaxgame as jg


def payoffs(counts, p):
    hunters = counts[0]
    share = jnp.where(hunters >= p["M"], hunters * p["F"] / counts.sum(), 0)
    return [share - 1, share]


hunt = jg.GroupGame(payoffs, 20, ["cooperators", "defectors"], {"F": 12, "M": 10})
diagram = jg.bifurcations(hunt, "F", (5, 25))
print(diagram)
jg.plot.bifurcation_diagram(diagram).figure.savefig("stag_hunt.png")
