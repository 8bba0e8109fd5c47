"""Infections, and their control."""

import numpy as np
from scipy.special import factorial, lambertw

from experiments.collection.entry import Jump, cycles, published, reactions, rests
from experiments.collection.maths import cos, exp, expm1, minimum, where

# ruff: noqa: E741  (I is the infected, in every source)


def _final_size(S, I, beta, gamma, N):
    k = beta / (gamma * N)
    left = -lambertw(-k * S * exp(-k * (S + I))).real / k
    return [rests(True, left, 0, S + I - left)]


@published(
    "Kermack and McKendrick 1927, Proc. R. Soc. A 115",
    vary=("beta", 0.02, 1.5),
    starts={"S": (900, 999), "I": (1, 20), "R": (0, 0)},
    time=20,
    fates=_final_size,
)
def sir(S, I, R, beta, gamma=0.25, N=1000):
    return [-beta * S * I / N, beta * S * I / N - gamma * I, gamma * I]


def _seir_rest(lam, mu, eps, gamma):
    S = np.minimum(1, (eps + mu) * (gamma + mu) / (lam * eps))
    E = mu * (1 - S) / (eps + mu)
    return [rests(True, S, E, eps * E / (gamma + mu))]


@published(
    "Li and Muldowney 1995, Math. Biosci. 125",
    vary=("lam", 0.05, 1.5),
    starts={"S": (0.3, 0.9), "E": (1e-4, 0.05), "I": (1e-4, 0.05)},
    space="shares",
    time=30,
    fates=_seir_rest,
    stable=lambda: 1,
    bifurcations=[("transcritical", 0.52 * 0.27 / 0.5)],
)
def seir(S, E, I, lam, mu=0.02, eps=0.5, gamma=0.25):
    return [-lam * I * S + mu - mu * S, lam * I * S - (eps + mu) * E, eps * E - (gamma + mu) * I]


def _malaria_rest(m, a, b, c, r, mu):
    R0 = m * a**2 * b * c / (r * mu)
    x = np.maximum(0, (R0 - 1) / (R0 + a * c / mu))
    return [rests(True, x, a * c * x / (a * c * x + mu))]


@published(
    "Ross 1911, The Prevention of Malaria; Macdonald 1957, The Epidemiology and Control of Malaria",
    vary=("m", 0.02, 2),
    starts={"x": (0.001, 0.9), "y": (0.001, 0.5)},
    space="unit",
    time=30,
    fates=_malaria_rest,
    stable=lambda: 1,
    bifurcations=[("transcritical", 1 / 4.5)],
)
def ross_macdonald(x, y, m, a=0.3, b=0.5, c=0.5, r=0.05, mu=0.1):
    return [m * a * b * y * (1 - x) - r * x, a * c * x * (1 - y) - mu * y]


def _stable_with_vaccine(beta, mu, c, theta, phi, sigma):
    """Endemic states solve A I² + B I + C = 0, and C > 0 where the infection cannot invade."""
    leaky = mu + theta + sigma * phi
    A, B = sigma * beta**2, beta * (leaky + sigma * (mu + c - beta))
    C = (mu + c) * (mu + theta + phi) - beta * leaky
    return 1 + ((C > 0) & (B < 0) & (B**2 > 4 * A * C))


@published(
    "Kribs-Zaleta and Velasco-Hernández 2000, Math. Biosci. 164",
    vary=("beta", 1, 8),
    starts={"I": (0.001, 0.5), "V": (0.01, 0.5)},
    space="shares",
    time=10,
    stable=_stable_with_vaccine,
    bifurcations=[("transcritical", 1.01 * 0.22 / 0.04)],
)
def leaky_vaccine(I, V, beta, mu=0.01, c=1, theta=0.01, phi=0.2, sigma=0.1):
    return [
        beta * (1 - I - (1 - sigma) * V) * I - (mu + c) * I,
        phi * (1 - I - V) - sigma * beta * V * I - (mu + theta) * V,
    ]


def _higher_r0_wins(beta1, beta2, mu, v1, v2):
    S1, S2 = (mu + v1) / beta1, (mu + v2) / beta2
    return [
        rests(S1 < S2, S1, mu * (1 - S1) / (mu + v1), 0),
        rests(S2 < S1, S2, 0, mu * (1 - S2) / (mu + v2)),
    ]


@published(
    "Bremermann and Thieme 1989, J. Math. Biol. 27, for two strains and constant recruitment",
    vary=("beta2", 0.5, 4),
    starts={"S": (0.2, 1), "I1": (0.001, 0.1), "I2": (0.001, 0.1)},
    time=15,
    fates=_higher_r0_wins,
    stable=lambda: 1,
)
def two_strains(S, I1, I2, beta2, beta1=1, mu=0.1, v1=0.2, v2=0.5):
    return [
        mu - mu * S - beta1 * S * I1 - beta2 * S * I2,
        beta1 * S * I1 - (mu + v1) * I1,
        beta2 * S * I2 - (mu + v2) * I2,
    ]


