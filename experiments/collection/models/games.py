"""Evolutionary games, learning and selection."""

import numpy as np

from experiments.collection.entry import Regime, cycles, published, reactions, rests
from experiments.collection.maths import argmax, exp, maximum, sign, where
from jaxgame import Outcome

# Shares are drawn from these ranges, and then divided by their sum.
_THREE = {"x": (0.1, 1), "y": (0.1, 0.7), "z": (0.1, 0.4)}
_CENTRE = [1 / 3] * 3


def _cyclic_payoffs(x, y, z, lose):
    """Rock, paper and scissors, where a win pays 1."""
    return z - lose * y, x - lose * z, y - lose * x


@published(
    "Hofbauer and Sigmund 1998, Evolutionary Games and Population Dynamics",
    vary=("lose", 0.2, 2.2),
    starts=_THREE,
    space="simplex",
    time=12,
    fates=lambda lose: [rests(lose < 1, *_CENTRE), Regime(lose > 1, Outcome.HETEROCLINIC)],
    stable=lambda lose: lose < 1,
    exponent=lambda lose: np.where(lose < 1, (lose - 1) / 6, np.nan),
    bifurcations=[("hopf", 1)],
    costly=True,
)
def rock_paper_scissors(x, y, z, lose):
    fx, fy, fz = _cyclic_payoffs(x, y, z, lose)
    mean = x * fx + y * fy + z * fz
    return [x * (fx - mean), y * (fy - mean), z * (fz - mean)]


@published(
    "Mobilia 2010, J. Theor. Biol. 264",
    vary=("mu", 0.005, 0.12),
    starts=_THREE,
    space="simplex",
    time=10,
    fates=lambda mu: [cycles(mu < 1 / 18, mean=_CENTRE), rests(mu > 1 / 18, *_CENTRE)],
    stable=lambda mu: mu > 1 / 18,
    exponent=lambda mu: np.minimum(0, 1 / 6 - 3 * mu),
    bifurcations=[("hopf", 1 / 18)],
)
def cyclic_mutation(x, y, z, mu, lose=2):
    fx, fy, fz = _cyclic_payoffs(x, y, z, lose)
    mean = x * fx + y * fy + z * fz
    return [
        x * (fx - mean) + mu * (1 - 3 * x),
        y * (fy - mean) + mu * (1 - 3 * y),
        z * (fz - mean) + mu * (1 - 3 * z),
    ]


@published(
    "Schuster and Sigmund 1981, Anim. Behav. 29, with Dawkins's payoffs",
    vary=("E", 0.5, 4.5),
    starts={"x": (0.05, 0.95), "y": (0.05, 0.6)},
    space="unit",
    time=5,
    fates=lambda E, G, C: [Regime(True, Outcome.NEUTRAL, (E / (C + E - G), C / 2 / (G - E)))],
    stable=lambda: 0,
)
def battle_of_the_sexes(x, y, E, G=15, C=20):
    return [x * (1 - x) * (C / 2 - (G - E) * y), y * (1 - y) * (-E + (C + E - G) * x)]


@published(
    "Weitz, Eksin, Paarporn, Brown and Ratcliff 2016, PNAS 113",
    vary=("theta", 0.5, 4),
    starts={"x": (0.1, 0.9), "n": (0.1, 0.8)},
    space="unit",
    time=5,
    fates=lambda theta: [Regime(True, Outcome.NEUTRAL, (1 / (1 + theta), 1 / 2))],
    stable=lambda: 0,
)
def oscillating_commons(x, n, theta, eps=0.1, R=3, S=0, T=5, P=1):
    return [
        x * (1 - x) * ((P - S) + ((T - R) - (P - S)) * x) * (1 - 2 * n) / eps,
        n * (1 - n) * (-1 + (1 + theta) * x),
    ]


def _loners_as_polynomials(x, y, z, r, sigma):
    Pd = sigma * z**4 + r * x * (4 + 3 * z + 2 * z**2 + z**3) / 5
    Pc = Pd - 1 - (r - 1) * z**4 + r * (1 + z + z**2 + z**3 + z**4) / 5
    mean = x * Pc + y * Pd + z * sigma
    return [x * (Pc - mean), y * (Pd - mean), z * (sigma - mean)]


@published(
    "Hauert, De Monte, Hofbauer and Sigmund 2002, J. Theor. Biol. 218",
    vary=("r", 2.1, 4.8),
    starts=_THREE,
    space="simplex",
    time=30,
    rewritten=_loners_as_polynomials,
    fates=lambda: [Regime(True, Outcome.NEUTRAL)],
    stable=lambda: 0,
)
def loners(x, y, z, r, sigma=1, N=5):
    Pd = sigma * z ** (N - 1) + r * x / (1 - z) * (1 - (1 - z**N) / (N * (1 - z)))
    Pc = Pd - (1 + (r - 1) * z ** (N - 1) - r / N * (1 - z**N) / (1 - z))
    mean = x * Pc + y * Pd + z * sigma
    return [x * (Pc - mean), y * (Pd - mean), z * (sigma - mean)]


