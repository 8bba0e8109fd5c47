"""Growth, competition, predation and harvest."""

import numpy as np
from scipy.special import lambertw

from experiments.collection.entry import Jump, Regime, cycles, published, reactions, rests
from experiments.collection.maths import exp, expm1, heaviside, log, log1p, where
from jaxgame import Outcome


@published(
    "Schaefer 1954, Bull. Inter-Am. Trop. Tuna Comm. 1",
    vary=("E", 0, 200),
    starts={"N": (10, 2e4)},
    time=3,
    rewritten=lambda N, E, r, K, q: [(r - q * E) * N - r / K * N**2],
    fates=lambda E, r, K, q: [rests(q * E < r, K * (1 - q * E / r)), rests(q * E > r, 0)],
    stable=lambda: 1,
    exponent=lambda E, r, q: -abs(r - q * E),
    bifurcations=[("transcritical", 100)],
)
def schaefer(N, E, r=1, K=1e4, q=0.01):
    return [r * N * (1 - N / K) - q * E * N]


@published(
    "Fox 1970, Trans. Am. Fish. Soc. 99",
    vary=("E", 0, 500),
    starts={"N": (10, 2e4)},
    time=3,
    rewritten=lambda N, E, r, K, q: [N * (r * log(K / N) - q * E)],
    fates=lambda E, r, K, q: [rests(True, K * exp(-q * E / r))],
    stable=lambda: 1,
    exponent=lambda r: -r,
)
def fox(N, E, r=0.5, K=1e4, q=0.01):
    return [r * N * (log(K) - log(N)) - q * E * N]


@published(
    "Volterra 1926, Nature 118",
    vary=("a", 0.2, 3),
    starts={"x": (1, 15), "y": (1, 20)},
    time=8,
    rewritten=lambda x, y, a, b, c, d: [x * (a - b * y), y * (d * x - c)],
    fates=lambda a, b, c, d: [Regime(True, Outcome.NEUTRAL, (c / d, a / b))],
    stable=lambda: 0,
)
def lotka_volterra(x, y, a, b=0.1, c=1.5, d=0.075):
    return [a * x - b * x * y, -c * y + d * x * y]


@published(
    "Gause 1934, The Struggle for Existence",
    vary=("alpha", 0.5, 2.5),
    starts={"N1": (1, 100), "N2": (1, 90)},
    time=10,
    fates=lambda alpha, K1, K2: [rests(alpha < K1 / K2, K1, 0), rests(alpha > K1 / K2)],
    stable=lambda alpha, K1, K2: 1 + (alpha > K1 / K2),
    bifurcations=[("transcritical", 1.25)],
)
def gause(N1, N2, alpha, beta=1.1, b1=0.8, b2=0.6, K1=100, K2=80):
    return [b1 * N1 * (K1 - (N1 + alpha * N2)) / K1, b2 * N2 * (K2 - (N2 + beta * N1)) / K2]


@published(
    "Rosenzweig and MacArthur 1963, Am. Nat. 97",
    vary=("K", 0.5, 8),
    starts={"R": (0.1, 3), "C": (0.1, 3)},
    time=20,
    fates=lambda K: [rests(K < 1, K, 0), rests((K > 1) & (K < 3), 1, 2 - 2 / K), cycles(K > 3)],
    stable=lambda K: K < 3,
    bifurcations=[("transcritical", 1), ("hopf", 3)],
)
def rosenzweig_macarthur(R, C, K, r=1, a=1, h=1, e=1, m=0.5):
    return [
        r * R * (1 - R / K) - a * R * C / (1 + a * h * R),
        e * a * R * C / (1 + a * h * R) - m * C,
    ]


# The prey's isocline has its peak at V = J.
_ENRICHED = 1 + 1 / (1 - 1 / expm1(1))


@published(
    "Rosenzweig 1971, Science 171",
    vary=("K", 0.3, 6),
    starts={"V": (0.1, 3), "P": (0.1, 3)},
    time=20,
    rewritten=lambda V, P, K, r, k, c, A, J: [
        r * V * (1 - V / K) + k * P * expm1(-c * V),
        -A * k * P * exp(-c * J) * expm1(c * (J - V)),
    ],
    fates=lambda K: [
        rests(K < 1, K, 0),
        rests((K > 1) & (K < _ENRICHED), 1, (1 / K - 1) / expm1(-1)),
        cycles(K > _ENRICHED),
    ],
    stable=lambda K: K < _ENRICHED,
    bifurcations=[("transcritical", 1), ("hopf", _ENRICHED)],
)
def enrichment(V, P, K, r=1, k=1, c=1, A=0.5, J=1):
    return [
        r * V * (1 - V / K) - k * P * (1 - exp(-c * V)),
        A * k * P * (exp(-c * J) - exp(-c * V)),
    ]


