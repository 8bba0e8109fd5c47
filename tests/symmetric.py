"""Models of identical patches and types, whose bifurcations have closed forms.

On a ring of n patches, diffusion at the rate d lowers the eigenvalues of the wave with k crests by
d `damping(n, k)`. The waves k and n - k share it, so most eigenvalues are double (Turing 1952).
"""

import jax.numpy as jnp
import numpy as np

import jaxgame as jg


def damping(n, k):
    return 4 * np.sin(np.pi * k / n) ** 2


def diffusion(x):
    return jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x


def names(n):
    return [f"x{i}" for i in range(n)]


def ring(n):
    """The origin has the eigenvalues m - d damping(n, k). `tilt` favours the first patch."""

    def field(t, x, p):
        growth = p["m"] + p["tilt"] * np.eye(n)[0]
        return growth * x + p["q"] * x**2 - x**3 + p["d"] * diffusion(x)

    return jg.ODE(field, names(n), {"m": 0, "d": 0.5, "q": 0, "tilt": 0})


def brusselators(n):
    """At u = a and v = b / a, wave k has the trace b - 1 - a² - (du + dv) damping(n, k)."""

    def field(t, x, p):
        u, v = x[:n], x[n:]
        du = p["a"] - (p["b"] + 1) * u + u * u * v + p["du"] * diffusion(u)
        return jnp.concatenate([du, p["b"] * u - u * u * v + p["dv"] * diffusion(v)])

    return jg.ODE(field, names(2 * n), {"a": 1, "b": 1.5, "du": 0.1, "dv": 0.1})


def coordination(n):
    """A game that pays `gain` for matching the other's strategy."""
    return lambda mu=0.1, gain=1.0: jg.Replicator(gain * jnp.eye(n), mutation_rate=mu)


def invaders(n):
    """A resident at density 1, in which each of n equal types grows at the rate r - c."""

    def build(r=0.2, c=0.5):
        matrix = (0.7 * jnp.eye(n + 1) + 0.3).at[1:, 0].set(c)
        return jg.LotkaVolterra(jnp.ones(n + 1).at[1:].set(r), matrix)

    return build