@published(
    "Fudenberg and Levine 1998, The Theory of Learning in Games, in a coordination game",
    vary=("eta", 0.01, 1),
    starts={"x": (0.05, 1), "y": (0.05, 0.8)},
    space="simplex",
    time=3,
    rewritten=lambda x, y, eta: [
        1 / (1 + exp((y - x) / eta)) - x,
        1 / (1 + exp((x - y) / eta)) - y,
    ],
    fates=lambda eta: [rests(eta > 0.5, 0.5, 0.5), rests(eta < 0.5)],
    stable=lambda eta: 1 + (eta < 0.5),
    bifurcations=[("pitchfork", 0.5)],
)
def logit(x, y, eta):
    total = exp(x / eta) + exp(y / eta)
    return [exp(x / eta) / total - x, exp(y / eta) / total - y]


@published(
    "Fisher 1922, Proc. R. Soc. Edinb. 42",
    kind="map",
    vary=("s1", -0.3, 0.6),
    starts={"p": (0.01, 0.99)},
    space="unit",
    time=20,
    rewritten=lambda p, s1, s2: [p * (1 - s1 * p) / (1 - s1 * p**2 - s2 * (1 - p) ** 2)],
    fates=lambda s1, s2: [rests(s1 < 0, 1), rests(s1 > 0, s2 / (abs(s1) + s2))],
)
def overdominance(p, s1, s2=0.2):
    q = 1 - p
    mean = p**2 * (1 - s1) + 2 * p * q + q**2 * (1 - s2)
    return [(p**2 * (1 - s1) + p * q) / mean]


@published(
    "Gilboa and Matsui 1991, Econometrica 59, in the game of hawks and doves",
    kind="switch",
    vary=("V", 0.2, 3),
    starts={"x": (0.01, 0.99)},
    space="unit",
    time=1,
    switch=lambda x, V, C: V - C * x,
    rewritten=lambda x, V, C: [(1 + sign(V - C * x)) / 2 - x],
    fates=lambda V, C: [rests(True, np.minimum(V / C, 1))],
    stable=lambda: 1,
)
def best_response(x, V, C=2):
    hawk, dove = (V - C) / 2 * x + V * (1 - x), V / 2 * (1 - x)
    return [where(hawk > dove, 1, 0) - x]


@published(
    "Gaunersdorfer and Hofbauer 1995, Games Econ. Behav. 11",
    kind="switch",
    vary=("lose", 0.5, 3),
    starts=_THREE,
    space="simplex",
    time=1,
    fates=lambda lose: [rests(lose < 1, *_CENTRE), cycles(lose > 1, mean=_CENTRE)],
    stable=lambda lose: lose < 1,
    costly=True,
)
def shapley_polygon(x, y, z, lose):
    best = argmax(*_cyclic_payoffs(x, y, z, lose))
    return [(best == 0) - x, (best == 1) - y, (best == 2) - z]


@published(
    "Brown and von Neumann 1950, Ann. Math. Stud. 24; Berger and Hofbauer 2006, Games Econ. Behav.",
    kind="switch",
    vary=("lose", 0.2, 2.2),
    starts=_THREE,
    space="simplex",
    time=5,
    fates=lambda lose: [rests(lose < 1, *_CENTRE), cycles(lose > 1, mean=_CENTRE)],
    stable=lambda lose: lose < 1,
    costly=True,
)
def brown_von_neumann_nash(x, y, z, lose):
    fx, fy, fz = _cyclic_payoffs(x, y, z, lose)
    mean = x * fx + y * fy + z * fz
    kx, ky, kz = maximum(fx - mean, 0), maximum(fy - mean, 0), maximum(fz - mean, 0)
    return [kx - x * (kx + ky + kz), ky - y * (kx + ky + kz), kz - z * (kx + ky + kz)]


@reactions(
    "Moran 1958, Math. Proc. Camb. Philos. Soc. 54",
    vary=("r", 0.5, 2),
    start={"A": 2, "B": 28},
    changes=[[1, -1], [-1, 1]],
    caps=[30, 30],
    time=5,
    ending="fixation",
    answer=lambda A, B, r: (r ** -np.arange(A)).sum() / (r ** -np.arange(A + B)).sum(),
)
def moran(A, B, r):
    return [r * A / (r * A + B) * B, B / (r * A + B) * A]


def _beta_binomial_moments(eps, delta, N):
    shape = eps * (N - 1) / (1 - delta)
    return [N / 2, N * (2 * shape + N) / (4 * (2 * shape + 1))]


@reactions(
    "Kirman 1993, Q. J. Econ. 108",
    vary=("eps", 0.002, 0.15),
    start={"k": 10},
    changes=[[1], [-1]],
    caps=[100],
    time=300,
    mean=lambda t, k, eps, N: [N / 2 + (k - N / 2) * exp(-2 * eps * t / N)],
    ending="stationary",
    answer=_beta_binomial_moments,
)
def ants(k, eps, delta=0.3, N=100):
    return [
        (1 - k / N) * (eps + (1 - delta) * k / (N - 1)),
        k / N * (eps + (1 - delta) * (N - k) / (N - 1)),
    ]