# The folds lie on Q = 2 u³ / (u² - 1) and R = 2 u³ / (1 + u²)².
_OUTBREAK = sorted(2 * u**3 / (1 + u**2) ** 2 for u in np.roots([2, -10, 0, 10]) if u > 0)


@published(
    "Ludwig, Jones and Holling 1978, J. Anim. Ecol. 47",
    vary=("R", 0.2, 0.8),
    starts={"u": (0.05, 10)},
    time=10,
    fates=lambda: [rests(True)],
    stable=lambda R: 1 + ((_OUTBREAK[0] < R) & (_OUTBREAK[1] > R)),
    bifurcations=[("fold", R) for R in _OUTBREAK],
)
def budworm(u, R, Q=10):
    return [R * u * (1 - u / Q) - u**2 / (1 + u**2)]


@published(
    "Hastings and Powell 1991, Ecology 72, with its parameters",
    vary=("b1", 2, 6.2),
    starts={"x": (0.6, 0.9), "y": (0.1, 0.3), "z": (7, 10)},
    time=60,
    chaotic=True,
)
def food_chain(x, y, z, b1, a1=5, a2=0.1, b2=2, d1=0.4, d2=0.01):
    f1, f2 = a1 * x / (1 + b1 * x), a2 * y / (1 + b2 * y)
    return [x * (1 - x) - f1 * y, f1 * y - f2 * z - d1 * y, f2 * z - d2 * z]


@published(
    "May and Leonard 1975, SIAM J. Appl. Math. 29",
    vary=("alpha", 0.5, 2),
    starts={"N1": (0.1, 1), "N2": (0.1, 0.8), "N3": (0.1, 0.5)},
    time=30,
    fates=lambda alpha, beta: [
        rests(alpha + beta < 2, *[1 / (1 + alpha + beta)] * 3),
        Regime(alpha + beta > 2, Outcome.HETEROCLINIC),
    ],
    stable=lambda alpha, beta: alpha + beta < 2,
    bifurcations=[("hopf", 1.2)],
    costly=True,
)
def may_leonard(N1, N2, N3, alpha, beta=0.8):
    return [
        N1 * (1 - N1 - alpha * N2 - beta * N3),
        N2 * (1 - beta * N1 - N2 - alpha * N3),
        N3 * (1 - alpha * N1 - beta * N2 - N3),
    ]


def _least_resource_wins(D, S0, m1, m2, a1, a2, y):
    first, second = (a * D / np.maximum(m - D, 1e-9) for m, a in [(m1, a1), (m2, a2)])
    return [
        rests(first < np.minimum(second, S0), first, y * (S0 - first), 0),
        rests(second < np.minimum(first, S0), second, 0, y * (S0 - second)),
        rests(np.minimum(first, second) > S0, S0, 0, 0),
    ]


@published(
    "Hsu, Hubbell and Waltman 1977, SIAM J. Appl. Math. 32",
    vary=("D", 0.05, 1),
    starts={"S": (0.1, 2), "x1": (0.01, 1), "x2": (0.01, 1)},
    time=8,
    fates=_least_resource_wins,
    stable=lambda: 1,
    bifurcations=[("transcritical", 6 / 7)],
)
def chemostat(S, x1, x2, D, S0=2, m1=0.6, m2=1.2, a1=0.1, a2=0.8, y=0.5):
    return [
        (S0 - S) * D - m1 / y * x1 * S / (a1 + S) - m2 / y * x2 * S / (a2 + S),
        m1 * x1 * S / (a1 + S) - D * x1,
        m2 * x2 * S / (a2 + S) - D * x2,
    ]


def _occupancy(D, c1, c2, m):
    p1 = np.maximum(0, 1 - D - m / c1)
    return [rests(True, p1, np.maximum(0, 1 - D - m / c2 - p1 * (1 + c1 / c2)))]


