"""The size to expect of each parameter, from the data's units and the model's equations.

A change of units multiplies each parameter by a power of the change. Those powers solve a linear
system in the field's derivatives (Euler's theorem on homogeneous functions), so they can be found
for any model whose equations hold no constant with a unit.
"""

import jax
import numpy as np
from jax import Array

from jaxgame.fitting.problem._series import Series
from jaxgame.fitting.problem._system import System, compiled
from jaxgame.models._model import field, space_of
from jaxgame.models._space import blocks, bounded_above


def typical_rate(series: Series) -> float:
    """The relative change in a unit of time: the data's swings, times their size, by the span."""
    found = []
    for times, columns in zip(series.times, series.values, strict=True):
        for y in columns.T:
            y = y[np.isfinite(y)]
            if len(y) < 2 or not np.ptp(y):
                continue
            height = (y - y.min()) / np.ptp(y)
            ends = height[abs(height - 0.5) > 0.25] > 0.5
            size = np.ptp(np.log(np.maximum(y, y[y > 0].min() / 2))) if y.min() >= 0 else 2
            found.append(2 * np.count_nonzero(np.diff(ends)) * size / np.ptp(times))
    return float(np.median(found)) if found else 1 / (np.ptp(series.times) or 1)


def natural_sizes(system: System, free: np.ndarray, sizes: np.ndarray, rate: float) -> np.ndarray:
    """Each parameter's size if the states have `sizes`; NaN where the model does not show it."""
    family = system.family
    x, vector, change, by_state, by_parameter = _samples(system)
    n, rows = len(sizes), change.size
    scaled = (by_parameter * vector[:, None, :]).reshape(rows, -1)
    each = (np.eye(n) * change[..., None] - by_state * x[:, None, :]).reshape(rows, n)
    norm = np.abs(np.column_stack([scaled, each, change.ravel()])).max(axis=1)
    usable = np.isfinite(norm) & (norm > 0)

    def powers(wanted: np.ndarray) -> np.ndarray | None:
        b = wanted[usable] / norm[usable, None]
        for allowed in (free, np.ones_like(free)):
            a = np.where(allowed, scaled, 0)[usable] / norm[usable, None]
            solution = np.linalg.lstsq(a, b, rcond=1e-9)[0]
            if usable.sum() > family.size and np.allclose(a @ solution, b, atol=1e-7):
                return solution
        return None

    unbounded = ~bounded_above(space_of(family.example))
    logs = np.log(sizes[unbounded])
    of_time, of_states = powers(change.reshape(rows, 1)), powers(each[:, unbounded])
    if of_states is None:
        of_states, logs = (
            powers(each[:, unbounded].sum(axis=1, keepdims=True)),
            logs.max()[None] if len(logs) else logs,
        )
    if of_time is None or of_states is None:
        return np.full(family.size, np.nan)
    known = np.abs(scaled[usable]).max(axis=0) > 0
    return np.where(known, np.exp(of_time[:, 0] * np.log(rate) + of_states @ logs), np.nan)


def _samples(system: System) -> tuple[np.ndarray, ...]:
    """The field and its derivatives at arbitrary states and valid parameters."""
    family, rng = system.family, np.random.default_rng(0)
    n, count = len(family.example.states), family.size + 8
    x = rng.uniform(0.2, 0.9, (count, n))
    for kind, part in blocks(space_of(family.example)):
        if kind in ("simplex", "shares"):
            x[:, part] /= x[:, part].sum(axis=1, keepdims=True) + (kind == "shares")
    low, high = (np.array([getattr(r, end) for r in family.limits]) for end in ("low", "high"))
    base = np.clip(0, low, high - np.minimum(high - low, 1))
    vector = base + np.minimum(high - base, 1) * rng.uniform(0.3, 0.9, (count, family.size))

    def at(x: Array, vector: Array) -> tuple[Array, ...]:
        def change(x: Array, vector: Array) -> Array:
            return field(family.traced(vector), 0.0, x)

        return change(x, vector), *jax.jacfwd(change, (0, 1))(x, vector)

    sampled = compiled((system.code(), "units"), jax.vmap(at), x, vector)(x, vector)
    return x, vector, *map(np.asarray, sampled)
