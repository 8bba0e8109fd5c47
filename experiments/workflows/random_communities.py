"""Fifty random communities of 200 species at each spread of their interactions, after Bunin (2017).
Fewer species survive as it grows (left). Past √2 the single equilibrium is lost, and ever more
communities wander without settling, or diverge (right).
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg

n = 200


def community(sigma, key):
    harm = 4 / n + sigma * jax.random.normal(key, (n, n)) / n**0.5
    return jg.LotkaVolterra(1, jnp.where(jnp.eye(n), 1, harm))


# Past sigma = √2 many runs never settle, and each of those takes all the steps that it may.
measure = jg.Attractor(rtol=1e-6, max_steps=2500)
axes = {"sigma": np.linspace(0, 3, 13)}
ds = jg.sweep(community, axes, x0=np.linspace(0.1, 1, n), measure=measure, draws=50)

share = ds.survives.mean("state").where(ds.outcome == jg.Outcome.EQUILIBRIUM).rename("share")

plt.style.use("jaxgame.plot.journal")
figure, (left, right) = plt.subplots(1, 2, figsize=(6.9, 2.7))
labels = {"sigma": r"spread of the interactions $\sigma$", "share": "share that survives, at rest"}
labels["some draws have no value"] = "only some come to rest"
jg.plot.heatmap(share, ax=left, vmin=0, vmax=1.05, labels=labels)
jg.plot.phase_diagram(ds, right, by="outcome", colors={"UNRESOLVED": "0.75"}, labels=labels)
figure.savefig("random_communities.png")
