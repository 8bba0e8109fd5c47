"""The size to expect of each parameter, from the data's units and the model's equations.

A change of units multiplies each parameter by a power of the change. Those powers solve a linear
system in the field's derivatives (Euler's theorem on homogeneous functions), so they can be found
for any model whose equations hold no constant with a unit.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxgame.fitting.problem._series import Series
from jaxgame.fitting.problem._system import System, compiled
from jaxgame.models._model import field, space_of
from jaxgame.models._space import SUMMED, Kind, blocks, bounded_above
from jaxgame.models._traits import is_discrete, next_state
from jaxgame.models.wrappers._events import flow_of

# Samples beyond one for each parameter, so that the system has no solution by chance.
_SPARE_SAMPLES = 8
# Singular values below this share of the largest belong to powers that the model leaves open.
_UNDETERMINED = 1e-9
# The equations, each scaled to 1, hold to rounding if the model has no hidden unit.
_SOLVED = 1e-7


class _Samples(NamedTuple):
    """The rate of change and its derivatives, at arbitrary states and valid parameters."""

    x: Float[np.ndarray, "sample state"]
    vector: Float[np.ndarray, "sample slot"]
    change: Float[np.ndarray, "sample state"]
    by_state: Float[np.ndarray, "sample state state"]
    by_parameter: Float[np.ndarray, "sample state slot"]


def typical_rate(series: Series) -> float:
    """The relative change in a unit of time: the data's swings, times their size, by the span."""
    found = []
    for times, columns in zip(series.times, series.values, strict=True):
        for y in columns.T:
            y = y[np.isfinite(y)]
            if len(y) < 2 or not np.ptp(y):
                continue
            # A swing goes from the lowest quarter of the range to the highest, or back, so that
            # noise about the middle is not counted.
            height = (y - y.min()) / np.ptp(y)
            is_high = height[abs(height - 0.5) > 0.25] > 0.5
            swings = np.count_nonzero(np.diff(is_high))
            # Its size in e-folds. A zero counts as half the least positive value.
            size = np.ptp(np.log(np.maximum(y, y[y > 0].min() / 2))) if y.min() >= 0 else 2
            found.append(2 * swings * size / np.ptp(times))
    return float(np.median(found)) if found else 1 / (np.ptp(series.times) or 1)


def natural_sizes(
    system: System, free: Bool[np.ndarray, " slot"], sizes: Float[np.ndarray, " state"], rate: float
) -> Float[np.ndarray, " slot"]:
    """Each parameter's size if the states have `sizes`; NaN where the model does not show it.

    With f the field, the powers a_j of the parameters p_j solve Σ_j a_j p_j ∂f_i/∂p_j = b_i, where
    b_i is f_i for the unit of time, and δ_ik f_i - x_k ∂f_i/∂x_k for the unit of state k.
    """
    family = system.family
    x, vector, change, by_state, by_parameter = _samples(system)
    n, rows = len(sizes), change.size
    scaled = (by_parameter * vector[:, None, :]).reshape(rows, -1)
    each = (np.eye(n) * change[..., None] - by_state * x[:, None, :]).reshape(rows, n)
    norm = np.abs(np.column_stack([scaled, each, change.ravel()])).max(axis=1)
    usable = np.isfinite(norm) & (norm > 0)

    def powers(wanted: np.ndarray) -> np.ndarray | None:
        b = wanted[usable] / norm[usable, None]
        # The free parameters alone, if they can carry the unit: a held one keeps its value.
        for allowed in (free, np.ones_like(free)):
            a = np.where(allowed, scaled, 0)[usable] / norm[usable, None]
            solution = np.linalg.lstsq(a, b, rcond=_UNDETERMINED)[0]
            if usable.sum() > family.size and np.allclose(a @ solution, b, atol=_SOLVED):
                return solution
        return None

    if is_discrete(family.example):  # A generation is no unit that could be changed.
        of_time = powers(np.zeros((rows, 1)))
    else:
        of_time = powers(change.reshape(rows, 1))
    unbounded = ~bounded_above(space_of(family.example))
    logs = np.log(sizes[unbounded])
    of_states = powers(each[:, unbounded])
    if of_states is None:  # States that are added, as in a total, can only share one unit.
        of_states = powers(each[:, unbounded].sum(axis=1, keepdims=True))
        logs = logs.max()[None] if len(logs) else logs
    if of_time is None or of_states is None:
        return np.full(family.size, np.nan)
    known = np.abs(scaled[usable]).max(axis=0) > 0
    return np.where(known, np.exp(of_time[:, 0] * np.log(rate) + of_states @ logs), np.nan)


def _samples(system: System) -> _Samples:
    """Any values of order 1 serve, if they are away from every edge and from each other."""
    family, rng = system.family, np.random.default_rng(0)
    n, count = len(family.example.states), family.size + _SPARE_SAMPLES
    x = rng.uniform(0.2, 0.9, (count, n))
    for kind, part in blocks(space_of(family.example)):
        if kind in SUMMED:
            free_space = 1 if kind == Kind.SHARES else 0
            x[:, part] /= x[:, part].sum(axis=1, keepdims=True) + free_space
    low, high = (np.array([getattr(r, end) for r in family.limits]) for end in ("low", "high"))
    base = np.clip(0, low, high - np.minimum(high - low, 1))
    vector = base + np.minimum(high - base, 1) * rng.uniform(0.3, 0.9, (count, family.size))

    def change(x: Array, vector: Array) -> Array:
        model = family.traced(vector)
        if is_discrete(model):
            return next_state(model, np.zeros(()), x) - x
        return field(flow_of(model), 0.0, x)

    def at(x: Array, vector: Array) -> tuple[Array, ...]:
        return change(x, vector), *jax.jacfwd(change, (0, 1))(x, vector)

    sampled = compiled((system.code, "units"), jax.vmap(at), x, vector)(x, vector)
    return _Samples(x, vector, *map(np.asarray, sampled))