@published(
    "Aron and Schwartz 1984, J. Theor. Biol. 110, with its parameters",
    vary=("b1", 0.01, 0.28),
    starts={"S": (0.05, 0.06), "E": (3e-4, 7e-4), "I": (1e-4, 3e-4)},
    forcing_period=1,
    time=0.7,
    chaotic=True,
)
def measles(t, S, E, I, b1, b0=1800, mu=0.02, alpha=35.84, gamma=100):
    beta = b0 * (1 + b1 * cos(2 * np.pi * t))
    return [
        mu - beta * S * I - mu * S,
        beta * S * I - (mu + alpha) * E,
        alpha * E - (mu + gamma) * I,
    ]


@published(
    "Castillo-Chavez and Yakubu 2001, Nonlinear Anal. 47",
    kind="map",
    vary=("alpha", 0.1, 3),
    starts={"S": (20, 150), "I": (0.1, 30)},
    time=10,
    rewritten=lambda S, I, alpha, Lam, gamma, sigma: [
        Lam + gamma * (S * exp(-alpha * I / (S + I)) + (1 - sigma) * I),
        gamma * (sigma * I - S * expm1(-alpha * I / (S + I))),
    ],
    fates=lambda alpha, Lam, gamma, sigma: [
        rests(gamma * (alpha + sigma) < 1, Lam / (1 - gamma), 0),
        rests(gamma * (alpha + sigma) > 1),
    ],
)
def discrete_sis(S, I, alpha, Lam=10, gamma=0.9, sigma=0.5):
    G = exp(-alpha * I / (S + I))
    return [
        Lam + gamma * S * G + gamma * I * (1 - sigma),
        gamma * S * (1 - G) + gamma * sigma * I,
    ]


@published(
    "Xiao, Xu and Tang 2012, Bull. Math. Biol. 74",
    kind="switch",
    vary=("Ic", 0.05, 0.2),
    starts={"S": (0.2, 0.9), "I": (0.001, 0.3)},
    time=10,
    switch=lambda I, Ic: I - Ic,
    # The endemic level is 0.15 with no control, and 0.1 under constant control.
    fates=lambda Ic: [rests(True, 1 - 5 * np.clip(Ic, 0.1, 0.15), np.clip(Ic, 0.1, 0.15))],
    stable=lambda: 1,
)
def threshold_control(S, I, Ic, beta=2, f=0.5, mu=0.1, gamma=0.4):
    eps = where(Ic < I, 1, 0)
    return [
        mu - beta * (1 - f * eps) * S * I - mu * S,
        beta * (1 - f * eps) * S * I - (mu + gamma) * I,
    ]


@published(
    "Wang 2006, Math. Biosci. 201",
    kind="switch",
    vary=("lam", 0.004, 0.02),
    starts={"S": (20, 100), "I": (0.1, 30)},
    time=10,
    rewritten=lambda S, I, lam, A, d, gamma, k, I0: [
        A - S * (d + lam * I),
        I * (lam * S - d - gamma) - k * minimum(I, I0),
    ],
    bifurcations=[("transcritical", 0.013)],
)
def limited_treatment(S, I, lam, A=10, d=0.1, gamma=0.2, k=1, I0=2):
    T = where(I <= I0, k * I, k * I0)
    return [A - d * S - lam * S * I, lam * S * I - (d + gamma) * I - T]


def _eradicated(p, m, beta, g):
    """The infection dies out if the mean of S between pulses is too low for it to grow."""
    left = exp(-2 * m)
    S = 1 - p / (1 - (1 - p) * left) * (1 - left) / (2 * m)
    return [cycles(beta * S < m + g, mean=[S, 0], period=2)]


@published(
    "Shulgin, Stone and Agur 1998, Bull. Math. Biol. 60, with its parameters",
    kind="event",
    vary=("p", 0.2, 0.9),
    starts={"S": (0.05, 0.07), "I": (1e-5, 1e-3)},
    time=2.3,
    jumps=[Jump(every=2, to=lambda S, I, p: [(1 - p) * S, I])],
    fates=_eradicated,
    chaotic=True,
)
def pulse_vaccination(S, I, m=0.02, beta=1800, g=100):
    return [m - (beta * I + m) * S, beta * I * S - (m + g) * I]


def _sis_lifetime(lam, mu, N):
    """From one case: the sum over k of λ₁ ⋯ λₖ₋₁ / (μ₁ ⋯ μₖ)."""
    k = np.arange(1, N + 1)
    return ((lam / (mu * N)) ** (k - 1) * factorial(N - 1) / factorial(N - k) / (mu * k)).sum()


@reactions(
    "Weiss and Dishon 1971, Math. Biosci. 11",
    vary=("lam", 0.3, 4),
    start={"I": 1},
    changes=[[1], [-1]],
    caps=[100],
    time=3,
    ending="extinction",
    answer=_sis_lifetime,
)
def stochastic_sis(I, lam, mu=1, N=100):
    return [lam * I * (N - I) / N, mu * I]


@reactions(
    "Bailey 1953, Biometrika 40",
    vary=("beta", 0.01, 0.15),
    start={"S": 30, "I": 2},
    changes=[[-1, 1], [0, -1]],
    caps=[30, 32],
    time=2,
    ending="fixation",
)
def general_epidemic(S, I, beta, gamma=1):
    return [beta * S * I, gamma * I]
