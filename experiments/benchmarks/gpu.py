"""Test a GPU, and time the fused kernel on it beside `vmap` of diffrax and beside the CPU.

python -m experiments.benchmarks.gpu [--quick] [--no-tests]

It needs the extras `test` and `cuda` or `cuda12`, and prints the table for docs/gpus.md.

Times are once compiled, with results back in NumPy. Each ODE solver gets the loosest tolerance at
which 95% of some points are within the row's error of SciPy's DOP853. The peer is the faster of
Tsit5 and Dopri8; for Gillespie's method, which diffrax lacks, it is `vmap` of a `while_loop`.
"""

import argparse
import functools
import math
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import jaxgame as jg
from jaxgame.common._placement import hardware
from jaxgame.lanes._checked import FEWEST, GpuFallback
from jaxgame.lanes._cpu import cores
from jaxgame.lanes._cuda import driver_version
from jaxgame.lanes._machine import host

ROOT = Path(__file__).parents[2]
TESTS = ("tests/lanes/test_gpus.py", "tests/lanes/test_devices.py")
# For each precision: the error to reach, and the tolerances to try.
ACCURACY = {
    "float64": (1e-6, 10 ** -np.arange(5, 12.1, 0.5)),
    "float32": (1e-3, 10 ** -np.arange(2, 6.1, 0.5)),
}
SAMPLE = 32
COLUMNS = ("fused, CPU", "fused, card", "fused, both", "`diffrax` engine, card", "peer, card")


class Effort(NamedTuple):
    seconds: float
    """The work is made four times as large until it takes this long."""
    most: int
    """Or until it has this many points."""
    block: int
    """The points that the peer takes at once, and the fewest on which XLA is timed."""


FULL, QUICK = Effort(1.0, 2**24, 2**18), Effort(0.0, FEWEST, 256)


class Case(NamedTuple):
    title: str
    model: jg.Model
    field: Callable[..., Any]
    """The same for the peers: of NumPy or `jax.numpy`, the state and the swept value."""
    parameter: str
    span: tuple[float, float]
    x0: list[float]
    t1: float
    fits_lanes: bool = True


def density(lib: Any, x: Any, r2: Any) -> Any:
    crowd = (x[0] + x[1]) ** 2
    first, second = 0.8 * x[0] + 10 * x[1], x[0] + 9 * x[1]
    return lib.stack([x[0] * (1 - crowd / first), r2 * x[1] * (1 - crowd / second)])


