"""Oscillators, chaos, neurons and chemistry."""

import numpy as np

from experiments.collection.entry import Jump, cycles, published, reactions, rests
from experiments.collection.maths import cos, exp, heaviside, log, maximum, minimum, sign, where

# ruff: noqa: E741  (I is the current, in every source)


@published(
    "Lorenz 1963, J. Atmos. Sci. 20, with its parameters",
    vary=("r", 0.5, 40),
    starts={"X": (-10, 15), "Y": (-10, 15), "Z": (1, 30)},
    space="real",
    time=1,
    # There is no transient chaos below r = 13.926.
    fates=lambda r: [rests(r < 1, 0, 0, 0), rests((r > 1) & (r < 13.9), np.nan, np.nan, r - 1)],
    stable=lambda r: np.select([r < 1, r < 470 / 19], [1, 2]),
    bifurcations=[("pitchfork", 1), ("hopf", 470 / 19)],
    chaotic=True,
)
def lorenz(X, Y, Z, r, sigma=10, b=8 / 3):
    return [-sigma * X + sigma * Y, -X * Z + r * X - Y, X * Y - b * Z]


@published(
    "Rössler 1976, Phys. Lett. A 57, with its parameters",
    vary=("c", 2, 6),
    starts={"x": (1, 4), "y": (-3, 3), "z": (0.01, 1)},
    space="real",
    time=6,
    fates=lambda c: [cycles(c < 4.1)],
    stable=lambda: 0,
    chaotic=True,
)
def rossler(x, y, z, c, a=0.2, b=0.2):
    return [-(y + z), x + a * y, b + z * (x - c)]


@published(
    "van der Pol 1926, Philos. Mag. 2",
    vary=("mu", 0.2, 8.2),
    starts={"x": (0.1, 3), "y": (-3, 3)},
    space="real",
    time=8,
    # The period is that of Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I.
    fates=lambda mu: [cycles(True, mean=[0, 0], period=np.where(mu == 1, 6.663286859, np.nan))],
    stable=lambda: 0,
)
def van_der_pol(x, y, mu):
    return [y, mu * (1 - x**2) * y - x]


@published(
    "Prigogine and Lefever 1968, J. Chem. Phys. 48",
    vary=("B", 0.5, 4),
    starts={"X": (0.2, 3), "Y": (0.2, 4)},
    time=7,
    rewritten=lambda X, Y, A, B: [A + X * (X * Y - B - 1), X * (B - X * Y)],
    fates=lambda A, B: [rests(B < 2, A, B / A), cycles(B > 2, mean=[A, np.nan])],
    stable=lambda B: B < 2,
    exponent=lambda B: np.minimum(0, B / 2 - 1),
    bifurcations=[("hopf", 2)],
)
def brusselator(X, Y, B, A=1):
    return [A + X**2 * Y - B * X - X, B * X - X**2 * Y]


# The trace vanishes at x² = 1 - b / c².
_FIRING = [x**3 / 3 - x - (0.7 - x) / 0.8 for x in np.sqrt(1 - 0.8 / 9) * np.array([-1, 1])]


@published(
    "FitzHugh 1961, Biophys. J. 1, with its parameters",
    vary=("z", -2, 0),
    starts={"x": (-2, 2), "y": (-1, 1.5)},
    space="real",
    time=10,
    stable=lambda z: (z < _FIRING[0]) | (z > _FIRING[1]),
    bifurcations=[("hopf", z) for z in _FIRING],
)
def fitzhugh(x, y, z, a=0.7, b=0.8, c=3):
    return [c * (y + x - x**3 / 3 + z), -(x - a + b * y) / c]


def _toggle_fates(u, v, alpha):
    """Apart from the diagonal, the rests have u v = 1 and u + v = alpha."""
    gap = np.sign(u - v) * np.sqrt(np.maximum(alpha**2 - 4, 0))
    root = np.sqrt(alpha**2 / 4 + 1 / 27)
    even = np.cbrt(alpha / 2 + root) + np.cbrt(alpha / 2 - root)
    return [rests(gap == 0, even, even), rests(gap != 0, (alpha + gap) / 2, (alpha - gap) / 2)]


@published(
    "Gardner, Cantor and Collins 2000, Nature 403, with equal promoters",
    vary=("alpha", 0.5, 10.5),
    starts={"u": (0.1, 5), "v": (0.1, 5)},
    time=3,
    fates=_toggle_fates,
    stable=lambda alpha: 1 + (alpha > 2),
    bifurcations=[("pitchfork", 2)],
)
def toggle_switch(u, v, alpha, beta=2, gamma=2):
    return [alpha / (1 + v**beta) - u, alpha / (1 + u**gamma) - v]


