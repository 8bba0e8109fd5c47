"""How often 95% intervals hold the truth, over many data sets simulated with SciPy.

    python experiments/fitting/intervals.py [DATA_SETS]

Every fit begins from a model that knows nothing of the truth. The run fails if any parameter is
covered less than 90% or more than 99% of the time. A fit that gives no interval is counted apart.
"""

import sys
import time
import warnings

import numpy as np
import xarray as xr
from scipy.integrate import solve_ivp

import jaxgame as jg

STARTS = 8


def density(p):
    payoff, growth = np.reshape(p[:4], (2, 2)), np.array(p[4:6])
    return lambda t, x: growth * x * (1 - x.sum() ** 2 / (payoff @ x))


def paths(field, starts, times):
    options = {"method": "DOP853", "t_eval": times, "rtol": 1e-11, "atol": 1e-13}
    return np.array([solve_ivp(field, times[[0, -1]], x0, **options).y.T for x0 in starts])


def dataset(times, y):
    columns = {f"x{i + 1}": (("series", "time"), y[..., i]) for i in range(2)}
    return xr.Dataset(columns, {"time": times})


def cultures(loss, noise):
    truth, starts = [500, 700, 400, 200, 0.8, 0.6], [[10, 0], [0, 10], [10, 10], [5, 50]]
    times = np.arange(21.0)
    x = paths(density(truth), starts, times)

    def fit(rng):
        y = np.where(times[:, None] > 0, noise(x, rng), np.nan)
        model = jg.DensityGame(np.full((2, 2), 100), 1)
        return jg.fit(model, dataset(times, y), x0=starts, t0=0, loss=loss, starts=STARTS)

    return truth, fit


def limit_cycle():
    truth, times = [0.8, 10, 1, 9, 1, 5, 1, 1], np.linspace(0, 60, 121)
    x = paths(density(truth), [truth[6:]], times)

    def fit(rng):
        data = dataset(times, x * rng.lognormal(0, 0.05, x.shape))
        model = jg.DensityGame(np.ones((2, 2)), 1)
        return jg.fit(model, data, ["payoff", "growth", "x0"], 2 * STARTS, "log_squares")

    return truth, fit


def replicator(loss):
    truth, times = [-0.6, 0.4], np.arange(13.0)
    starts = np.array([[0.05, 0.95], [0.9, 0.1]])
    x = paths(lambda t, x: np.array([1, -1]) * x.prod() * (x @ truth), starts, times)

    def fit(rng):
        error = rng.normal(0, 0.01, (2, 13, 1)) * [1, -1]
        y = rng.multinomial(200, x) if loss == "multinomial" else x + error
        model = jg.Replicator(np.zeros((2, 2)))
        return jg.fit(model, dataset(times, y), "payoff[0]", STARTS, loss, x0=starts)

    return truth, fit


# name: (the truth and a function that fits a new data set, whether to profile too)
STUDIES = {
    "density game, log-normal": (
        lambda: cultures("log_squares", lambda x, rng: x * rng.lognormal(0, 0.1, x.shape)),
        False,
    ),
    "density game, Poisson": (lambda: cultures("poisson", lambda x, rng: rng.poisson(x)), False),
    "density game, negative binomial": (
        lambda: cultures("negative_binomial", lambda x, r: r.negative_binomial(40, 40 / (40 + x))),
        False,
    ),
    "replicator, normal": (lambda: replicator("squares"), False),
    "replicator, multinomial": (lambda: replicator("multinomial"), True),
    "limit cycle, log-normal": (limit_cycle, False),
}


def main(count=200):
    print("| data | interval | given | % covered, by parameter | worst median error | CPU s |")
    print("|---|---|---|---|---|---|")
    held = True
    for seed, (name, (study, profiled)) in enumerate(STUDIES.items()):
        (truth, fit), rng, began = study(), np.random.default_rng(seed), time.process_time()
        tables = {"standard error": [], "profile": []}
        for _ in range(count):
            with warnings.catch_warnings(action="ignore"):
                result = fit(rng)
            tables["standard error"].append(result.table[["low", "high", "estimate"]].to_numpy().T)
            if profiled:
                ends = result.profile()
                tables["profile"].append([ends.low, ends.high, result.table["estimate"]])
        for kind in filter(tables.get, tables):
            low, high, estimate = np.array(tables[kind]).swapaxes(0, 1)
            given = np.isfinite(low + high)
            covered = 100 * ((low <= truth) & (truth <= high)).sum(axis=0) / given.sum(axis=0)
            held &= bool(((covered >= 90) & (covered <= 99)).all())
            error = np.median(abs(estimate / truth - 1), axis=0).max()
            row = f"{given.mean():.1%} | {', '.join(f'{c:.1f}' for c in covered)} | {error:.1%}"
            print(f"| {name} | {kind} | {row} | {time.process_time() - began:.0f} |", flush=True)
    return held


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:2])))