def lorenz(lib: Any, x: Any, rho: Any) -> Any:
    return lib.stack([10 * (x[1] - x[0]), x[0] * (rho - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


SPECIES = 64
HARM = np.eye(SPECIES) + np.random.default_rng(0).uniform(0, 2 / SPECIES, (SPECIES, SPECIES))


def community(lib: Any, x: Any, first: Any) -> Any:
    return x * (lib.where(np.arange(SPECIES) == 0, first, 1) - HARM.astype(x.dtype) @ x)


def cases() -> list[Case]:
    game = jg.DensityGame([[0.8, 10], [1, 9]], [1, 5])
    flow = jg.ODE(lambda t, x, p: lorenz(jnp, x, p["rho"]), ["x", "y", "z"], {"rho": 1})
    wide, start = jg.LotkaVolterra(np.ones(SPECIES), HARM), [0.1] * SPECIES
    return [
        Case("density game", game, density, "r2", (0.5, 8), [1, 1], 100),
        Case("Lorenz", flow, lorenz, "rho", (2, 21), [1, 0, 0], 5),
        Case(f"{SPECIES} species", wide, community, "growth[0]", (1, 3), start, 20, False),
    ]


def timed(run: Callable[[int], Any], effort: Effort, least: int = FEWEST) -> float:
    """Microseconds a point, in the better of two calls at the last size. One may compile."""

    def seconds() -> float:
        began = time.perf_counter()
        run(count)
        return time.perf_counter() - began

    count = least
    while (best := min(seconds(), seconds())) < effort.seconds and count < effort.most:
        count *= 4
    return 1e6 * best / count


def ours(case: Case, dtype: str, engine: str, place: Any) -> Callable[..., np.ndarray]:
    def solve(values: np.ndarray, tolerance: float) -> np.ndarray:
        measure = jg.FinalState(case.t1, rtol=tolerance)
        options: dict[str, Any] = {"dtype": dtype, "engine": engine, "progress": False}
        with jax.default_device(place):
            ds = jg.sweep(
                case.model, {case.parameter: values}, x0=case.x0, measure=measure, **options
            )
        sent = place not in (None, "cpu") and (engine == "diffrax" or len(values) >= FEWEST)
        if sent and ds.attrs["device"] == "cpu":
            raise RuntimeError(f"{case.title} did not run on the card.")
        return ds["x"].values

    return solve


def peer(case: Case, dtype: str, solver: Any, card: Any, block: int) -> Callable[..., np.ndarray]:
    def one(value: Any, tolerance: Any) -> Any:
        term = diffrax.ODETerm(lambda t, x, value: case.field(jnp, x, value))
        t0, t1, x0 = (jnp.asarray(a, dtype) for a in (0, case.t1, case.x0))
        return diffrax.diffeqsolve(
            *(term, solver, t0, t1, None, x0, value),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            adjoint=diffrax.ForwardMode(),
            throw=False,
        ).ys[0]

    many = jax.jit(jax.vmap(one, (0, None)))

    def solve(values: np.ndarray, tolerance: float) -> np.ndarray:
        blocks = np.resize(values, (math.ceil(len(values) / block), block)).astype(dtype)
        with jax.default_device(card), jax.default_matmul_precision("highest"):
            found = [many(part, np.array(tolerance, dtype)) for part in blocks]
        return np.concatenate(found)[: len(values)]

    return solve


def ode_row(case: Case, dtype: str, card: Any, effort: Effort) -> list[float | None]:
    def exact(value: float) -> np.ndarray:
        def field(t: float, x: np.ndarray) -> np.ndarray:
            return case.field(np, x, value)

        return solve_ivp(field, (0, case.t1), case.x0, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

    sample, (target, tolerances) = np.linspace(*case.span, SAMPLE), ACCURACY[dtype]
    right = np.array([exact(value) for value in sample])
    effort = effort._replace(most=effort.most * 2 // len(case.x0))  # The results must fit.

    def at_equal_error(solve: Callable[..., np.ndarray], least: int = FEWEST) -> float:
        for tolerance in tolerances:
            errors = abs(solve(sample, tolerance) - right).max(1) / abs(right).max(1)
            if np.quantile(errors, 0.95) < target:
                break
        else:
            return math.inf
        return timed(lambda count: solve(np.linspace(*case.span, count), tolerance), effort, least)

    places = ["cpu", card, None] if case.fits_lanes else ["cpu"]
    fused = [at_equal_error(ours(case, dtype, "fused", place)) for place in places]
    block = effort.block // (1 if case.fits_lanes else 16)
    peers = [peer(case, dtype, s, card, block) for s in (diffrax.Tsit5(), diffrax.Dopri8())]
    return [
        *[*fused, None, None][:3],
        at_equal_error(ours(case, dtype, "diffrax", card), block),
        min(at_equal_error(solve, block) for solve in peers),
    ]


# Two types that are born, die and compete, with about a thousand events in a run.
PAYOFF = np.array([[1, 0.75], [1.25, 0.5]])
BIRTH, DEATH, SCALE, START, END = 0.6, 0.1, 200, (71, 21), 10.0


def direct_method(key: Any, dtype: str) -> Any:
    """One run's final counts."""
    changes = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]], dtype)

    def event(state: Any) -> Any:
        t, x, key = state
        key, own = jax.random.split(key)
        wait, choice = jax.random.uniform(own, (2,), dtype)
        rivals = (x - np.eye(2, dtype=dtype)) / (PAYOFF * SCALE).astype(dtype)
        rates = jnp.cumsum(jnp.concatenate([BIRTH * x, x * (DEATH + rivals.sum(1))]))
        t = t - jnp.log1p(-wait) / rates[-1]
        chosen = jnp.asarray(changes)[jnp.sum(rates[:-1] <= choice * rates[-1])]
        return t, jnp.where(t < END, x + chosen, x), key

    start = (jnp.zeros((), dtype), jnp.asarray(START, dtype), key)
    return jax.lax.while_loop(lambda state: state[0] < END, event, start)[1]


def gillespie_row(dtype: str, card: Any, effort: Effort) -> list[float | None]:
    game = jg.CompetitionGame(PAYOFF, BIRTH, DEATH, SCALE, pairs="distinct")
    many = jax.jit(jax.vmap(functools.partial(direct_method, dtype=dtype)))

    def fused(place: Any, runs: int) -> np.ndarray:
        with jax.default_device(place):
            return np.asarray(jg.sample(game, START, END, runs=runs, ts=[END]).x)[:, -1]

    def plain(runs: int) -> np.ndarray:
        with jax.default_device(card):
            keys = map(jax.random.key, range(runs // effort.block))
            return np.concatenate([many(jax.random.split(key, effort.block)) for key in keys])

    least = max(effort.block, FEWEST)
    a, b = fused(card, least), plain(least)
    if (abs(a.mean(0) - b.mean(0, float)) > 5 * np.sqrt(2 * a.var(0) / least)).any():
        raise RuntimeError(f"The mean counts differ: {a.mean(0)} and the peer's {b.mean(0)}.")
    effort = effort._replace(most=effort.most // 4)
    places = ("cpu", card, None) if dtype == "float64" else ()  # Ours are always in float64.
    times = [timed(functools.partial(fused, place), effort) for place in places]
    return [*(times or [None] * 3), None, timed(plain, effort, effort.block)]


def show(title: str, dtype: str, times: list[float | None]) -> None:
    cells = ["" if t is None else "too rough" if math.isinf(t) else f"{t:.3g}" for t in times]
    print(f"| {title} | {dtype} | {' | '.join(cells)} |", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.gpu")
    parser.add_argument("--quick", action="store_true", help="only see that it runs")
    parser.add_argument("--no-tests", action="store_true", help="go straight to the timings")
    options = parser.parse_args()
    if not (cards := hardware().cards):
        print("JAX has no NVIDIA GPU here, so nothing was timed. `jaxgame doctor` says why.")
        return 0
    if not options.no_tests:
        command = [sys.executable, "-m", "pytest", "-q", "-m", "", *TESTS]
        if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
            print("The tests failed, so nothing was timed.", file=sys.stderr)
            return 1
    warnings.simplefilter("error", GpuFallback)
    card, effort = cards[0].device, QUICK if options.quick else FULL
    driver = ".".join(map(str, driver_version() or ("?",)))
    print(
        f"Microseconds for a point or a run, on {cards[0].name} (a driver for CUDA {driver}) and "
        f"{cores()} cores of {host().cpu}, with JAX {jax.__version__}. "
        f'"Both" is the default: the CPU and every card, of which there are {len(cards)}.'
        + (" These are quick runs, too short to quote." if options.quick else "")
    )
    print(f"\n| task | precision | {' | '.join(COLUMNS)} |\n{'|---' * (2 + len(COLUMNS))}|")
    for case in cases():
        for dtype in ACCURACY:
            show(case.title, dtype, ode_row(case, dtype, card, effort))
    for dtype in ACCURACY:
        show("Gillespie", dtype, gillespie_row(dtype, card, effort))
    return 0


if __name__ == "__main__":
    sys.exit(main())
