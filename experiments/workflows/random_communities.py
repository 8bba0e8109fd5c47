"""Large random communities, after Bunin (2017)."""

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

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
share = ds.survives.mean("state").where(ds.outcome == jg.Outcome.EQUILIBRIUM).mean("draw")
left.plot(ds.sigma, share, "o-")
left.axvline(2**0.5, color="grey", linestyle=":")
left.set(xlabel="sigma", ylabel="share that survives, at an equilibrium", ylim=(0, 1.05))
for outcome in map(jg.Outcome, np.unique(ds.outcome)):
    right.plot(ds.sigma, (ds.outcome == outcome).mean("draw"), "o-", label=outcome.name.lower())
right.set(xlabel="sigma", ylabel="share of the draws")
right.legend()
figure.savefig("random_communities.png")
