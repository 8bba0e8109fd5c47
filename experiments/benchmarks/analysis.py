"""The main job, the measures beside `FinalState`, a bifurcation diagram, and thresholds.

    python -m experiments.benchmarks.analysis
    python -m experiments.benchmarks.analysis wide    # only the table of random communities

Every row comes from a new process with no cache of compiled code.
"""

import concurrent.futures
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from experiments.benchmarks._memory import peak_bytes

PAYOFF, SIDE, GAMES, PEER_GAMES = [[0.8, 10], [1, 9]], 1024, 10_000, 500
# The sizes of random communities, and the runs along the flow that `Stability` makes in each.
SPECIES, RUNS = (8, 10, 16, 30, 100, 300, 1000), 32


def timed(function):
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def fresh(function, *arguments):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(function, *arguments).result()


def command(*words):
    """The least time of three runs."""
    line = [str(Path(sys.executable).with_name("jaxgame")), *words]

    def once():
        with tempfile.TemporaryDirectory() as folder:
            return timed(lambda: subprocess.run(line, cwd=folder, check=True, capture_output=True))

    return min(once()[0] for _ in range(3))


def measure(name, *arguments):
    """Seconds to compile, seconds for the grid, and the peak of memory in GB."""
    import xarray  # noqa: F401

    import jaxgame as jg

    warnings.simplefilter("ignore")
    game, chosen, sweep = jg.DensityGame(PAYOFF, [1, 5]), getattr(jg, name)(*arguments), jg.sweep

    def run(side):
        axes = {"r2": np.linspace(0.5, 8, side), "c": np.linspace(0.5, 2, side)}
        return timed(lambda: sweep(game, axes, x0=[1, 1], measure=chosen, progress=False))[0]

    compiling = run(8) - run(8)
    warm = min(run(SIDE) for _ in range(2))
    return compiling, warm, peak_bytes() / 1e9


def diagram(name, arguments, parameter, span):
    """Seconds with the imports, and seconds again."""

    def run():
        import jaxgame as jg

        return jg.bifurcations(getattr(jg, name)(*arguments), parameter, span)

    return timed(run)[0], min(timed(run)[0] for _ in range(3))


def games():
    """Random games near the paper's, each with a Hopf point for r2 in (1, 30)."""
    return PAYOFF * np.exp(np.random.default_rng(0).uniform(-0.02, 0.02, (GAMES, 2, 2)))


def exact(payoff):
    (a, b), (c, d) = payoff
    det = a * d - b * c
    return -(d - b) * (det + (a - c) * (b - a)) / ((a - c) * (det + (d - b) * (c - d)))


def errors(values, gradients):
    """The worst relative errors, against the closed form and its complex-step derivative."""
    payoffs = games()[: len(values)].transpose(1, 2, 0)
    steps = np.eye(4).reshape(4, 2, 2, 1) * 1e-30j
    slopes = np.array([exact(payoffs + step).imag / 1e-30 for step in steps]).T
    off = np.abs(np.reshape(gradients, (-1, 4)) - slopes).max(1) / np.abs(slopes).max(1)
    return np.abs(values / exact(payoffs) - 1).max(), off.max()


def our_thresholds():
    import jax

    import jaxgame as jg

    def hopf(model, x0):
        def value(model):
            return jg.threshold(model, "r2", (1, 30), x0=x0)

        found, slopes = jax.value_and_grad(value)(model)
        return {"hopf": found, "slopes": slopes.payoff}

    game, axes = jg.DensityGame(PAYOFF, [1, 5]), {"payoff": games()}

    def run():
        return jg.sweep(game, axes, x0=[2, 0.4], measure=hopf, progress=False)

    cold, (warm, ds) = timed(run)[0], timed(run)
    return cold, warm, *errors(ds.hopf.values, ds.slopes.values)


