"""Two noisy competitors, beside Euler-Maruyama loops in Numba and diffrax's solver, on one core.

Run with `python experiments/benchmarks/noise.py`; it needs the `benchmark` extra.

All take the same step. Numba has two generators, and its loop is timed with each. jaxgame's time is
that of the whole call of `jg.sample`, with the runs that find the bias. Its method has weak order 2
where the loops have 1, so the table also gives each one's error in the long-run means. These solve
M x = r - sigma² / 2, since the logarithm of each type has no drift in the long run.
"""

import functools
import time

import diffrax
import numba
import numpy as np

import jaxgame as jg

GROWTH, HARM, SIGMA = np.array([1, 0.8]), np.array([[1, 0.5], [0.4, 1]]), np.array([0.3, 0.4])
START, END, STEP = np.array([0.5, 0.5]), 100.0, 0.01
RUNS, SLOW_RUNS, REPEATS = 4096, 256, 5
EXACT = np.linalg.solve(HARM, GROWTH - SIGMA**2 / 2)


def fastest(function):
    """The least CPU time of a few calls, and the last result."""
    seconds = []
    for _ in range(REPEATS):
        began = time.process_time()
        result = function()
        seconds.append(time.process_time() - began)
    return min(seconds), result


@numba.njit(fastmath=True)
def euler_maruyama(generator, growth, harm, sigma, start, steps, dt, runs):
    """The final states. Without a generator it draws from Numba's `np.random`."""
    ends, (s1, s2) = np.empty((runs, 2)), sigma * np.sqrt(dt)
    for run in range(runs):
        x, y = start
        for _ in range(steps):
            if generator is None:
                u, v = np.random.standard_normal(), np.random.standard_normal()
            else:
                u, v = generator.standard_normal(), generator.standard_normal()
            x, y = (
                x + x * ((growth[0] - harm[0, 0] * x - harm[0, 1] * y) * dt + s1 * u),
                y + y * ((growth[1] - harm[1, 0] * x - harm[1, 1] * y) * dt + s2 * v),
            )
        ends[run] = x, y
    return ends


def loop(generator):
    steps = round(END / STEP)
    return euler_maruyama(generator, GROWTH, HARM, SIGMA, START, steps, STEP, RUNS)


def ours(runs=RUNS, dt=STEP, **options):
    model = jg.Noisy(jg.LotkaVolterra(GROWTH, HARM), SIGMA)
    return jg.sample(model, START, END, runs=runs, ts=[END], dt=dt, threads=1, **options).x[:, -1]


def diffusion():
    """Nanoseconds a step for `method="diffusion"` on the two-type competition game."""
    game = jg.CompetitionGame([[1, 0.75], [1.25, 0.5]], 0.6, 0.1, 2000)
    options = {"method": "diffusion", "runs": 1024, "ts": [END], "dt": STEP, "threads": 1}
    seconds, runs = fastest(lambda: jg.sample(game, (714, 214), END, **options))
    return 1e9 * seconds / runs.events.sum()


def main():
    ways = {
        "Numba, `np.random`": functools.partial(loop, None),
        "Numba, `Generator`": functools.partial(loop, np.random.default_rng(0)),
        "jaxgame, diffrax's `Euler`": functools.partial(ours, SLOW_RUNS, solver=diffrax.Euler()),
        "jaxgame": ours,
    }
    rows = {name: fastest(way) for name, way in ways.items()}
    costs = {name: 1e9 * s * STEP / (END * len(x)) for name, (s, x) in rows.items()}
    print(
        "| solver | ns a step | against `np.random` | against `Generator` | errors of the means |"
    )
    print("|---|---|---|---|---|")
    for name, (_, final) in rows.items():
        errors = zip(final.mean(0) - EXACT, final.std(0) / np.sqrt(len(final)), strict=True)
        gains = " | ".join(f"{costs[peer] / costs[name]:.1f} x" for peer in list(ways)[:2])
        means = ", ".join(f"{error:.3f} ± {spread:.3f}" for error, spread in errors)
        print(f"| {name} | {costs[name]:.1f} | {gains} | {means} |")
    print(f'\n`method="diffusion"` takes {diffusion():.1f} ns a step.')


if __name__ == "__main__":
    main()
