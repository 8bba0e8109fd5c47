"""Default fits of many wells, many series and many species, each from cold in a new process.

    python -m experiments.benchmarks.fitting_sizes [CASE SIZE]

The data are simulated with SciPy or a closed form. The last column is the share of the true values
that lie in their 95% intervals.
"""

import os
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import jaxgame as jg
from experiments.benchmarks._memory import peak_bytes

SIZES = {"wells": (96, 384), "series": (96, 300, 900), "species": (20, 40)}
HOURS = np.arange(0, 24.1, 0.5)


def lagged(t, x, p):
    return jnp.where(t > p["lag"], p["r"], 0) * x * (1 - x / p["K"])


def plate(count, rng, r, capacity, lag):
    """Logistic growth after a lag, from a start that differs between wells."""
    start = rng.uniform(0.05, 0.15, (count, 1))
    n = capacity / (1 + (capacity / start - 1) * np.exp(-r * np.maximum(HOURS - lag, 0)))
    n += rng.normal(0, 0.005, n.shape)
    return xr.Dataset({"n": (("series", "time"), n)}, {"series": range(count), "time": HOURS})


def wells(count, rng):
    """Each well's growth rate, capacity, lag and start, apart."""
    truth = rng.uniform([0.3, 0.7, 1], [0.9, 1.3, 8], (count, 3))
    model = jg.ODE(lagged, "n", {"r": 1.0, "K": 1.0, "lag": 2.0}, population=True)
    data, names = plate(count, rng, *truth.T[..., None]), ["r", "K", "lag"]
    fits = jg.fit(model, data, [*names, "x0"], by="series")
    return [(fit, names, row) for fit, row in zip(fits.values(), truth, strict=True)]


def series(count, rng):
    """One growth rate and capacity, and a start for each series."""
    model = jg.ODE(lambda t, x, p: p["r"] * x * (1 - x / p["K"]), "n", {"r": 1.0, "K": 1.0})
    fit = jg.fit(model, plate(count, rng, 0.6, 1.1, 0), ["r", "K", "x0"])
    return [(fit, ["r", "K"], [0.6, 1.1])]


def species(count, rng):
    """The growth rates of a random community whose competition is known."""
    growth, start = rng.uniform(0.5, 1.5, count), rng.uniform(0.02, 0.2, count)
    competition, times = np.eye(count) + rng.uniform(0, 1 / count, (count, count)), np.arange(21.0)
    field = lambda t, x: x * (growth - competition @ x)  # noqa: E731
    x = solve_ivp(field, (0, 20), start, "DOP853", times, rtol=1e-9, atol=1e-12).y
    x[:, 1:] += rng.normal(0, 0.005, (count, 20))
    model = jg.LotkaVolterra(np.ones(count), competition)
    data = xr.Dataset({s: ("time", y) for s, y in zip(model.states, x, strict=True)})
    fit = jg.fit(model, data.assign_coords(time=times), "growth")
    return [(fit, fit.table.index, growth)]


def one(case, size):
    results = globals()[case](int(size), np.random.default_rng(0))
    cold = time.process_time()
    globals()[case](int(size), np.random.default_rng(0))
    warm = time.process_time() - cold
    covered = [
        fit.table.low[name] < value < fit.table.high[name]
        for fit, names, truth in results
        for name, value in zip(names, truth, strict=True)
    ]
    megabytes = peak_bytes() / 1e6
    print(f"| {size} {case} | {cold:.1f} | {warm:.1f} | {megabytes:.0f} | {np.mean(covered):.0%} |")


def main():
    print(
        "| fit | cold CPU s | warm CPU s | peak MB | covered |\n|---|---|---|---|---|", flush=True
    )
    environment = os.environ | {"JAXGAME_CACHE": ""}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    for case, sizes in SIZES.items():
        for size in sizes:
            command = [
                sys.executable,
                "-m",
                "experiments.benchmarks.fitting_sizes",
                case,
                str(size),
            ]
            subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    one(*sys.argv[1:]) if sys.argv[1:] else main()
