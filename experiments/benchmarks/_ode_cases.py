"""The benchmark's models: as a jaxgame user writes them, and as scalar formulas for the peers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

T1 = 100.0


class Case(NamedTuple):
    title: str
    model: Callable[[Any], Any]
    """Takes the package, which the peers' processes never import."""
    field: Callable[..., list[Any]]
    """Takes a library that has `sin`, the time, the states and the two swept values."""
    axes: dict[str, tuple[float, float]]
    x0: list[float]
    side: int
    """Of the grid for the fast solvers. A multiple of 64."""

    def values(self, side: int) -> dict[str, np.ndarray]:
        """The axes of the grid, or of the coarser one that takes every k-th value."""
        return {k: np.linspace(*v, self.side)[:: self.side // side] for k, v in self.axes.items()}

    def points(self, side: int) -> np.ndarray:
        return np.stack(np.meshgrid(*self.values(side).values(), indexing="ij"), -1).reshape(-1, 2)


def _dot(row: list[Any], x: list[Any]) -> Any:
    terms = [a * b for a, b in zip(row, x, strict=True) if not (isinstance(a, float) and a == 0)]
    return sum(terms[1:], terms[0])


def density(n: int, side: int) -> Case:
    rng = np.random.default_rng(n)
    payoff = [[0.8, 10.0], [1.0, 9.0]] if n == 2 else rng.uniform(0.5, 10, (n, n)).tolist()
    growth = [1.0, 5.0] if n == 2 else rng.uniform(0.5, 4, n).tolist()

    def field(lib: Any, t: Any, x: list[Any], r2: Any, c: Any) -> list[Any]:
        rows = [payoff[0], [c, *payoff[1][1:]], *payoff[2:]]
        rates = [growth[0], r2, *growth[2:]]
        square = sum(x[1:], x[0]) ** 2
        return [r * xi * (1 - square / _dot(a, x)) for r, xi, a in zip(rates, x, rows, strict=True)]

    return Case(
        f"density game, {n} strategies",
        lambda jg: jg.DensityGame(payoff, growth),
        field,
        {"r2": (0.5, 8), "payoff[1,0]": (0.5, 2)},
        [2 / n] * n,
        side,
    )


def _public_goods(lib: Any, t: Any, x: list[Any], r: Any, d: Any, size: float = 8.5) -> list[Any]:
    filled = x[0] + x[1]
    z = 1 - filled
    alone = z ** (size - 1)
    share = r * (1 - (1 - z * alone) / (size * filled)) / filled
    cooperator = (r - 1) * (1 - alone) - x[1] * share
    return [x[0] * (z * cooperator - d), x[1] * (z * x[0] * share - d)]


# Vano, Wildenberg, Anderson, Noel and Sprott (2006).
_GROWTH = np.array([1, 0.72, 1.53, 1.27])
_HARM = _GROWTH[:, None] * np.array(
    [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
)
_ROWS, _RATES = _HARM.tolist(), _GROWTH.tolist()


def _chaos(lib: Any, t: Any, x: list[Any], r2: Any, harm: Any) -> list[Any]:
    rows = [[_ROWS[0][0], harm, *_ROWS[0][2:]], *_ROWS[1:]]
    rates = [_RATES[0], r2, *_RATES[2:]]
    return [xi * (r - _dot(a, x)) for r, xi, a in zip(rates, x, rows, strict=True)]


def _seasons(lib: Any, t: Any, x: list[Any], period: Any, amplitude: Any) -> list[Any]:
    season = 1 + amplitude * lib.sin(2 * np.pi / period * t)
    crowd = (x[0] + x[1]) ** 2 / season
    return [
        season * x[0] * (1 - crowd / (0.8 * x[0] + 10 * x[1])),
        3 * x[1] * (1 - crowd / (x[0] + 9 * x[1])),
    ]


def _seasons_model(jg: Any) -> Any:
    import jax.numpy as jnp

    def field(t: Any, x: Any, p: Any) -> list[Any]:
        return _seasons(jnp, t, x, p["T"], p["a"])

    return jg.ODE(field, ("x1", "x2"), {"T": 10, "a": 0.2}, population=True, forcing_period="T")


CASES = {
    "density2": density(2, 512),
    "density4": density(4, 256),
    "density8": density(8, 128),
    "goods": Case(
        "public goods, groups of 8.5",
        lambda jg: jg.PublicGoods(8.5, 3, 0, 0.5),
        _public_goods,
        {"multiplier": (3, 5), "death": (0.3, 0.6)},
        [0.2, 0.2],
        256,
    ),
    "chaos": Case(
        "chaotic Lotka-Volterra, 4 species",
        lambda jg: jg.LotkaVolterra(_GROWTH, _HARM),
        _chaos,
        {"r2": (0.68, 0.76), "interaction[0,1]": (1.0, 1.2)},
        [0.3, 0.4, 0.2, 0.3],
        256,
    ),
    "seasons": Case(
        "a user's model with seasons",
        _seasons_model,
        _seasons,
        {"T": (4, 24), "a": (0, 0.5)},
        [1.0, 1.0],
        256,
    ),
}


@functools.cache
def case_named(name: str) -> Case:
    """One of the six, or a larger density game such as "density32"."""
    return CASES.get(name) or density(int(name.removeprefix("density")), 64)
