"""The size to expect of each parameter, from the data's units and the model's equations.

A change of units multiplies each parameter by a power of the change. Those powers solve a linear
system in the field's derivatives (Euler's theorem on homogeneous functions), so they can be found
for any model whose equations hold no constant with a unit.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from jaxgame.common._jaxpr import has_loops, trace
from jaxgame.common._user_code import user_code
from jaxgame.fitting.problem._series import Series
from jaxgame.fitting.problem._system import System
from jaxgame.lanes._kernel import remembered
from jaxgame.models._model import field, space_of
from jaxgame.models._space import SUMMED, Kind, blocks, bounded_above
from jaxgame.models._traits import is_discrete, next_state
from jaxgame.models.wrappers._events import flow_of

# Samples beyond one for each parameter, so that the system has no solution by chance.
_SPARE_SAMPLES = 8
# With more parameters than this, it pays to see that each equation reads only some of them.
_FEW = 32
# Singular values below this share of the largest belong to powers that the model leaves open.
_UNDETERMINED = 1e-9
# The equations, each scaled to 1, hold to rounding if the model has no hidden unit.
_SOLVED = 1e-7


class _Equations(NamedTuple):
    """The linear system for the powers. A row is one rate of change at one sample, scaled to 1."""

    by_parameter: scipy.sparse.csr_array
    """p_j ∂f_i/∂p_j, which is sparse in a large model."""
    of_time: Float[np.ndarray, "row 1"]
    of_states: Float[np.ndarray, "row state"]


class _Powers(NamedTuple):
    of_time: Float[np.ndarray, " slot"]
    """NaN for a parameter whose unit the model does not show."""
    of_states: Float[np.ndarray, "slot unit"]
    """For each state with no upper edge, or for all of them together."""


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
    """Each parameter's size if the states have `sizes`; NaN where the model does not show it."""
    family = system.family
    ends = tuple((limit.low, limit.high) for limit in family.limits)
    powers = remembered((system.code, "units", ends, free.tobytes()), lambda: _powers(system, free))
    if powers is None:
        return np.full(family.size, np.nan)
    logs = np.log(sizes[~bounded_above(space_of(family.example))])
    logs = logs if len(logs) == powers.of_states.shape[1] else logs.max()[None]
    return np.exp(powers.of_time * np.log(rate) + powers.of_states @ logs)


def _powers(system: System, free: np.ndarray) -> _Powers | None:
    """With f the field, the powers a_j of the parameters p_j solve Σ_j a_j p_j ∂f_i/∂p_j = b_i.

    There b_i is f_i for the unit of time, and δ_ik f_i - x_k ∂f_i/∂x_k for the unit of state k.
    """
    model = system.family.example
    matrix, of_time, each = _equations(system)
    each = each[:, ~bounded_above(space_of(model))]
    # A generation is no unit that could be changed. States that are added, as in a total, can only
    # share one unit.
    wanted = np.column_stack([of_time * (not is_discrete(model)), each.sum(axis=1), each])
    # The free parameters alone, if they can carry the unit: a held one keeps its value.
    attempts = [_solved(matrix, wanted, free)]
    if not (free.all() or attempts[0][1].all()):
        attempts.append(_solved(matrix, wanted, np.ones_like(free)))

    def first(columns: slice) -> np.ndarray | None:
        return next((found[:, columns] for found, holds in attempts if holds[columns].all()), None)

    time, apart, together = first(slice(0, 1)), first(slice(2, None)), first(slice(1, 2))
    states = together if apart is None else apart
    if time is None or states is None:
        return None
    return _Powers(np.where(abs(matrix).sum(axis=0) > 0, time[:, 0], np.nan), states)


