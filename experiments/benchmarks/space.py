"""Public goods on 128 x 128 cells to t = 600 on one core, beside a Numba stencil and py-pde.

    python -m experiments.benchmarks.space [--without-py-pde]

`PublicGoods(8, 2.4, 1, 1.2)` diffuses at 1 and 10 on cells of side 3, from within a tenth of its
uniform state. The error is the largest in any cell, against the stencil's RK4 at a quarter of its
longest stable step; the densities are about 0.1. For each error, jaxgame takes its loosest
tolerance, in half decades, and the stencil its fastest method and step. py-pde takes RK4 at that
longest step throughout. Times are of the CPU. jaxgame's are of a whole call of `jg.sweep`:
for one point, and for each of four, which share the checks and the record of the start.
"""

import argparse
import os
import time
from collections.abc import Callable
from typing import Any

import numpy as np

CELLS, T1, UNIFORM = 128, 600.0, np.array([0.068, 0.0889])
ERRORS, TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6), 10.0 ** -np.arange(1, 7.5, 0.5)
# The fastest mode decays at the rate 9.1, and a step of RK4 is stable to 2.78 over that. Euler's
# and Heun's are to 2.
STEPS = {"Euler": (2800, 4000), "Heun": (2800, 4000), "RK4": (2000, 2400)}


def timed(function: Callable[..., Any], *args: Any, repeats: int = 1) -> tuple[Any, float]:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = function(*args)
        times.append(time.process_time() - began)
    return result, min(times)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--without-py-pde", action="store_true", help="it takes about a minute")
    options = parser.parse_args()
    os.environ |= {"JAXGAME_CACHE": "", "NUMBA_NUM_THREADS": "1"}
    import jaxgame as jg
    from experiments.benchmarks import _stencils as peer

    x0 = UNIFORM * np.random.default_rng(0).uniform(0.9, 1.1, (CELLS, CELLS, 2))
    goods = jg.PublicGoods(8, peer.R, peer.BIRTH, peer.DEATH)
    model = jg.Spatial(goods, peer.DIFFUSION, (CELLS, CELLS), peer.SPACING)

    def ours(rtol: float, t1: float = T1, points: int = 1) -> np.ndarray:
        measure, axes = jg.FinalState(t1, rtol=rtol), {"r": peer.R + 1e-12 * np.arange(points)}
        return jg.sweep(model, axes, x0=x0, measure=measure, threads=1).x.values[0]

    def theirs(method: str, steps: int) -> np.ndarray:
        return peer.by_numba(x0, T1, method, steps)

    _, compiling = timed(ours, 1e-3, 0.0)
    exact = theirs("RK4", 4 * STEPS["RK4"][0])

    def tried(function: Callable[..., Any], *args: Any) -> tuple[float, float]:
        x, seconds = timed(function, *args, repeats=3)
        return seconds, float(np.nan_to_num(abs(x - exact).max(), nan=np.inf))

    stencils = [(*tried(theirs, m, n), m, n) for m, counts in STEPS.items() for n in counts]
    head = ["error", "`rtol`", "one point, s", "each of four, s", "its error", "stencil"]
    head += ["its time, s", "its error", "ratios"]
    print("|", " | ".join(head), "|\n" + "|---" * len(head) + "|")
    tolerances = iter(TOLERANCES)
    rtol, seconds, error = np.nan, np.nan, np.inf
    for wanted in ERRORS:
        while error > wanted:
            seconds, error = tried(ours, rtol := next(tolerances))
        best, its_error, method, steps = min(run for run in stencils if run[1] <= wanted)
        shared = timed(ours, rtol, T1, 4)[1] / 4
        cells = [f"{wanted:.0e}", f"{rtol:.0e}", f"{seconds:.2f}", f"{shared:.2f}", f"{error:.1e}"]
        cells += [f"{method}, {steps:,} steps", f"{best:.2f}", f"{its_error:.1e}"]
        print("|", " | ".join(cells), f"| {best / seconds:.1f}, {best / shared:.1f} |")
    each = 1e9 * best / (steps * len(peer.METHODS[method][1]) * CELLS**2)
    print(f"\nThe stencil takes {each:.1f} ns a cell for each evaluation, with its stage's sums.")
    print(f"jaxgame's first call, which compiles, takes {compiling:.1f} s.")
    if not options.without_py_pde:
        run, building = timed(peer.py_pde_stepper, x0, T1, STEPS["RK4"][0])
        building += timed(run, T1 / 100)[1]
        x, seconds = timed(run, T1)
        error = abs(x - exact).max()
        print(f"py-pde takes {seconds:.1f} s for an error of {error:.1e}, after {building:.0f} s.")


if __name__ == "__main__":
    main()
