"""A 64-start fit beside the same starts through SciPy's `least_squares` over `solve_ivp`.

    python experiments/benchmarks/fitting.py

Each side runs in a new process, with no cache of compiled code. Cold time includes the imports.
The data are simulated with 10% noise. SciPy gets LSODA, its fastest method here, at the loosest
tolerance that reaches the same loss, and gives up on a start whose solve runs away.
"""

import json
import os
import subprocess
import sys
import time
from typing import Any

import numpy as np

STARTS = 64
TOLERANCE = 1e-6
MOST_EVALUATIONS = 5000


def predation(t, x, p):
    return [x[0] * (p[0] - p[1] * x[1]), x[1] * (p[2] * x[0] - p[3])]


def density(t, x, p):
    (u, v), total = x, x[0] + x[1]
    return [
        p[4] * u * (1 - total**2 / (p[0] * u + p[1] * v)),
        p[5] * v * (1 - total**2 / (p[2] * u + p[3] * v)),
    ]


# name: (field, parameters, starts, times); a single series has its start estimated too
PROBLEMS: dict[str, Any] = {
    "predator and prey": (predation, [0.5, 0.025, 0.027, 0.9], [[35, 4]], np.arange(21.0)),
    "density game": (
        density,
        [500, 250, 400, 200, 0.8, 0.6],
        [[2, 0], [0, 2], [2, 2]],
        np.arange(25.0),
    ),
}


def solve(field, p, x0, times, tolerance):
    from scipy.integrate import solve_ivp

    budget, p = iter(range(MOST_EVALUATIONS)), list(map(float, p))

    def limited(t, x):
        next(budget)
        return field(t, x.tolist(), p)

    try:
        path = solve_ivp(
            limited, times[[0, -1]], x0, "LSODA", times, rtol=tolerance, atol=tolerance
        )
    except (StopIteration, ArithmeticError):
        return np.full((len(times), 2), np.nan)
    return path.y.T if path.success else np.full((len(times), 2), np.nan)


def counts(name):
    field, p, starts, times = PROBLEMS[name]
    exact = np.array([solve(field, p, x0, times, 1e-9) for x0 in starts])
    noisy = exact * np.random.default_rng(0).lognormal(0, 0.1, exact.shape)
    noisy[:, 0] = starts
    return noisy


def ours(name, y):
    import xarray as xr

    import jaxgame as jg
    from jaxgame.fitting import _fit

    field, _, starts, times = PROBLEMS[name]
    data = xr.Dataset({k: (("series", "time"), y[..., i]) for i, k in enumerate("xy")})
    data = data.assign_coords(time=times)
    if len(starts) == 1:
        model = jg.ODE(
            lambda t, x, p: field(t, x, p["p"]), ("x", "y"), {"p": np.ones(4)}, population=True
        )
        options = {"free": ["p", "x0"], "bounds": {"p": (0, None)}}
    else:
        model, options = jg.DensityGame(np.ones((2, 2)), [1, 1]), {}

    search, begun = _fit.search_all, []

    def watched(problems, **options):
        found = search(problems, **options)
        begun[:] = problems[0].unknowns.value(found[0].begun).tolist()
        return found

    _fit.search_all = watched
    jg.fit(model, data, starts=STARTS, **options)
    cold = time.time(), time.process_time()
    fit = jg.fit(model, data, starts=STARTS, **options)
    return cold, {"loss": fit.loss, "reached": fit.reached, "begun": begun}


def peer(name, y, begun):
    from scipy.optimize import least_squares

    field, _, starts, times = PROBLEMS[name]

    def residuals(p, tolerance=TOLERANCE):
        each = [p[4:]] if len(starts) == 1 else starts
        found = np.array([solve(field, p, x0, times, tolerance) for x0 in each])
        return np.nan_to_num(found - y, nan=1e6, posinf=1e6, neginf=1e6).ravel()

    ready = time.time(), time.process_time()
    fits = [
        least_squares(residuals, p, bounds=(0, np.inf), x_scale="jac", ftol=1e-5, max_nfev=100)
        for p in begun
    ]
    losses = np.array([2 * fit.cost for fit in fits])
    loss = float((residuals(fits[losses.argmin()].x, 1e-10) ** 2).sum())
    return ready, {"loss": loss, "reached": int((losses <= 1.001 * losses.min()).sum())}


def one_side():
    """Read a job, and print its result with the clock and the CPU time at a mark and at the end."""
    side, name, y, *rest = json.load(sys.stdin)
    mark, result = {"ours": ours, "peer": peer}[side](name, np.array(y), *rest)
    print(json.dumps(result | {"mark": mark, "end": (time.time(), time.process_time())}))


def in_new_process(*job):
    environment = os.environ | {"JAXGAME_CACHE": ""}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    began = time.time()
    command = [sys.executable, __file__, "--one-side"]
    result = json.loads(
        subprocess.check_output(command, input=json.dumps(job), env=environment, text=True)
    )
    mark, end = (np.subtract(result[k], (began, 0)) for k in ("mark", "end"))
    return result | {"cold": mark if job[0] == "ours" else end, "warm": end - mark}


def main():
    print("| fit | way | cold s (CPU) | warm s (CPU) | loss | starts at the best |")
    print("|---|---|---|---|---|---|")
    for name in PROBLEMS:
        y = counts(name).tolist()
        a = in_new_process("ours", name, y)
        b = in_new_process("peer", name, y, a["begun"])
        for way, r in (("jaxgame", a), ("SciPy", b)):
            cold, warm = ("{:.2f} ({:.2f})".format(*r[k]) for k in ("cold", "warm"))
            print(f"| {name} | {way} | {cold} | {warm} | {r['loss']:.6g} | {r['reached']} |")
        cold, warm = ("{:.1f} ({:.1f})".format(*b[k] / a[k]) for k in ("cold", "warm"))
        print(f"| {name} | times as fast | {cold} | {warm} | | |", flush=True)


if __name__ == "__main__":
    one_side() if "--one-side" in sys.argv else main()
