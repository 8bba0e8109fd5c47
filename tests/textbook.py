"""Textbook systems with known bifurcations, written as a user would write them."""

import jaxgame as jg


def _brusselator(t, u, p):
    x, y = u
    return [p["a"] - (p["b"] + 1) * x + x**2 * y, p["b"] * x - x**2 * y]


def _lorenz(t, u, p):
    x, y, z = u
    return [p["sigma"] * (y - x), p["rho"] * x - y - x * z, x * y - p["beta"] * z]


def _rosenzweig(t, u, p):
    x, y = u
    return [x * (1 - x / p["K"]) - x * y / (1 + x), x * y / (1 + x) - p["d"] * y]


def _bautin(t, u, p):
    x, y = u
    s = x**2 + y**2
    g = p["b1"] + p["b2"] * s - s**2
    return [g * x - y, x + g * y]


def _takens(t, u, p):
    x, y = u
    return [y, p["b1"] + p["b2"] * x + x**2 - x * y]


def _bazykin(t, u, p):
    x, y = u
    eaten = x * y / (1 + p["alpha"] * x)
    return [x - eaten - 0.01 * x**2, -y + eaten - p["delta"] * y**2]


def _van_der_pol(t, u, p):
    x, y = u
    return [y, p["mu"] * (1 - x**2) * y - x]


def _rossler(t, u, p):
    x, y, z = u
    return [-y - z, x + 0.2 * y, 0.2 + z * (x - p["c"])]


XY, XYZ = ("x", "y"), ("x", "y", "z")
BRUSSELATOR = jg.ODE(_brusselator, XY, {"a": 1, "b": 3})
LORENZ = jg.ODE(_lorenz, XYZ, {"sigma": 10, "rho": 28, "beta": 8 / 3})
ROSENZWEIG = jg.ODE(_rosenzweig, XY, {"K": 4, "d": 0.5}, population=True)
BAUTIN = jg.ODE(_bautin, XY, {"b1": -3 / 16, "b2": 1})
TAKENS = jg.ODE(_takens, XY, {"b1": -0.1, "b2": -1})
BAZYKIN = jg.ODE(_bazykin, XY, {"alpha": 0.5, "delta": 0}, population=True)
VAN_DER_POL = jg.ODE(_van_der_pol, XY, {"mu": 1})
ROSSLER = jg.ODE(_rossler, XYZ, {"c": 2.5})
