"""The limit of rare mutation on one core, beside vectorised NumPy and EGTtools.

Run with `python -m experiments.benchmarks.rare`. EGTtools has wheels for few versions of Python, so
`EGTTOOLS_PYTHON` may name another interpreter that has it. Without it, its rows are left out.

The games are those of the sixteen memory-one strategies, over the benefit and the rate of errors,
with the Fermi rule. Every solver is handed the same payoff matrices. Times are processor time after
a warm-up, the least of a few turns; jaxgame's is that of a whole `jg.sweep`.

NumPy gets every saving that we know of: each pair once for both directions, the sums of the payoff
gaps in closed form as one matrix product, work in place, and the best of several sizes of block.
It then finds the shares by LAPACK, which is quickest, or by elimination without subtraction.

The error is the largest relative one in any share above 1e-300 at some of the points, against
mpmath. The last column is for the shares above 1%, which a picture would show.
"""

import functools
import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import mpmath
import numpy as np
from threadpoolctl import threadpool_limits

import jaxgame as jg

SIZE, SELECTIONS = 100, (1.0, 10.0)
SIDE, CHECKED, TURNS = 64, 6, 3
BLOCKS = (4, 16, 64)
# The points that the elimination in NumPy takes at once, which spreads Python's cost.
ELIMINATED = 256


def memory_one(benefit, error):
    """The payoff matrix of the donation game with cost 1, after Nowak and Sigmund (1993)."""
    cooperates = np.array(list(itertools.product([1 - error, error], repeat=4)))
    p, q = cooperates[:, None], cooperates[None, :, [0, 2, 1, 3]]
    moves = np.stack([p * q, p * (1 - q), (1 - p) * q, (1 - p) * (1 - q)], axis=-2)
    return np.linalg.solve(np.eye(4) - moves + 1, np.ones(4)) @ [benefit - 1, -1, benefit, 0]


def numpy_invasions(games, selection, block):
    """The chance that the column invades the row."""
    i, j = np.triu_indices(games.shape[1], 1)
    a, b, c, d = games[:, i, i], games[:, i, j], games[:, j, i], games[:, j, j]
    # The gap in payoff is affine in the number of mutants k, so its running sum is quadratic.
    terms = np.stack([a - b * SIZE + d * (SIZE - 1), b + c - a - d], 1) * selection / (SIZE - 1)
    k = np.arange(SIZE)
    powers = np.column_stack([k, k * (k + 1) / 2])
    rho, room = np.zeros(games.shape), np.empty((block, SIZE, len(i)))
    for start in range(0, len(games), block):
        part = slice(start, start + block)
        sums = np.matmul(powers, terms[part], out=room[: len(terms[part])])
        sums -= sums.max(1, keepdims=True)
        np.exp(sums, out=sums)
        total = sums.sum(1)
        rho[part, j, i], rho[part, i, j] = sums[:, 0] / total, sums[:, -1] / total
    return rho


def by_lapack(rho):
    n = rho.shape[1]
    balance = rho.transpose(0, 2, 1) - rho.sum(2)[:, None] * np.eye(n)
    balance[:, 0] = 1
    return np.linalg.solve(balance, np.eye(n)[0])


def by_elimination(rho):
    """After Grassmann, Taksar and Heyman (1985), with the points as the last axis."""
    n, found = rho.shape[1], []
    for start in range(0, len(rho), ELIMINATED):
        rates = rho[start : start + ELIMINATED].transpose(1, 2, 0).copy()
        for k in range(n - 1, 0, -1):
            rates[:k, k] /= rates[k, :k].sum(0)
            rates[:k, :k] += rates[:k, k, None] * rates[k, :k]
        weights = np.ones(rates.shape[1:])
        for k in range(1, n):
            weights[k] = (weights[:k] * rates[:k, k]).sum(0)
        found.append((weights / weights.sum(0)).T)
    return np.concatenate(found)


def with_numpy(solve, block, games, selection):
    with np.errstate(all="ignore"):
        return solve(numpy_invasions(games, selection, block))


def with_jaxgame(games, selection):
    model = jg.Moran(games[0], SIZE, selection, rule="fermi")
    options = {"measure": jg.Stationary(method="rare"), "threads": 1, "progress": False}
    return jg.sweep(model, {"payoff": games}, **options).x_mean.values


def with_egttools(games, selection):
    """Its name, the seconds for each game and the shares; or None if it is not to be had."""
    python = os.environ.get("EGTTOOLS_PYTHON")
    done = subprocess.run(
        [python or sys.executable, "-I", str(Path(__file__).with_name("_egttools.py"))],
        input=json.dumps([games.tolist(), SIZE, selection]),
        env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        check=bool(python),
    )
    if done.returncode:
        return None
    shares, seconds, version = json.loads(done.stdout)
    return f"EGTtools {version}", seconds / len(games), np.array(shares)


def reference(payoff, selection):
    """Each ordered pair's sum of products, and a dense solve with digits enough to cancel."""
    n, a = len(payoff), [[mpmath.mpf(x) for x in row] for row in payoff]
    rho = mpmath.zeros(n)
    with mpmath.workdps(30):
        for i, j in itertools.permutations(range(n), 2):
            gaps = (
                a[j][i] * k + a[j][j] * (SIZE - k - 1) - a[i][i] * (k - 1) - a[i][j] * (SIZE - k)
                for k in range(1, SIZE)
            )
            terms = (mpmath.exp(selection * s / (SIZE - 1)) for s in itertools.accumulate(gaps))
            rho[j, i] = 1 / (1 + sum(terms))
    with mpmath.workdps(1000):
        balance = rho.T - mpmath.diag([sum(rho[i, :]) for i in range(n)])
        balance[0, :] = mpmath.ones(1, n)
        return [float(x) for x in mpmath.lu_solve(balance, mpmath.eye(n)[:, 0])]


def fastest(solvers, games, selection):
    """The least seconds for each game that any of the solvers takes, and its shares."""
    best = np.inf
    for solver in solvers:
        solver(games[:16], selection)
        for _ in range(TURNS):
            began = time.process_time()
            shares = solver(games, selection)
            best = min(best, time.process_time() - began)
    return best / len(games), shares


def main():
    axes = np.linspace(1.1, 6, SIDE), np.geomspace(0.001, 0.3, SIDE)
    games = np.array([memory_one(*point) for point in itertools.product(*axes)])
    checked = np.random.default_rng(0).choice(len(games), CHECKED, replace=False)
    solvers = {"jaxgame": [with_jaxgame]}
    for name, solve in (("NumPy, LAPACK", by_lapack), ("NumPy, no subtraction", by_elimination)):
        solvers[name] = [functools.partial(with_numpy, solve, block) for block in BLOCKS]
    print("| β | solver | µs a point | against jaxgame | relative error | in shares above 1% |")
    print("|---|---|---|---|---|---|")
    for selection in SELECTIONS:
        exact, rows = np.array([reference(games[i], selection) for i in checked]), []
        for name, variants in solvers.items():
            seconds, shares = fastest(variants, games, selection)
            rows.append((name, seconds, shares[checked]))
        rows += filter(None, [with_egttools(games[checked], selection)])
        for name, seconds, shares in rows:
            errors = [abs(shares[exact > x] / exact[exact > x] - 1).max() for x in (1e-300, 0.01)]
            print(
                f"| {selection:g} | {name} | {1e6 * seconds:,.1f} | {seconds / rows[0][1]:,.1f} x "
                f"| {errors[0]:.0e} | {errors[1]:.0e} |"
            )


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