@published(
    "Guckenheimer and Holmes 1983, Nonlinear Oscillations, Dynamical Systems, and Bifurcations",
    vary=("gamma", 0.05, 0.45),
    starts={"u": (-1.2, 1.5), "v": (-0.5, 0.5)},
    space="real",
    forcing_period=2 * np.pi,
    time=7,
    chaotic=True,
)
def duffing(t, u, v, gamma, delta=0.25):
    return [v, u - u**3 - delta * v + gamma * cos(t)]


@published(
    "May 1976, Nature 261",
    kind="map",
    vary=("a", 0.5, 4),
    starts={"X": (0.01, 0.9)},
    space="unit",
    time=10,
    rewritten=lambda X, a: [a * (X - X**2)],
    fates=lambda a: [
        rests(a < 1, 0),
        rests((a > 1) & (a < 3), 1 - 1 / a),
        cycles((a > 3) & (a < 1 + np.sqrt(6)), mean=[(a + 1) / (2 * a)], period=2),
        cycles((a > 1 + np.sqrt(8)) & (a < 3.841), period=3),
    ],
    exponent=lambda a: np.select(
        [a < 1, a < 3, a < 1 + np.sqrt(6), a == 4],
        [log(a), log(abs(2 - a)), log(abs(4 + 2 * a - a**2)) / 2, log(2)],
        np.nan,
    ),
    chaotic=True,
)
def logistic_map(X, a):
    return [a * X * (1 - X)]


def _henon_fates(a, b):
    x = (b - 1 + np.sqrt((1 - b) ** 2 + 4 * a)) / (2 * a)
    first, second = 3 * (1 - b) ** 2 / 4, (1 - b) ** 2 + (1 + b) ** 2 / 4
    mean = (1 - b) / (2 * a)
    return [
        rests(a < first, x, b * x),
        cycles((a > first) & (a < second), mean=[mean, b * mean], period=2),
    ]


@published(
    "Hénon 1976, Commun. Math. Phys. 50, with its parameters",
    kind="map",
    vary=("a", 0.1, 1.4),
    starts={"x": (-0.5, 0.5), "y": (-0.1, 0.1)},
    space="real",
    time=10,
    fates=_henon_fates,
    chaotic=True,
)
def henon(x, y, a, b=0.3):
    return [y + 1 - a * x**2, b * x]


@published(
    "Lozi 1978, J. Phys. Colloq. 39, with its parameters",
    kind="map",
    vary=("a", 0.1, 1.7),
    starts={"x": (-0.3, 0.3), "y": (-0.1, 0.1)},
    space="real",
    time=10,
    rewritten=lambda x, y, a, b: [1 + y - where(x > 0, a * x, -a * x), b * x],
    fates=lambda a, b: [rests(a < 1 - b, 1 / (1 + a - b), b / (1 + a - b))],
    chaotic=True,
)
def lozi(x, y, a, b=0.5):
    return [1 - a * abs(x) + y, b * x]


@published(
    "Stommel 1961, Tellus 13, with its parameters",
    kind="switch",
    vary=("R", 1, 3),
    starts={"x": (0.01, 1), "y": (0.01, 1)},
    time=3,
    fates=lambda: [rests(True)],
)
def stommel(x, y, R, delta=1 / 6, lam=1 / 5):
    f = (-y + R * x) / lam
    return [delta * (1 - x) - abs(f) * x, 1 - y - abs(f) * y]


@published(
    "Glass and Pasternack 1978, J. Math. Biol. 6, for a ring of three repressors",
    kind="switch",
    vary=("theta", 0.2, 0.8),
    starts={"x": (0.6, 1), "y": (0.01, 0.4), "z": (0.01, 0.9)},
    time=1,
    rewritten=lambda x, y, z, theta: [
        heaviside(theta - z, 0.0) - x,
        heaviside(theta - x, 0.0) - y,
        heaviside(theta - y, 0.0) - z,
    ],
    # At a half, each sixth of the cycle lasts the logarithm of the golden ratio.
    fates=lambda theta: [
        cycles(True, period=np.where(np.isclose(theta, 0.5, 0, 1e-9), 6 * np.arcsinh(0.5), np.nan))
    ],
    stable=lambda: 0,
    costly=True,
)
def glass_network(x, y, z, theta):
    return [where(z < theta, 1, 0) - x, where(x < theta, 1, 0) - y, where(y < theta, 1, 0) - z]