@published(
    "Tilman, May, Lehman and Nowak 1994, Nature 371",
    vary=("D", 0, 1),
    starts={"p1": (0.01, 0.5), "p2": (0.01, 0.5)},
    space="shares",
    time=30,
    fates=_occupancy,
    stable=lambda: 1,
    bifurcations=[("transcritical", 0.5), ("transcritical", 0.875)],
)
def extinction_debt(p1, p2, D, c1=0.2, c2=0.8, m=0.1):
    return [c1 * p1 * (1 - D - p1) - m * p1, c2 * p2 * (1 - D - p1 - p2) - m * p2 - c1 * p1 * p2]


@published(
    "Arditi and Ginzburg 1989, J. Theor. Biol. 139",
    vary=("a", 0.2, 2.5),
    starts={"N": (0.1, 1), "P": (0.05, 1)},
    time=15,
    rewritten=lambda N, P, a, r, K, h, e, m: [
        N * (r * (1 - N / K) - a * (P / (P + a * h * N))),
        P * (e * a * (N / (P + a * h * N)) - m),
    ],
)
def ratio_dependent(N, P, a, r=1, K=1, h=1, e=1, m=0.4):
    g = a * (N / P) / (1 + a * h * (N / P))
    return [r * N * (1 - N / K) - g * P, e * g * P - m * P]


@published(
    "Ricker 1954, J. Fish. Res. Board Can. 11",
    kind="map",
    vary=("r", 0.1, 4),
    starts={"N": (1, 300)},
    time=10,
    rewritten=lambda N, r, K: [exp(log(N) + r - r * N / K)],
    # The period doubles again at 2.526 (May and Oster 1976, Am. Nat. 110).
    fates=lambda r, K: [rests(r < 2, K), cycles((r > 2) & (r < 2.526), mean=[K], period=2)],
    exponent=lambda r: np.where(r < 2, log(abs(1 - r)), np.nan),
    chaotic=True,
)
def ricker(N, r, K=100):
    return [N * exp(r * (1 - N / K))]


@published(
    "Hassell 1975, J. Anim. Ecol. 44",
    kind="map",
    vary=("lam", 0.5, 40),
    starts={"N": (1, 300)},
    time=10,
    rewritten=lambda N, lam, a, b: [lam * N * exp(-b * log1p(a * N))],
    fates=lambda lam, a, b: [
        rests(lam < 1, 0),
        rests((lam > 1) & (b * (1 - lam ** (-1 / b)) < 2), (lam ** (1 / b) - 1) / a),
    ],
)
def hassell(N, lam, a=0.01, b=5):
    return [lam * N * (1 + a * N) ** -b]


@published(
    "Skellam 1951, Biometrika 38",
    kind="map",
    vary=("R", 0.2, 3),
    starts={"x": (0.01, 1)},
    time=10,
    rewritten=lambda x, R: [-expm1(-R * x)],
    fates=lambda R: [rests(R < 1, 0), rests(R > 1, 1 + lambertw(-R * exp(-R)).real / R)],
    exponent=lambda R: np.where(R < 1, log(R), log(-lambertw(-R * exp(-R)).real)),
)
def skellam(x, R):
    return [1 - exp(-R * x)]


@published(
    "Beddington, Free and Lawton 1975, Nature 255",
    kind="map",
    vary=("a", 0.02, 0.45),
    starts={"H": (2, 12), "P": (0.5, 4)},
    time=10,
    rewritten=lambda H, P, a, r, K, c: [
        H * exp(r * (1 - H / K)) * exp(-a * P),
        -c * H * expm1(-a * P),
    ],
    # On the host's own cycle its mean is K, so its geometric mean is less.
    fates=lambda a, K, c: [cycles(a * c * K < 1, mean=[K, 0], period=2)],
    chaotic=True,
)
def host_parasitoid(H, P, a, r=2.2, K=10, c=1):
    return [H * exp(r * (1 - H / K) - a * P), c * H * (1 - exp(-a * P))]


def _aggregated_rest(k, F, a):
    P = k * (F ** (1 / k) - 1) / a
    return [rests(True, F * P / (F - 1), P)]


@published(
    "May 1978, J. Anim. Ecol. 47",
    kind="map",
    vary=("k", 0.2, 0.95),
    starts={"H": (5, 50), "P": (2, 30)},
    time=20,
    rewritten=lambda H, P, k, F, a: [
        F * H * exp(-k * log1p(a * P / k)),
        -H * expm1(-k * log1p(a * P / k)),
    ],
    fates=_aggregated_rest,
)
def aggregated_attacks(H, P, k, F=2, a=0.1):
    return [F * H * (1 + a * P / k) ** -k, H * (1 - (1 + a * P / k) ** -k)]


