"""Planar models by methods that share nothing with the package: algebra, and mpmath.

Bazykin's model is
    x' = x - x y / (1 + alpha x) - x² / 100,    y' = -y + x y / (1 + alpha x) - delta y²
"""

import mpmath
import numpy as np

BAZYKIN_HOPF = np.sort(np.roots([1, -0.99, 0.01]))
"""With delta = 0, the alpha at which x = 1 / (1 - alpha) is the top of the prey's isocline."""


def prey_isocline(x, alpha):
    return (1 - x / 100) * (1 + alpha * x)


def bazykin(x, y, alpha, delta):
    eaten = x * y / (1 + alpha * x)
    return mpmath.matrix([x - eaten - x**2 / 100, -y + eaten - delta * y**2])


def balance(x, alpha, delta):
    """The predator's growth rate on the prey's isocline. Its zeros are the equilibria."""
    return -1 + x / (1 + alpha * x) - delta * prey_isocline(x, alpha)


def jacobian(x, alpha, delta):
    y, s = prey_isocline(x, alpha), 1 + alpha * x
    rows = [[1 - y / s**2 - x / 50, -x / s], [y / s**2, -1 + x / s - 2 * delta * y]]
    return mpmath.matrix(rows)


def trace(x, alpha, delta):
    matrix = jacobian(x, alpha, delta)
    return matrix[0, 0] + matrix[1, 1]


def first_lyapunov(field, rest, jacobian):
    """l1 = Re(i g20 g11 + ω g21) / 2ω², from z' = iωz + Σ g_jk z^j z̄^k / j! k! in the plane."""
    matrix = mpmath.matrix(jacobian)
    omega = mpmath.sqrt(mpmath.det(matrix))
    q = mpmath.matrix([matrix[0, 1], 1j * omega - matrix[0, 0]])
    q /= mpmath.norm(q)
    basis = mpmath.matrix([[q[0], mpmath.conj(q[0])], [q[1], mpmath.conj(q[1])]])
    inverse, rest = basis**-1, mpmath.matrix(rest)

    def rate(z, conjugate):
        state = rest + basis * mpmath.matrix([z, conjugate])
        return (inverse * mpmath.matrix(field(*state)))[0]

    g20, g11, g21 = (mpmath.diff(rate, (0, 0), order) for order in ((2, 0), (1, 1), (2, 1)))
    return mpmath.re(1j * g20 * g11 + omega * g21) / (2 * omega**2)


def lyapunov(x, alpha, delta):
    rest = [x, prey_isocline(x, alpha)]
    return first_lyapunov(lambda *u: bazykin(*u, alpha, delta), rest, jacobian(x, alpha, delta))


def junction(kind, x, alpha, delta):
    """The (alpha, delta) of the point of codimension two that is near this guess."""

    def slope(order):
        return lambda x, *p: mpmath.diff(lambda x: balance(x, *p), x, order)

    conditions = {
        "cusp": (slope(1), slope(2)),
        "bogdanov_takens": (slope(1), trace),
        "bautin": (trace, lyapunov),
    }
    with mpmath.workdps(30):
        _, *place = mpmath.findroot([balance, *conditions[kind]], (x, alpha, delta))
    return [float(value) for value in place]
