"""Loners (L) keep cooperators (C) and defectors (D) on closed orbits in a public goods game, after
Hauert, De Monte, Hofbauer and Sigmund (2002). The upper panels show those orbits, and the payoffs
for which they exist. Below are the same game in a finite population with rare mutation, and with
punishers (P) as a fourth strategy.
"""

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

plt.style.use("jaxgame.plot.journal")
figure, ax = plt.subplots(2, 2, figsize=(6.9, 5.6))
jg.plot.simplex(game, ax[0, 0])
labels = {"r": "multiplication factor $r$", "sigma": r"loners' payoff $\sigma$"}
jg.plot.phase_diagram(regimes, ax[0, 1], labels=labels, annotate=True)
jg.plot.invasion_graph(jg.Moran(game, size=100, selection=0.25, rule="fermi"), ax[1, 0])
with_punishers = jg.GroupGame(payoffs, 5, ["C", "D", "L", "P"], game.params)
jg.plot.simplex(with_punishers, ax[1, 1])
figure.savefig("loners.png")
