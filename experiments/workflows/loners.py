"""Loners in a public goods game, after Hauert, De Monte, Hofbauer and Sigmund (2002)."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def payoffs(counts, p):
    """Punishers, if there are any, also contribute, and pay to fine each defector."""
    cooperators, defectors, punishers = counts[0], counts[1], counts[3:].sum()
    players = cooperators + defectors + punishers
    share = p["r"] * (cooperators + punishers) / jnp.maximum(players, 1)
    earned = jnp.array([share - 1, share - punishers, p["sigma"], share - 1 - 0.3 * defectors])
    return jnp.where(players > 1, earned, p["sigma"])[: len(counts)]


game = jg.GroupGame(payoffs, 5, ["C", "D", "L"], {"r": 3, "sigma": 1})
axes = {"r": np.linspace(1.1, 5.9, 60), "sigma": np.linspace(0.05, 3.95, 60)}
regimes = jg.sweep(game, axes, x0=[0.4, 0.3, 0.3])

figure, ax = plt.subplots(2, 2, figsize=(13, 9), layout="constrained")
jg.plot.simplex(game, ax[0, 0])
jg.plot.phase_diagram(regimes, ax=ax[0, 1])
jg.plot.invasion_graph(jg.Moran(game, size=100, selection=0.25, rule="fermi"), ax[1, 0])
jg.plot.simplex(jg.GroupGame(payoffs, 5, ["C", "D", "L", "P"], game.params), ax[1, 1])
figure.savefig("loners.png")
