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
from jaxgame.models._switches import has_jumps
from jaxgame.models._traits import events_of, is_discrete, next_state
from jaxgame.models.wrappers._events import flow_of

# Samples beyond one for each parameter, so that the system has no solution by chance.
_SPARE_SAMPLES = 8
# The times of samples go on past the parameters, which lie under 1, so that a lag or a dose is on
# in some. Since it is off in others, more samples are needed.
_LATEST, _SPARE_TIMES = 1.2, 40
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
    unread: Bool[np.ndarray, " slot"]
    """Which parameters no rate of change has a derivative by."""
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
    powers = _known_powers(system, free)
    logs = np.log(sizes[~bounded_above(space_of(system.family.example))])
    logs = logs if len(logs) == powers.of_states.shape[1] else logs.max()[None]
    return np.exp(powers.of_time * np.log(rate) + powers.of_states @ logs)


def may_place_jumps(system: System, free: Bool[np.ndarray, " slot"]) -> Bool[np.ndarray, " slot"]:
    """Which parameters may be the time or the threshold of an event or a switch."""
    model, unread = system.family.example, _known_powers(system, free).unread & free
    if not unread.any() or events_of(model):
        return unread
    return unread & remembered((system.code, "jumps"), lambda: has_jumps(model))


def _known_powers(system: System, free: np.ndarray) -> _Powers:
    def find() -> _Powers:
        powers = _powers(system, free, _LATEST if system.timed else 0)
        if system.timed and np.isnan(powers.of_time).all():
            # A constant with a unit of time, as in sin(2 pi t), does not show at the time 0.
            return _powers(system, free, 0)._replace(unread=powers.unread)
        return powers

    ends = tuple((limit.low, limit.high) for limit in system.family.limits)
    return remembered((system.code, "units", ends, free.tobytes()), find)


def _powers(system: System, free: np.ndarray, latest: float) -> _Powers:
    """With f the field, the powers a_j of the parameters p_j solve Σ_j a_j p_j ∂f_i/∂p_j = b_i.

    There b_i is f_i + t ∂f_i/∂t for the unit of time, and δ_ik f_i - x_k ∂f_i/∂x_k for the unit
    of state k. The times of the samples lie between 0 and `latest`.
    """
    model = system.family.example
    matrix, of_time, each = _equations(system, latest)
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
    unread = abs(matrix).sum(axis=0) == 0
    if time is None or states is None:
        return _Powers(unread, np.full(len(free), np.nan), np.zeros(each.shape[1:] + free.shape).T)
    return _Powers(unread, np.where(unread, np.nan, time[:, 0]), states)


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


def _equations(system: System, latest: float) -> _Equations:
    """From arbitrary states and valid parameters, one sample at a time."""
    family, rng = system.family, np.random.default_rng(0)
    derivatives = remembered((system.code, "derivatives"), lambda: _derivatives(system))

    def sample() -> _Equations:
        x, vector = _sample(system, rng)
        t = np.asarray(rng.uniform(0, latest) if latest else 0.0)
        change, by_time, by_state, by_parameter = map(np.asarray, derivatives(t, x, vector))
        of_time = change + t * by_time if latest else change
        parts = by_parameter * vector, of_time[:, None], np.diag(change) - by_state * x
        norm = np.abs(np.hstack(parts)).max(axis=1)
        usable = np.isfinite(norm) & (norm > 0)
        scaled, *rest = (part[usable] / norm[usable, None] for part in parts)
        return _Equations(scipy.sparse.csr_array(scaled), *rest)

    with np.errstate(all="ignore"):
        samples = [sample() for _ in range(_SPARE_SAMPLES)]
        needed = max(map(_samples_needed, samples)) if family.size > _FEW else family.size
        count = min(needed, family.size) + (_SPARE_TIMES if latest else 0)
        samples += [sample() for _ in range(count)]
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


def _derivatives(system: System) -> Callable[..., Any]:
    """The rate of change, and its derivatives by the time, the state and the parameters."""
    family = system.family
    example = np.zeros(()), np.zeros(len(family.example.states)), np.zeros(family.size)

    def change(t: Array, x: Array, vector: Array) -> Array:
        model = family.traced(vector)
        if is_discrete(model):
            return next_state(model, t, x) - x
        return field(flow_of(model), t, x)

    def at(t: Array, x: Array, vector: Array) -> tuple[Array, ...]:
        # Reverse mode takes a pass for each state, not for each parameter, but not through a loop.
        reverse = family.size > max(_FEW, len(x)) and not has_loops(trace(change, *example))
        jacobians = (jax.jacrev if reverse else jax.jacfwd)(change, (0, 1, 2))
        return change(t, x, vector), *jacobians(t, x, vector)

    with user_code("Differentiating the model"):
        # It runs a few times, so is not worth optimising.
        return jax.jit(at).lower(*example).compile({"xla_backend_optimization_level": 0})
