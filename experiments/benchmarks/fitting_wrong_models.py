"""How the time of a default fit varies over small noisy data sets that its model did not make.

    python experiments/benchmarks/fitting_wrong_models.py [data sets]

A model that does not suit the data is driven to its bounds, into stiff corners and along narrow
valleys. The times are warm CPU seconds. A fit that had to compile the implicit method is counted,
and timed again.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.common import _progress

NOISE = 0.2
MODELS = {
    "density game": jg.DensityGame(np.ones((2, 2)), [1, 1]),
    "Lotka-Volterra": jg.LotkaVolterra([1, 1], np.ones((2, 2))),
}


def gompertz(rng):
    rate, capacity = rng.uniform(0.15, 0.5, 2), rng.uniform(100, 500, 2)
    crowding = np.eye(2) + rng.uniform(0.3, 1.5, (2, 2)) * (1 - np.eye(2))
    return lambda t, x: rate * x * np.log(capacity / (crowding @ x))


def shared_food(rng):
    """Both grow until the food runs out, and then die."""
    rate, death, end = rng.uniform(0.7, 1.2, 2), rng.uniform(0.02, 0.3, 2), rng.uniform(4, 7)
    return lambda t, x: x * (rate / (1 + np.exp(t - end)) - death)


def saturating_predator(rng):
    r, capacity, half, death = rng.uniform([0.6, 150, 30, 0.2], [1.2, 400, 80, 0.4])

    def field(t, x):
        eaten = x[0] * x[1] / (half + x[0])
        return [r * x[0] * (1 - x[0] / capacity) - eaten, 0.7 * eaten - death * x[1]]

    return field


def data_set(seed):
    """Whole counts of two species: 16 to 40 values after the start."""
    rng = np.random.default_rng(seed)
    field = (gompertz, shared_food, saturating_predator)[seed % 3](rng)
    days, start = np.linspace(0, 16, rng.integers(9, 22)), rng.integers(2, 10, 2)
    x = solve_ivp(field, (0, 16), start, "LSODA", days, rtol=1e-6).y
    x[:, 1:] = np.round(x * rng.lognormal(0, NOISE, x.shape))[:, 1:]
    return pd.DataFrame({"day": days, "x1": x[0], "x2": x[1]})


def timed(model, data):
    """The time of a fit, whether it converged, and whether it compiled."""
    compiled, began = _progress._compiled, time.process_time()
    fit = jg.fit(model, data)
    seconds = time.process_time() - began
    if _progress._compiled - compiled > seconds / 2:
        return timed(model, data)[0], fit.converged, True
    return seconds, fit.converged, False


def main(count=200):
    warnings.filterwarnings("ignore", "The fit did not converge")
    print("| model | median s | slowest s | ratio | over 3 times | not converged | compiled |")
    print("|---|---|---|---|---|---|---|")
    for name, model in MODELS.items():
        jg.fit(model, data_set(count))
        results = [timed(model, data_set(seed)) for seed in range(count)]
        seconds, converged, compiled = map(np.array, zip(*results, strict=True))
        median, most = np.median(seconds), seconds.max()
        counts = (seconds > 3 * median).sum(), (~converged).sum(), compiled.sum()
        row = f"{median:.3f} | {most:.3f} | {most / median:.1f} | " + " | ".join(map(str, counts))
        print(f"| {name} | {row} |", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
