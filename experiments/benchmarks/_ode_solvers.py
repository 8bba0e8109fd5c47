"""Each solver at its best, and the fresh processes in which it is timed."""

import concurrent.futures
import contextlib
import functools
import math
import multiprocessing
import os
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks._memory import peak_bytes
from experiments.benchmarks._ode_cases import T1, Case, case_named

CORES = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
THREADS = len(CORES) if CORES else os.cpu_count() or 1
# Points go to the workers in runs of this many, so that neighbours stay in one batch.
_RUN = 64


def _jaxgame(case: Case, variant: str, tolerance: float, side: int, threads: int) -> np.ndarray:
    import jaxgame as jg

    engine = "auto" if variant in ("default", "labels") else variant
    labels = variant == "labels"
    result = jg.sweep(
        case.model(jg),
        case.values(side),
        x0=case.x0,
        measure=jg.Attractor(rtol=tolerance) if labels else jg.FinalState(T1, rtol=tolerance),
        engine=engine,
        threads=threads,
        progress=False,
    )
    _notes["engine"] = result.attrs["engine"]
    return result["x_mean" if labels else "x"].values.reshape(side * side, -1)


@functools.cache
def _taylor(name: str, variant: str, tolerance: float) -> Any:
    import heyoka as hy

    case, (_, batch, *compact) = case_named(name), variant.split()
    x = [hy.expression(f"x{i}") for i in range(len(case.x0))]
    system = list(zip(x, case.field(hy, hy.time, x, hy.par[0], hy.par[1]), strict=True))
    state = np.ones((len(x), int(batch)))
    options = {"tol": tolerance, "fast_math": True, "compact_mode": bool(compact)}
    return hy.taylor_adaptive_batch(system, state, **options)


def _heyoka(name: str, variant: str, tolerance: float, points: np.ndarray) -> np.ndarray:
    """One integrator, reused: `ensemble_propagate_until_batch` copies it for every batch."""
    taylor, x0 = _taylor(name, variant, tolerance), np.array(case_named(name).x0)[:, None]
    state, values = taylor.state, taylor.pars
    batches = points.reshape(-1, taylor.batch_size, 2).transpose(0, 2, 1)
    found = np.empty((len(batches), *state.shape))
    for i, batch in enumerate(batches):
        state[:], values[:] = x0, batch
        taylor.set_time(0.0)
        taylor.propagate_until(T1)
        found[i] = state
    return found.transpose(0, 2, 1).reshape(len(points), -1)


@functools.cache
def _vmapped(name: str, variant: str) -> Any:
    import diffrax
    import jax
    import jax.numpy as jnp

    case = case_named(name)
    term = diffrax.ODETerm(lambda t, x, p: jnp.stack(case.field(jnp, t, list(x), *p)))

    def one(point: Any, tolerance: Any) -> Any:
        return diffrax.diffeqsolve(
            *(term, getattr(diffrax, variant)(), 0.0, T1, None, jnp.array(case.x0), point),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            adjoint=diffrax.ForwardMode(),
            max_steps=4096,
            throw=False,
        ).ys[0]

    return jax.jit(jax.vmap(one, (0, None)))


def _diffrax(name: str, variant: str, tolerance: float, points: np.ndarray) -> np.ndarray:
    chunks = np.array_split(points, -(-len(points) // 512))
    return np.concatenate([_vmapped(name, variant)(chunk, tolerance) for chunk in chunks])


def _scipy(name: str, variant: str, tolerance: float, points: np.ndarray) -> np.ndarray:
    """The compiled integrators, which cost several times less than `solve_ivp`."""
    from scipy import integrate

    case = case_named(name)

    def one(p: float, q: float) -> np.ndarray:
        def field(t: float, x: np.ndarray) -> Any:
            try:
                return [v.real for v in case.field(math, t, x.tolist(), p, q)]
            except ArithmeticError:
                return x * np.nan

        solver = integrate.ode(field).set_integrator(
            variant, rtol=tolerance, atol=tolerance, nsteps=20_000
        )
        return solver.set_initial_value(case.x0).integrate(T1)

    return np.array([one(*point) for point in points.tolist()])


_PEERS = {"heyoka": _heyoka, "diffrax": _diffrax, "scipy": _scipy}
_notes: dict[str, str] = {}


def _prepare(solver: str, cores: list[int] | None) -> None:
    """Import what the solver needs, and turn off every cache of compiled code on disk."""
    if cores:
        os.sched_setaffinity(0, cores)
    warnings.simplefilter("ignore")
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ.update(JAXGAME_CACHE="", JAX_ENABLE_X64="1")
    module = __import__("scipy.integrate" if solver == "scipy" else solver)
    if solver == "jaxgame":
        _ = module.sweep, module.FinalState, __import__("xarray")
    elif solver == "heyoka":
        module.llvm_state.set_diskcache_enabled(False)


def _share(total: int, worker: int, workers: int) -> np.ndarray:
    return np.flatnonzero(np.arange(total) // _RUN % workers == worker)


def _work(solver: str, name: str, setting: Any, side: int, worker: int, workers: int) -> Any:
    case = case_named(name)
    points = case.points(side)[_share(side * side, worker, workers)]
    began = time.perf_counter(), time.process_time()
    if solver == "jaxgame":
        x = _jaxgame(case, *setting, side, workers)
    else:
        x = _PEERS[solver](name, *setting, points)
    wall, cpu = time.perf_counter() - began[0], time.process_time() - began[1]
    return x, wall, cpu, peak_bytes(), _notes.get("engine")


class Run(NamedTuple):
    x: np.ndarray
    """The final states, as (side, side, state)."""
    seconds: float
    peak: float
    """The most bytes that one process has held."""
    engine: str | None


Runner = Callable[[str, float, int], Run]


@contextlib.contextmanager
def running(solver: str, name: str, threads: int, cpu: bool = False) -> Iterator[Runner]:
    """A function of (variant, tolerance, side) that times the solver in fresh processes.

    jaxgame gets one process with `threads` threads. A peer gets a process on each of those cores,
    so that Python's lock never holds it up, and takes as long as the slowest. With `cpu`, the
    seconds are CPU time shared among the cores, which other work on the machine disturbs less.
    """
    cores = CORES and CORES[:threads]
    places = [cores] if solver == "jaxgame" else [cores and [cores[i]] for i in range(threads)]
    context = multiprocessing.get_context("spawn")
    with contextlib.ExitStack() as stack:
        pools = [
            stack.enter_context(
                concurrent.futures.ProcessPoolExecutor(1, context, _prepare, (solver, place))
            )
            for place in places
        ]

        def run(variant: str, tolerance: float, side: int) -> Run:
            job = (solver, name, (variant, tolerance), side)
            futures = [pool.submit(_work, *job, i, threads) for i, pool in enumerate(pools)]
            parts, walls, cpus, peaks, engines = zip(*(f.result() for f in futures), strict=True)
            x = np.empty((side * side, parts[0].shape[1]))
            for i, part in enumerate(parts):
                x[_share(len(x), i, len(parts))] = part
            seconds = sum(cpus) / threads if cpu else max(walls)
            return Run(x.reshape(side, side, -1), seconds, max(peaks), engines[0])

        yield run