@published(
    "Matsumoto, Chua and Komuro 1985, IEEE Trans. Circuits Syst. 32",
    kind="switch",
    vary=("alpha", 5, 9.5),
    starts={"x": (0.1, 1), "y": (-0.1, 0.1), "z": (-0.5, 0.1)},
    space="real",
    time=2,
    rewritten=lambda x, y, z, alpha, beta, m0, m1: [
        alpha * (y - (1 + m1) * x - (m0 - m1) * minimum(maximum(x, -1), 1)),
        x - y + z,
        -beta * y,
    ],
    chaotic=True,
)
def chua(x, y, z, alpha, beta=100 / 7, m0=-8 / 7, m1=-5 / 7):
    f = m1 * x + (m0 - m1) * (abs(x + 1) - abs(x - 1)) / 2
    return [alpha * (y - x - f), x - y + z, -beta * y]


def _sticks(x, F):
    """Each swing is shorter by 2 F, until the spring cannot overcome the friction."""
    swings = np.ceil((x - F) / (2 * F))
    return [rests(True, (-1) ** swings * (x - 2 * F * swings), 0)]


@published(
    "Andronov, Vitt and Khaikin 1966, Theory of Oscillators",
    kind="switch",
    vary=("F", 0.05, 1),
    starts={"x": (1.1, 3), "v": (0, 0)},
    space="real",
    time=4,
    switch=lambda v: v,
    rewritten=lambda x, v, F: [v, where(v > 0, -x - F, -x + F)],
    fates=_sticks,
)
def dry_friction(x, v, F):
    return [v, -x - F * sign(v)]


@published(
    "Lapicque 1907, J. Physiol. Pathol. Gén. 9, with the usual reset",
    kind="event",
    vary=("I", 0.5, 3),
    starts={"V": (0, 0.9)},
    space="real",
    time=13,
    jumps=[Jump(rises=lambda V: V - 1, to=lambda: [0.0])],
    fates=lambda I, tau: [rests(I < 1, I), cycles(I > 1, period=tau * log(I / (I - 1)))],
)
def integrate_and_fire(V, I, tau=10):
    return [(-V + I) / tau]


@published(
    "Izhikevich 2003, IEEE Trans. Neural Netw. 14, with its parameters for regular spiking",
    kind="event",
    vary=("I", 0, 20),
    starts={"v": (-70, -60), "u": (-14, -12)},
    space="real",
    time=30,
    jumps=[Jump(rises=lambda v: v - 30, to=lambda u: [-65.0, u + 8])],
)
def izhikevich(v, u, I, a=0.02, b=0.2):
    return [0.04 * v**2 + 5 * v + 140 - u + I, a * (b * v - u)]


@reactions(
    "Schlögl 1972, Z. Phys. 253",
    vary=("k3", 120, 280),
    start={"X": 0},
    changes=[[1], [-1], [1], [-1]],
    caps=[1000],
    time=0.5,
    ending="stationary",
)
def schlogl(X, k3, k1=0.03, k2=1e-4, k4=3.5):
    return [k1 * X * (X - 1) / 2, k2 * X * (X - 1) * (X - 2) / 6, k3, k4 * X]


def _expression_moments(kR, gR, kP, gP):
    r, p = kR / gR, kR * kP / (gR * gP)
    return [r, p, r, p * (1 + kP / (gR + gP))]


@reactions(
    "Thattai and van Oudenaarden 2001, PNAS 98",
    vary=("kR", 0.2, 2),
    start={"r": 0, "p": 0},
    changes=[[1, 0], [-1, 0], [0, 1], [0, -1]],
    caps=[22, 110],
    time=3,
    mean=lambda kR, gR, kP, gP, t: [
        kR / gR * (1 - exp(-gR * t)),
        kR * kP / (gR * gP) * (1 - (gR * exp(-gP * t) - gP * exp(-gR * t)) / (gR - gP)),
    ],
    ending="stationary",
    answer=_expression_moments,
)
def gene_expression(r, p, kR, gR=1, kP=2, gP=0.4):
    return [kR, gR * r, kP * r, gP * p]


def _telegraph_moments(lam, mu, nu, delta):
    on = lam / (lam + mu)
    n = on * nu / delta
    return [on, n, on * (1 - on), n + on * (1 - on) * nu**2 / (delta * (lam + mu + delta))]


@reactions(
    "Peccoud and Ycart 1995, Theor. Popul. Biol. 48",
    vary=("lam", 0.001, 1),
    start={"on": 0, "n": 0},
    changes=[[1, 0], [-1, 0], [0, 1], [0, -1]],
    caps=[1, 220],
    time=3,
    ending="stationary",
    answer=_telegraph_moments,
)
def telegraph(on, n, lam, mu=0.05, nu=100, delta=1):
    return [lam * (1 - on), mu * on, nu * on, delta * n]
