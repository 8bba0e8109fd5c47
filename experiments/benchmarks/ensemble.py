"""`Ensemble` from one point with many runs to many points with few, beside Numba, on one core.

Run with `python experiments/benchmarks/ensemble.py`; it needs the `benchmark` extra.

The runs are exact and short, about a hundred events of immigration and death, so that what is done
for each run and each point shows. The peer is Gillespie's method with two running sums. From an
empty start the count is Poisson, so the table gives each one's error in the mean over all runs.
"""

import time
import tracemalloc

import numba
import numpy as np

import jaxgame as jg

END, ALL_RUNS, REPEATS = 3.0, 1_000_000, 3
ISLAND = jg.Reactions(lambda t, x, p: [p["arrival"], x[0]], [[1], [-1]], ["n"], {"arrival": 20})


@numba.njit(fastmath=True)
def moments(generator, arrivals, runs):
    means, variances = np.empty(len(arrivals)), np.empty(len(arrivals))
    for point, arrival in enumerate(arrivals):
        total = squares = 0.0
        for _ in range(runs):
            n, t = 0.0, generator.standard_exponential() / arrival
            while t < END:
                n += 1 if generator.random() * (arrival + n) < arrival else -1
                t += generator.standard_exponential() / (arrival + n)
            total, squares = total + n, squares + n * n
        means[point], variances[point] = total / runs, (squares - total**2 / runs) / (runs - 1)
    return means, variances


def peer(arrivals, runs):
    return moments(np.random.default_rng(0), arrivals, runs)[0]


def ours(arrivals, runs, **options):
    measure, axes = jg.Ensemble(END, runs, **options), {"arrival": arrivals}
    ds = jg.sweep(ISLAND, axes, x0=[0], measure=measure, threads=1, progress=False)
    return ds.x_mean.values[:, 0]


def cell(way, points, **options):
    """The least CPU time for a run, and the error of the mean."""
    arrivals, seconds = np.linspace(19, 21, points), []
    for _ in range(REPEATS):
        began = time.process_time()
        means = way(arrivals, ALL_RUNS // points, **options)
        seconds.append(time.process_time() - began)
    error = np.mean(means + arrivals * np.expm1(-END))
    return f"{1e9 * min(seconds) / ALL_RUNS:.0f} ns, {error:+.3f}"


def megabytes(runs):
    tracemalloc.start()
    ours(np.array([1.0]), runs, quantiles=[0.05, 0.5, 0.95])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main():
    print("| points x runs | Numba | `Ensemble` | with three quantiles |\n|---|---|---|---|")
    for points in (1, 1000, 250_000):
        cells = (
            cell(peer, points),
            cell(ours, points),
            cell(ours, points, quantiles=[0.1, 0.5, 0.9]),
        )
        print(f"| {points:,} x {ALL_RUNS // points:,} | {' | '.join(cells)} |")
    print(f"\nA mean's standard error is {np.sqrt(19 / ALL_RUNS):.3f}.", end=" ")
    print(f"Arrays take {megabytes(10**6):.0f} MB at 1e6 runs, and {megabytes(10**7):.0f} at 1e7.")


if __name__ == "__main__":
    main()