def _solved(matrix: Any, wanted: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least solution in the `allowed` unknowns, and for which columns it holds.

    Parameters that share no equation are found apart, as the rows of a community's matrix are.
    """
    solution, slots = np.zeros((len(allowed), wanted.shape[1])), np.flatnonzero(allowed)
    links = matrix[:, slots] != 0
    count, block = connected_components(
        scipy.sparse.block_array([[None, links.T], [links, None]]), directed=False
    )
    sure = len(wanted) > 0
    for i in range(count):
        own, rows = slots[block[: len(slots)] == i], np.flatnonzero(block[len(slots) :] == i)
        if len(own) and len(rows):
            a = matrix[rows][:, own].toarray()
            solution[own], _, rank, _ = np.linalg.lstsq(a, wanted[rows], rcond=_UNDETERMINED)
            sure &= len(rows) > rank
    return solution, sure & np.isclose(matrix @ solution, wanted, atol=_SOLVED).all(axis=0)


def _equations(system: System) -> _Equations:
    """From arbitrary states and valid parameters, one sample at a time."""
    family, rng = system.family, np.random.default_rng(0)
    derivatives = remembered((system.code, "derivatives"), lambda: _derivatives(system))

    def sample() -> _Equations:
        x, vector = _sample(system, rng)
        change, by_state, by_parameter = map(np.asarray, derivatives(x, vector))
        parts = by_parameter * vector, change[:, None], np.diag(change) - by_state * x
        norm = np.abs(np.hstack(parts)).max(axis=1)
        usable = np.isfinite(norm) & (norm > 0)
        scaled, *rest = (part[usable] / norm[usable, None] for part in parts)
        return _Equations(scipy.sparse.csr_array(scaled), *rest)

    with np.errstate(all="ignore"):
        samples = [sample() for _ in range(_SPARE_SAMPLES)]
        needed = max(map(_samples_needed, samples)) if family.size > _FEW else family.size
        samples += [sample() for _ in range(min(needed, family.size))]
    by_parameter, of_time, of_states = zip(*samples, strict=True)
    return _Equations(scipy.sparse.vstack(by_parameter), np.vstack(of_time), np.vstack(of_states))


def _samples_needed(sample: _Equations) -> int:
    """Twice the most parameters for one equation, if each is shared by those that read it."""
    reads = sample.by_parameter != 0
    return int(2 * (reads @ (1 / np.maximum(reads.sum(axis=0), 1))).max(initial=0))


def _sample(system: System, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Any values of order 1 serve, if they are away from every edge and from each other."""
    family = system.family
    x = rng.uniform(0.2, 0.9, len(family.example.states))
    for kind, part in blocks(space_of(family.example)):
        if kind in SUMMED:
            x[part] /= x[part].sum() + (1 if kind == Kind.SHARES else 0)
    low, high = (np.array([getattr(r, end) for r in family.limits]) for end in ("low", "high"))
    base = np.clip(0, low, high - np.minimum(high - low, 1))
    return x, base + np.minimum(high - base, 1) * rng.uniform(0.3, 0.9, family.size)


def _derivatives(system: System) -> Callable[[np.ndarray, np.ndarray], Any]:
    """The rate of change, and its derivatives by the state and by the parameters, compiled."""
    family = system.family
    example = np.zeros(len(family.example.states)), np.zeros(family.size)

    def change(x: Array, vector: Array) -> Array:
        model = family.traced(vector)
        if is_discrete(model):
            return next_state(model, np.zeros(()), x) - x
        return field(flow_of(model), 0.0, x)

    def at(x: Array, vector: Array) -> tuple[Array, ...]:
        # Reverse mode takes a pass for each state, not for each parameter, but not through a loop.
        reverse = family.size > max(_FEW, len(x)) and not has_loops(trace(change, *example))
        return change(x, vector), *(jax.jacrev if reverse else jax.jacfwd)(change, (0, 1))(
            x, vector
        )

    with user_code("Differentiating the model"):
        # It runs a few times, so is not worth optimising.
        return jax.jit(at).lower(*example).compile({"xla_backend_optimization_level": 0})
