"""What the equations say beside a point, by NumPy alone: whether it is a rest, and how stable.

States are along the first axis here, and points along the last.
"""

import numpy as np

from experiments.collection.entry import Entry
from experiments.collection.referee import field

# A state that is exactly zero is evaluated here, where x / (x + y) and x log x have a value.
_ALL_BUT_ZERO = 1e-100
# The parts of a step, which no symmetry of a model keeps along a kink.
_UNEVEN = np.array([0.7, 0.2, 0.4])


def _off_zero(entry: Entry, x: np.ndarray) -> np.ndarray:
    return np.where(entry.bounded[:, None] & (x == 0), _ALL_BUT_ZERO, x)


def _scales(entry: Entry, x: np.ndarray) -> np.ndarray:
    return np.where(entry.bounded[:, None], x, entry.sizes[:, None])


def is_at_rest(entry: Entry, x: np.ndarray, value: np.ndarray, within: float) -> np.ndarray:
    """Whether each rate changes sign, or all but vanishes, `within` a relative distance of `x`.

    Unlike a small residual, that also holds for a rest on a switch.
    """
    x = _off_zero(entry, x)
    rates = []
    for direction in [0, *np.random.default_rng(0).uniform(-1, 1, (12, len(x), 1))]:
        for y in (x + side * within * direction * _scales(entry, x) for side in (-1, 1)):
            rates.append(field(entry, y, value) - (y if entry.kind == "map" else 0))
    negligible = 1e-6 * within * entry.sizes[:, None] / entry.time
    return ((np.nanmin(rates, 0) <= negligible) & (np.nanmax(rates, 0) >= -negligible)).all(0)


def jacobian(entry: Entry, x: np.ndarray, value: np.ndarray) -> np.ndarray:
    """By differences, as (point, row, column). NaN at a kink, a jump or a singularity."""
    x = _off_zero(entry, x)
    h = 1e-7 * np.maximum(abs(x), 0.01 * entry.sizes[:, None])
    here = field(entry, x, value)

    def change(step: np.ndarray) -> np.ndarray:  # One-sided, so that it crosses no edge.
        near, far = field(entry, x + step, value), field(entry, x + 2 * step, value)
        return (4 * near - far - 3 * here) / 2

    columns = np.stack([change(h * unit[:, None]) for unit in np.eye(len(x))], 1)
    # A smooth field is linear in the step, backwards as well where there is room.
    weights = np.where(entry.bounded[:, None] & (x < 2 * h), 1, -1) * _UNEVEN[: len(x), None]
    miss = abs(change(weights * h) - (columns * weights).sum(1))
    noise = 1e-13 * entry.sizes[:, None] / entry.time
    smooth = (miss <= 1e-4 * abs(columns).sum(1) + noise).all(0)
    return np.where(smooth, columns / h, np.nan).transpose(2, 0, 1)


def leading_rate(entry: Entry, matrices: np.ndarray, whole: bool = True) -> np.ndarray:
    """The fastest growth rate that each Jacobian gives, or each block of one if not `whole`."""
    if whole and entry.space == "simplex":
        matrices = matrices[:, :-1, :-1] - matrices[:, :-1, -1:]
    finite = np.isfinite(matrices).all((1, 2))
    values = np.linalg.eigvals(np.where(finite[:, None, None], matrices, 0))
    rates = np.log(abs(values)) if entry.kind == "map" else values.real
    return np.where(finite, rates.max(1), np.nan)