def peer_thresholds():
    """Brent's method on the leading eigenvalue at `fsolve`'s equilibrium, from the same guess."""
    from scipy.optimize import brentq, fsolve

    def hopf(payoff):
        def leading(r2):
            def field(x):
                return np.array([1, r2]) * x * (1 - x.sum() ** 2 / (payoff @ x))

            guess[:] = x = fsolve(field, guess, xtol=1e-12)
            columns = [(field(x + h) - field(x - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
            return np.linalg.eigvals(columns).real.max()

        guess = np.array([2, 0.4])
        return brentq(leading, 1, 30, xtol=1e-11)

    def both(payoff):
        steps = 1e-5 * payoff * np.eye(4).reshape(4, 2, 2)
        return hopf(payoff), [(hopf(payoff + h) - hopf(payoff - h)) / (2 * h.max()) for h in steps]

    warnings.simplefilter("ignore")
    seconds, found = timed(lambda: [both(payoff) for payoff in games()[:PEER_GAMES]])
    seconds *= GAMES / PEER_GAMES
    return seconds, seconds, *errors(*map(np.array, zip(*found, strict=True)))


def communities(n):
    """Random Lotka-Volterra matrices, after Bunin (2017), with one stable equilibrium as a rule."""
    count = max(2, min(32, 1600 // n))
    matrices = 4 / n + 0.8 * np.random.default_rng(0).normal(size=(count, n, n)) / n**0.5
    matrices[:, range(n), range(n)] = 1
    return matrices


def distance_from_rest(matrices, states):
    """The worst failure of x >= 0, 1 - Ax <= 0, and that one of the two is zero."""
    return np.abs(np.minimum(states, np.einsum("kij,kj->ki", matrices, states) - 1)).max()


def our_communities(n):
    """Seconds to compile, ms a community, how many have a stable equilibrium, its error, and GB."""
    import xarray  # noqa: F401

    import jaxgame as jg

    warnings.simplefilter("ignore")
    matrices, measure = communities(n), jg.Stability(faces="uninvadable")
    model, axes, sweep = jg.LotkaVolterra(1, matrices[0]), {"interaction": matrices}, jg.sweep

    def run():
        return sweep(model, axes, measure=measure, threads=1, progress=False)

    cold, (warm, ds) = timed(run)[0], timed(run)
    stable = ds.stable_equilibria.values > 0
    error = distance_from_rest(matrices[stable], ds.equilibrium_x.values[stable, 0])
    return cold - warm, 1e3 * warm / len(matrices), stable.sum(), error, peak_bytes() / 1e9


def peer_communities(n):
    """As many runs as our two rounds make, by `solve_ivp`; then the exact state and its spectrum.

    A few runs are timed and scaled up. The spectrum is counted once, as for a single equilibrium.
    """
    from scipy.integrate import solve_ivp

    def survivors(matrix, start):
        run = solve_ivp(lambda t, x: x * (1 - matrix @ x), (0, 200), start, rtol=1e-3, atol=1e-9)
        return run.y[:, -1] > 1e-3

    def equilibrium(matrix, present):
        for _ in range(50):  # Slow species have not yet shown whether they stay.
            x = np.zeros(n)
            x[present] = np.linalg.solve(matrix[np.ix_(present, present)], np.ones(present.sum()))
            wrong = np.where(present, x < 0, matrix @ x < 1)
            if not wrong.any():
                break
            present = present ^ wrong
        jacobian = -(x[:, None] * matrix)[np.ix_(present, present)]
        return x, not wrong.any() and np.linalg.eigvals(jacobian).real.max() < 0

    matrices, starts = communities(n), np.random.default_rng(1).uniform(0.01, 1, (2, n))
    running, ends = timed(lambda: [[survivors(a, x) for x in starts] for a in matrices])
    pairs = list(zip(matrices, ends, strict=True))
    solving, found = timed(lambda: [equilibrium(a, end[0]) for a, end in pairs])
    states, stable = map(np.array, zip(*found, strict=True))
    one, all_runs = (1e3 * (runs * running / 2 + solving) / len(matrices) for runs in (1, RUNS))
    return one, all_runs, stable.sum(), distance_from_rest(matrices[stable], states[stable])


def wide_diagram(n):
    """Seconds at first and again, and the number of points at which a species comes or goes."""
    import jaxgame as jg

    model, options = jg.LotkaVolterra(1, communities(n)[0]), {"faces": "uninvadable"}
    x0 = jg.equilibria(model, starts=16, **options)[0].x

    def run():
        return jg.bifurcations(model, "r1", (0.5, 1.5), x0=x0, **options)

    cold, (warm, found) = timed(run)[0], timed(run)
    return cold, warm, sum(point.kind == "transcritical" for point in found.points)


def wide():
    ours = "compiling s | `Stability` ms | stable | error | peak GB"
    print(f"\n| species | {ours} | SciPy, 1 run, ms | {RUNS} runs, ms | stable | error |")
    print("|---" * 10 + "|")
    for n in SPECIES:
        row = "| {} | {:.1f} | {:.1f} | {} | {:.0e} | {:.2f} | {:.1f} | {:.1f} | {} | {:.0e} |"
        print(row.format(n, *fresh(our_communities, n), *fresh(peer_communities, n)), flush=True)
    print("\n| `bifurcations`, species | cold s | warm s | invasions |\n|---|---|---|---|")
    for n in (30, 100):
        print("| {} | {:.2f} | {:.2f} | {} |".format(n, *fresh(wide_diagram, n)), flush=True)


def main():
    print("| command | seconds |\n|---|---|")
    for line in ("sweep density-game --plot density-game.png", "--help"):
        print(f"| `jaxgame {line}` | {command(*line.split()):.2f} |", flush=True)

    print(
        f"\n| density game, {SIDE} x {SIDE} | compiling s | warm s | peak GB |\n|---|---|---|---|"
    )
    for name, *arguments in (("FinalState", 100), ("Attractor",), ("Stability",)):
        cells = " | ".join(f"{number:.2f}" for number in fresh(measure, name, *arguments))
        print(f"| `{name}({', '.join(map(str, arguments))})` | {cells} |", flush=True)

    print("\n| bifurcation diagram, with cycles | cold s | warm s |\n|---|---|---|")
    for case in (
        ("DensityGame", (PAYOFF, [1, 5]), "r2", (1, 8)),
        ("PublicGoods", (8, 3, 1, 1.2), "r", (1, 8)),
    ):
        cold, warm = fresh(diagram, *case)
        print(f"| `{case[0]}`, {case[2]} in {case[3]} | {cold:.2f} | {warm:.2f} |", flush=True)

    head = f"{GAMES:,} thresholds with gradients | cold s | warm s | error | gradient's error"
    print(f"\n| {head} |\n|---|---|---|---|---|")
    peer = f"SciPy loop, scaled up from {PEER_GAMES}"
    for name, way in (("jaxgame", our_thresholds), (peer, peer_thresholds)):
        print("| {} | {:.2f} | {:.2f} | {:.0e} | {:.0e} |".format(name, *fresh(way)), flush=True)


if __name__ == "__main__":
    os.environ["JAXGAME_CACHE"] = ""
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    if sys.argv[1:] != ["wide"]:
        main()
    wide()
