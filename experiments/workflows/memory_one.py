"""The sixteen memory-one strategies under rare mutation, after Nowak and Sigmund (1993), named by
their moves after CC, CD, DC and DD. Win-stay-lose-shift has most of the time once the benefit of a
gift is large enough to outweigh errors. The graph shows each strategy's share, and its likeliest
invaders.
"""

import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

names = ["".join(moves) for moves in itertools.product("CD", repeat=4)]  # After CC, CD, DC, DD.
intends = np.array([[move == "C" for move in name] for name in names])


def memory_one(benefit, error):
    cooperates = jnp.where(intends, 1 - error, error)
    p, q = cooperates[:, None], cooperates[None, :, [0, 2, 1, 3]]  # My CD is the other's DC.
    moves = jnp.stack([p * q, p * (1 - q), (1 - p) * q, (1 - p) * (1 - q)], axis=-2)
    outcomes = jnp.linalg.solve(jnp.eye(4) - moves + 1, jnp.ones(4))  # The pair's long run.
    payoff = outcomes @ jnp.array([benefit - 1, -1, benefit, 0])
    return jg.Moran(payoff, size=100, selection=1, rule="fermi", states=names)


axes = {"benefit": np.linspace(1, 6, 128), "error": np.geomspace(0.001, 0.3, 128)}
ds = jg.sweep(memory_one, axes, measure=jg.Stationary(method="rare"))

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 3.2), width_ratios=[3, 4])
colors = dict.fromkeys(names, "0.6") | {"CDDC": "#0072B2", "CDDD": "#009E73", "DDDD": "#E69F00"}
labels = {"CDDC": "win-stay-lose-shift: CDDC", "CDDD": "grim: CDDD", "DDDD": "defect: DDDD"}
labels |= {"benefit": "benefit, at a cost of 1", "error": "chance of an error"}
jg.plot.phase_diagram(ds, left, colors=colors, labels=labels)
title = "benefit 3, errors 1%"
jg.plot.invasion_graph(memory_one(3, 0.01), right, colors=colors, title=title)
figure.savefig("memory_one.png")
