"""The sweeps and fits whose files release 0.1.0 wrote. They use its public names alone."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgame as jg

game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
moran = jg.Moran([[1, 4], [2, 3]], 10, 0.5)
axes = {"r2": [1.0, 2.0, 6.0], "c": [0.5, 1.0]}
final = jg.FinalState(5)


def logistic(t, x, p):
    return p["r"] * x * (1 - x / p["K"])


def donation(cost, benefit=4):
    return jg.DensityGame([[2 + benefit - cost, 2 - cost], [2 + benefit, 2]], growth=1)


def peak(model, x0):
    path = jg.simulate(model, x0, 5, ts=jnp.linspace(0, 5, 11))
    return {"peak": path.x.max(axis=0), "status": path.status}


class Allee(jg.Model):
    rate: jax.Array
    threshold: jax.Array
    states = ("n",)

    def per_capita(self, t, x):
        return self.rate * (1 - x) * (x - self.threshold)


own = jg.ODE(logistic, "n", {"r": 1.0, "K": 10.0}, population=True)
ricker = jg.Map(lambda t, x, p: x * jnp.exp(p["r"] * (1 - x)), ["n"], {"r": 2}, population=True)
transfer = jg.Event("transfer", every=2, do=lambda t, x, p: x / p["dilution"])
reactions = jg.Reactions(lambda t, x, p: [p["influx"], x[0]], [[1], [-1]], ["n"], {"influx": 3.0})


def sweep(model, axes, **options):
    """A sweep that waits for its store. A chunk is two points, or one row of the grid."""
    return lambda store: jg.sweep(model, axes, store=store, chunk_size=2, **options)


SWEEPS = {
    "attractor": sweep(game, axes, x0=[1, 1]),
    "refined": sweep(game, {"r2": np.linspace(0.5, 8, 9)}, x0=[1, 1], refine=2),
    "basins": sweep(game, axes, measure=jg.Basins(4, bounds=[(0.5, 2), (0.5, 2)])),
    "stability": sweep(game, axes, measure=jg.Stability()),
    "table": sweep(game, pd.DataFrame({"a": [0.5, -1, 1, 2]}), x0=[1, 1], measure=final),
    "builder": sweep(
        donation, {"cost": [0, 0.5, 1, 1.5]}, x0=lambda m: 0.1 * jnp.diag(m.payoff), measure=final
    ),
    "function": sweep(own, {"r": [0.5, 1, 2, 3]}, x0=[1], measure={"end": final, "run": peak}),
    "subclass": sweep(
        Allee(1.0, 0.3), {"x0[0]": [0.1, 0.2, 0.5, 2]}, measure=final, dtype="float32"
    ),
    "map": sweep(
        ricker,
        {"r": [0.5, 1.5, 2.2, 2.6]},
        x0=[0.5],
        measure=[jg.Orbit(500, count=4), jg.Lyapunov(1000)],
    ),
    "events": sweep(
        jg.Hybrid(jg.Seasonal(own, "K", 0.2, 3), [transfer], {"dilution": 2}),
        {"dilution": [2, 3, 5, 10]},
        x0=[1],
        measure=jg.FinalState(5, solver=diffrax.Dopri5()),
    ),
    "fixation": sweep(
        moran,
        {"beta": [0, 0.1, 0.5, 1]},
        measure={"exact": jg.Fixation(), "runs": jg.Fixation(50)},
        seed=7,
    ),
    "stationary": sweep(reactions, {"influx": [1, 2, 3, 4]}, x0=[1], measure=jg.Stationary()),
}

SIMULATION = """
[model]
name = "LotkaVolterra"
growth = [1]
interaction = [[1]]

[run]
x0 = [0.5]
t1 = 2
ts = [0, 1, 2]
"""

days = np.arange(10.0)
curve = 200 / (1 + 39 * np.exp(-0.7 * days))
noise = np.array([0, 5, -7, 2, 9, -4, -8, 3, 6, -5]) / 100
counts = pd.DataFrame({"day": days, "n": np.round(curve * (1 + 3 * noise))})


def culture(rate=1.0, capacity=100.0):
    return jg.LotkaVolterra(jnp.array([rate]), jnp.array([[rate / capacity]]))


def density(model, x):
    return x / 100


# Each is a function that fits, and what `load_fit` must be given again.
FITS = {
    "built-in": (
        lambda: jg.fit(
            jg.LotkaVolterra([1], [[0.01]]),
            counts,
            ["growth", "interaction", "x0"],
            4,
            "log_squares",
            bounds={"growth": (0.1, None)},
            level=0.9,
        ),
        {},
    ),
    "own-model": (
        lambda: jg.fit(own, counts, starts=4, loss="negative_binomial", solver=diffrax.Dopri5()),
        {"model": own},
    ),
    "builder": (
        lambda: jg.fit(culture, counts.assign(n=counts.n / 100), starts=4, x0=[5], observe=density),
        {"model": culture, "observe": density},
    ),
}