@published(
    "Costantino, Desharnais, Cushing and Dennis 1997, Science 275, with its parameters",
    kind="map",
    vary=("cpa", 0, 1),
    starts={"L": (50, 300), "P": (5, 100), "A": (20, 120)},
    time=20,
    chaotic=True,
)
def flour_beetles(L, P, A, cpa, b=6.598, cel=0.01209, cea=0.01155, mul=0.2055, mua=0.96):
    return [b * A * exp(-cel * L - cea * A), L * (1 - mul), P * exp(-cpa * A) + A * (1 - mua)]


def _refuge_fates(Rc, r, lam, h, e, m):
    balance = m / (lam * (e - m * h))
    return [cycles(Rc < balance), rests(Rc > balance, Rc, e * r * Rc / m)]


@published(
    "Křivan 2011, J. Theor. Biol. 274, after Gause, Smaragdova and Witt 1936",
    kind="switch",
    vary=("Rc", 0.2, 2),
    starts={"R": (0.5, 3), "C": (0.5, 2)},
    time=10,
    switch=lambda R, Rc: R - Rc,
    fates=_refuge_fates,
)
def refuge(R, C, Rc, r=1, lam=1, h=0.05, e=0.5, m=0.5):
    f = where(Rc < R, lam * R / (1 + h * lam * R), 0)
    return [r * R - C * f, (e * f - m) * C]


@published(
    "Meza, Bhaya, Kaszkurewicz and Costa 2005, Theor. Popul. Biol. 67",
    kind="switch",
    vary=("level", 0.1, 1.3),
    starts={"x": (0.02, 1.5)},
    time=3,
    switch=lambda x, level: x - level,
    rewritten=lambda x, level, r, K, E: [x * (r * (1 - x / K) - E * heaviside(x - level, 0.0))],
    fates=lambda level, r, K, E: [rests(True, np.clip(level, K * (1 - E / r), K))],
    stable=lambda: 1,
)
def threshold_harvest(x, level, r=1, K=1, E=0.6):
    return [r * x * (1 - x / K) - where(x > level, E * x, 0)]


@published(
    "Zhang, Shuai and Wang 2003, Nonlinear Anal. Real World Appl. 4",
    kind="event",
    vary=("E", 0.05, 0.9),
    starts={"x": (5, 150)},
    time=2.3,
    jumps=[Jump(every=1, to=lambda x, E: [x - E * x])],
    fates=lambda E, r, K: [
        cycles(r + log(1 - E) > 0, mean=[K * (1 + log(1 - E) / r)], period=1),
        rests(r + log(1 - E) < 0, 0),
    ],
)
def pulse_harvest(x, r=1, K=100):
    return [r * x * (1 - x / K)]


@published(
    "Tang and Cheke 2005, J. Math. Biol. 50",
    kind="event",
    vary=("tau", 0.1, 3),
    starts={"x": (0.3, 1.5), "y": (0.5, 3)},
    time=5,
    jumps=[Jump(rises=lambda x: x - 1.8, to=lambda x, y, tau: [(1 - 0.4) * x, y + tau])],
)
def pest_control(x, y, a=1, b=0.5, c=0.3, d=0.6):
    return [x * (a - b * y), y * (c * x - d)]


@reactions(
    "Kendall 1948, Ann. Math. Stat. 19",
    vary=("lam", 0.1, 0.8),
    start={"n": 1},
    changes=[[1], [-1]],
    caps=[200],
    time=2,
    mean=lambda n, lam, mu, t: [n * exp((lam - mu) * t)],
    ending="extinction",
    answer=lambda lam, mu: -log(1 - lam / mu) / lam,
)
def birth_death(n, lam, mu=1):
    return [lam * n, mu * n]


@reactions(
    "Reuter 1961, Proc. Fourth Berkeley Symp. 2",
    vary=("gamma", 0.05, 0.3),
    start={"m": 4, "n": 6},
    changes=[[1, 0], [0, 1], [-1, 0], [0, -1]],
    caps=[50, 50],
    time=2,
    ending="fixation",
)
def competition_process(m, n, gamma, alpha=1, beta=1, delta=0.15, c=0.1):
    return [alpha * m, beta * n, m * (c * m + gamma * n), n * (delta * m + c * n)]
