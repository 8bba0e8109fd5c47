"""Stiff models of many states: `simulate` beside SciPy's BDF and Radau, and plain diffrax.

    python -m experiments.benchmarks.stiff [CASE ...]

Each solver's tolerance is tightened tenfold at a time until no state at the end is off by more than
`ERROR` of itself, and that run's CPU time is shown. SciPy is given the Jacobian's pattern, or the
Jacobian itself if that is dense. jaxgame is given only the equations, and its time includes the
explicit steps by which it finds them stiff. diffrax's implicit solvers hold a dense matrix, so on a
grid it runs Tsit5.
"""

import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import jaxgame as jg

ERROR, TOLERANCES, REFERENCE_TOLERANCE = 1e-5, 10.0 ** -np.arange(3, 10), 1e-10


class Case(NamedTuple):
    title: str
    field: Callable
    """Of the state, and of `numpy` or `jax.numpy`."""
    x0: np.ndarray
    t1: float
    jacobian: dict
    """What SciPy is told."""
    peer: diffrax.AbstractSolver


def brusselator(shape, diffusion):
    """An oscillating reaction on the unit interval or square, with no flux at the edge."""
    rate = diffusion * shape[0] ** 2

    def field(x, xp):
        x = x.reshape(*shape, 2)
        u, v = x[..., 0], x[..., 1]
        change = xp.stack([1 + u * u * v - 4 * u, 3 * u - u * u * v], -1)
        for axis in range(len(shape)):
            edges = [(1, 1) if other == axis else (0, 0) for other in range(x.ndim)]
            change += rate * xp.diff(xp.pad(x, edges, mode="edge"), 2, axis)
        return change.ravel()

    places = np.meshgrid(*((np.arange(n) + 0.5) / n for n in shape), indexing="ij")
    x0 = np.stack([1 + 0.8 * np.cos(np.pi * places[0]), 3 + np.cos(2 * np.pi * places[-1])], -1)
    lines = [sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(n, n)) for n in shape]
    cells = lines[0] if len(shape) == 1 else sparse.kronsum(*lines)
    reactions = sparse.kron(sparse.eye_array(x0.size // 2), np.ones((2, 2)))
    pattern = sparse.kron(cells, np.eye(2)) + reactions
    title = f"Brusselator, {' x '.join(map(str, shape))} cells"
    return Case(title, field, x0.ravel(), 10, {"jac_sparsity": pattern}, diffrax.Tsit5())


def community(n):
    """Weak random competition, between species whose paces span five decades."""
    rng = np.random.default_rng(0)
    pace, matrix = np.logspace(-1, 4, n), np.eye(n) + rng.uniform(0, 1, (n, n)) / n
    jacobian = {"jac": lambda t, x: pace[:, None] * (np.diag(1 - matrix @ x) - x[:, None] * matrix)}
    x0, title = rng.uniform(0.01, 1, n), f"Lotka-Volterra, {n} species"
    return Case(
        title, lambda x, xp: pace * x * (1 - matrix @ x), x0, 50, jacobian, diffrax.Kvaerno5()
    )


CASES = {
    "chain": lambda: brusselator((1024,), 0.02),
    "long-chain": lambda: brusselator((8192,), 0.02),
    "grid": lambda: brusselator((64, 64), 0.1),
    "large-grid": lambda: brusselator((128, 128), 0.1),
    "community": lambda: community(300),
}
# Tsit5 would need 50 million steps.
TOO_STIFF_FOR_DIFFRAX = ("long-chain",)


def with_jaxgame(case):
    names = [f"x{i}" for i in range(len(case.x0))]
    model = jg.ODE(lambda t, x, p: case.field(x, jnp), names, population=True)
    return lambda rtol: jg.simulate(model, case.x0, case.t1, ts=[case.t1], rtol=rtol).x_end


def with_scipy(case, method):
    def run(rtol):
        options = {"t_eval": [case.t1], "rtol": rtol, "atol": rtol * 1e-3, **case.jacobian}
        return solve_ivp(lambda t, x: case.field(x, np), (0, case.t1), case.x0, method, **options).y

    return run


def with_diffrax(case):
    @jax.jit
    def run(rtol):
        term = diffrax.ODETerm(lambda t, x, args: case.field(x, jnp))
        options = {"stepsize_controller": diffrax.PIDController(rtol, rtol * 1e-3)}
        ends = 0, case.t1, None, jnp.asarray(case.x0)
        return diffrax.diffeqsolve(term, case.peer, *ends, max_steps=None, **options).ys

    return lambda rtol: run(jnp.asarray(rtol, float))


def timed(run, rtol):
    began = time.process_time()
    x = np.ravel(run(rtol))
    return time.process_time() - began, x


def row(run, reference, compiles):
    first = timed(run, TOLERANCES[0])[0] if compiles else None
    compiling = ""
    for rtol in TOLERANCES:
        seconds, x = timed(run, rtol)
        if first is not None:
            compiling, first = f"{first - seconds:.1f}", None
        if (error := np.max(np.abs(x / reference - 1))) <= ERROR:
            break
    return f"{rtol:.0e} | {error:.1e} | {seconds:.2f} | {compiling}"


def main():
    print("| model | solver | rtol | error | CPU seconds | and to compile |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or CASES:
        case = CASES[name]()
        # On a plane, Radau's factorisations take longer than all the steps of Tsit5.
        exact = with_diffrax(case) if "grid" in name else with_scipy(case, "Radau")
        reference = timed(exact, REFERENCE_TOLERANCE)[1]
        solvers = {"jaxgame": with_jaxgame(case)}
        solvers |= {f"SciPy {method}": with_scipy(case, method) for method in ("BDF", "Radau")}
        if name not in TOO_STIFF_FOR_DIFFRAX:
            solvers[f"diffrax {type(case.peer).__name__}"] = with_diffrax(case)
        for solver, run in solvers.items():
            found = row(run, reference, compiles="SciPy" not in solver)
            print(f"| {case.title} | {solver} | {found} |", flush=True)


if __name__ == "__main__":
    main()
