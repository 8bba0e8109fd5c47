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


axes = {"sigma": np.linspace(0, 3, 13)}
ds = jg.sweep(community, axes, x0=np.linspace(0.1, 1, n), draws=50)
