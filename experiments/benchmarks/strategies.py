"""Nash equilibria beside Nashpy, and singular strategies beside SciPy, on one core.

Run with `python -m experiments.benchmarks.strategies`. Times are processor time after a warm-up.
Nashpy has no search for symmetric equilibria, so it lists those of (A, Aᵀ), and its symmetric ones
are counted. SciPy gets the selection gradient and the curvature in closed form, and as many nodes
as the sweep. It does not look for close pairs or double zeros.
"""

import time
import warnings

import nashpy
import numpy as np
from scipy.optimize import brentq

import jaxgame as jg

SIDE, PEER_POINTS = 128, 200


def timed(function):
    function()
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def by_nashpy(row, column, symmetric):
    """How many equilibria its vertex enumeration finds."""
    with warnings.catch_warnings(action="ignore"):
        pairs = list(nashpy.Game(row, column).vertex_enumeration())
    return sum(np.allclose(x, y) for x, y in pairs) if symmetric else len(pairs)


def row(name, ours, theirs, agree):
    print(f"| {name} | {1e3 * ours:.3g} | {1e3 * theirs:.3g} | {agree} |", flush=True)


def two_players():
    for n in (4, 6, 8):
        a, b = np.random.default_rng(n).integers(-(10**4), 10**4, (2, n, n))
        game = jg.BimatrixGame(a, b)
        ours, found = timed(lambda game=game: jg.nash(game))
        theirs, count = timed(lambda a=a, b=b: by_nashpy(a, b, False))
        row(f"one random {n} x {n} game", ours, theirs, len(found) == count)


def map_of_games():
    game = jg.Replicator([[0, 6, -4], [-3, 0, 5], [-1, 3, 0]])
    values = np.linspace(-8, 8, SIDE) + 1 / np.pi  # Off the ties, on which Nashpy fails.
    axes = {"payoff[0,1]": values, "payoff[0,2]": values}
    ours, ds = timed(lambda: jg.sweep(game, axes, measure=jg.Nash(), threads=1, progress=False))
    i, j = np.random.default_rng(0).integers(SIDE, size=(2, PEER_POINTS))
    games = np.tile(game.payoff, (PEER_POINTS, 1, 1))
    games[:, 0, 1], games[:, 0, 2] = values[i], values[j]
    theirs, counts = timed(lambda: [by_nashpy(a, a.T, True) for a in games])
    agree = (ds.nash_count.values[i, j] == counts).all()
    row("a point of a map of 3 x 3 games", ours / SIDE**2, theirs / PEER_POINTS, agree)


def snowdrift(x, y, b2, c2):
    return 6 * (x + y) + b2 * (x + y) ** 2 - 4.56 * y - c2 * y**2


def by_scipy(b2, c2):
    def gradient(x):
        return 1.44 + (4 * b2 - 2 * c2) * x

    nodes = np.linspace(0, 1, 65)
    steps = np.flatnonzero(np.diff(np.sign(gradient(nodes))))
    return [(brentq(gradient, *nodes[k : k + 2], xtol=1e-15), b2 > c2) for k in steps]


def map_of_traits():
    axes = {"b2": np.linspace(-3, 1, SIDE), "c2": np.linspace(-4, 2, SIDE)}
    measure = jg.AdaptiveDynamics((0, 1))
    ours, ds = timed(lambda: jg.sweep(snowdrift, axes, measure=measure, threads=1, progress=False))
    theirs, found = timed(lambda: [by_scipy(b2, c2) for b2 in axes["b2"] for c2 in axes["c2"]])
    x = [each[0][0] if each else np.nan for each in found]
    agree = np.allclose(ds.singular_x[..., 0].values.ravel(), x, rtol=1e-12, equal_nan=True)
    row("a point of the snowdrift map", ours / SIDE**2, theirs / SIDE**2, agree)


if __name__ == "__main__":
    print("| job | jaxgame, ms | Nashpy or SciPy, ms | same answer |\n|---|---|---|---|")
    two_players()
    map_of_games()
    map_of_traits()
