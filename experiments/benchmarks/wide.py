"""Random communities of 10 to 1,000 species on one core, beside a loop written by hand in Numba.

    python -m experiments.benchmarks.wide [SPECIES ...]

x' = x (1 - M x), where M has 1 on its diagonal and 4/n + 0.8 Z/√n off it. Times are of the CPU, for
a whole call of `jg.sweep`. Each size has a process of its own, with no cache of compiled code.

`Attractor(rtol=1e-6)` is held against the loop to t = 2000 at that tolerance, which gives a state
and no label. For `FinalState(200)` each side takes its loosest tolerance, in half decades, whose
largest error in a sample is under 1e-6, against SciPy's DOP853. The loop takes the faster of its
own product and that of BLAS.
"""

import argparse
import concurrent.futures
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks._memory import peak_bytes

SIZES = (10, 16, 30, 100, 300, 1000)
ERROR, TOLERANCES = 1e-6, 10.0 ** -np.arange(4, 10, 0.5)
SAMPLE = 8


def communities(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Enough to take about a second, and the start."""
    rng, count = np.random.default_rng(n), int(np.clip(3e6 / n**2, 4, 4000))
    matrices = rng.normal(4 / n, 0.8 / n**0.5, (count, n, n))
    matrices[:, range(n), range(n)] = 1
    return matrices, rng.uniform(0.1, 1, n)


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    began = time.process_time()
    return function(*args), time.process_time() - began


def sweeper(x0: np.ndarray) -> Callable[..., Any]:
    import jaxgame as jg

    model = jg.LotkaVolterra(1, np.eye(len(x0)))
    return lambda matrices, measure: jg.sweep(
        model, {"interaction": matrices}, x0=x0, measure=measure, threads=1, progress=False
    )


def labels(n: int) -> list[str]:
    import jaxgame as jg

    (matrices, x0), measure = communities(n), jg.Attractor(rtol=1e-6)
    sweep = sweeper(x0)
    with warnings.catch_warnings(action="ignore"):  # The table counts the points without a label.
        (_, cold), (ds, warm) = (timed(sweep, matrices, measure) for _ in range(2))
    peak = peak_bytes()

    from experiments.benchmarks._numba_loop import final_states

    final_states(matrices[:1], x0, 1.0, 1e-6, True)
    peer = min(timed(final_states, matrices, x0, 2000.0, 1e-6, blas)[1] for blas in (True, False))
    each = 1e6 / len(matrices)
    cells = [
        f"{len(matrices):,}",
        f"{warm * each:,.0f}",
        f"{peer * each:,.0f}",
        f"{peer / warm:.2f}",
    ]
    return [
        *cells,
        f"{max(cold - warm, 0):.1f}",
        f"{peak / 1e9:.2f}",
        str(int((ds.status != 0).sum())),
    ]


def final_state(n: int) -> list[str]:
    from scipy.integrate import solve_ivp

    import jaxgame as jg
    from experiments.benchmarks._numba_loop import final_states

    matrices, x0 = communities(n)
    sweep, sample = sweeper(x0), matrices[:SAMPLE]

    def exact(matrix: np.ndarray) -> np.ndarray:
        options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
        logs = solve_ivp(lambda t, u: 1 - matrix @ np.exp(u), (0, 200), np.log(x0), **options)
        return np.exp(logs.y[:, -1])

    def at_equal_error(solve: Callable[[np.ndarray, float], np.ndarray]) -> float:
        rtol = next(r for r in TOLERANCES if abs(solve(sample, r) - ends).max() < ERROR)
        return min(timed(solve, matrices, rtol)[1] for _ in range(2)) * 1e6 / len(matrices)

    ends = np.array([exact(matrix) for matrix in sample])
    ours = at_equal_error(lambda m, rtol: sweep(m, jg.FinalState(200, rtol=rtol)).x.values)
    peer = min(
        at_equal_error(lambda m, rtol, blas=blas: final_states(m, x0, 200.0, rtol, blas))
        for blas in (True, False)
    )
    return [f"{ours:,.0f}", f"{peer:,.0f}", f"{peer / ours:.2f}"]


def table(head: list[str], row: Callable[[int], list[str]], sizes: list[int]) -> None:
    print(f"| species | {' | '.join(head)} |\n|{'--:|' * (len(head) + 1)}")
    for n in sizes:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            print(f"| {n:,} | {' | '.join(pool.submit(row, n).result())} |", flush=True)
    print()


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.wide")
    parser.add_argument("sizes", nargs="*", type=int, metavar="SPECIES")
    sizes = parser.parse_args().sizes or list(SIZES)
    os.environ.update(JAXGAME_CACHE="", OPENBLAS_NUM_THREADS="1")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    head = ["points", "`Attractor`, µs", "Numba to t = 2000, µs", "times as fast"]
    table([*head, "compiling s", "peak GB", "without a label"], labels, sizes)
    table(["`FinalState(200)`, µs", "Numba, µs", "times as fast"], final_state, sizes)


if __name__ == "__main__":
    main()
