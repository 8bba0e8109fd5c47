"""A loop that runs cells to `t1`, and keeps a few numbers for each type along the way.

Whole states would fill memory. So a *record* has the time, each type's statistics over the cells,
and its probes. The table has two parts: a row for each of some even slots of time, and a ring for
the second half of the run, with a row whenever the probes have moved. So an oscillation is
resolved however short its period, for as many of its last laps as the ring holds.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.attractors._position import FALLEN
from jaxgame.dynamics._final_loops import FinalLoop
from jaxgame.dynamics._integrator import Integrator, Review, SolverState, lifted
from jaxgame.dynamics._step_control import RUNNING, InitialValueProblem
from jaxgame.models._model import Model, state_shape

_SLOTS, _RING = 512, 4096
# The ring gains a row when a probe has moved by this share of the range of its type's probes.
_MOVED = 0.03
# The probes of all types together, within limits for each. Sixteen give a distance to about 20%.
_PROBES, _PROBES_OF_A_TYPE = 16, (2, 8)
_STATISTICS, _LOW, _HIGH = 4, 1, 2
# A run ends early once every type is falling, and this many e-folds below its highest value. To
# follow them on to underflow would take most of a sweep's steps. It ends only after whole groups of
# so many slots, so that its eighths still have records.
_DIED_OUT, _GROUP = 2 * FALLEN, 8


class History(NamedTuple):
    """The records of one run, in order of time."""

    t: Float[np.ndarray, " time"]
    mean: Float[np.ndarray, "time state"]
    low: Float[np.ndarray, "time state"]
    high: Float[np.ndarray, "time state"]
    deviation: Float[np.ndarray, "time state"]
    """The standard deviation over the cells."""
    probes: Float[np.ndarray, "time state probe"]
    """Between two states, a probe differs by about the root mean square of the cells' changes."""
    resolved_from: float
    """The time from which no movement lies between two records."""


class _Run(NamedTuple):
    path: SolverState
    seen: Array
    """The time at which the state was last looked at."""
    row: Array
    values: Array
    """The last record, as (column, state), and where it belongs."""
    t: Array
    slot: Array
    """The first slot that has no record yet."""
    in_ring: Array
    """How many records the ring has been given."""
    low: Array
    high: Array
    """The range of the probes in the second half."""
    reach: Array
    """The largest size that each type has had."""
    died_out: Array


@dataclasses.dataclass(frozen=True)
class RecordingLoop:
    """`FinalLoop` for a grid of cells, with records."""

    integrator: Integrator
    records: int = _SLOTS + 1 + _RING

    @property
    def reviews(self) -> list[Review]:
        return [*lifted(self.integrator.reviews(events=False)), (self._is_due, self._look)]

    def start(self, problem: InitialValueProblem) -> _Run:
        path, values = self.integrator.start(problem), _summary(problem.model, problem.x0)
        zero, probes = jnp.zeros_like(path.t), values[_STATISTICS:]
        return _Run(
            path,
            seen=zero,
            row=zero,
            values=values,
            t=zero,
            slot=zero + 1,
            in_ring=zero,
            low=probes,
            high=probes,
            reach=_sizes(values),
            died_out=jnp.array(False),
        )

    def step(self, problem: InitialValueProblem, run: _Run) -> _Run:
        # Stopping at the end of each slot spares interpolation, and costs little.
        stop = jnp.minimum(problem.t1 * (run.slot / _SLOTS), problem.t1)
        return run._replace(path=self.integrator.step(problem, run.path, stop))

    def done(self, problem: InitialValueProblem, run: _Run) -> Array:
        return FinalLoop(self.integrator, events=False).done(problem, run.path) | run.died_out

    def finish(self, problem: InitialValueProblem, run: _Run) -> dict[str, Array]:
        return FinalLoop(self.integrator, events=False).finish(problem, run.path)

    def record(self, problem: InitialValueProblem, run: _Run) -> tuple[Array, Array]:
        return run.row.astype(int), jnp.append(run.t, run.values)

    def _ends_slot(self, problem: InitialValueProblem, run: _Run) -> Array:
        return run.path.t >= problem.t1 * (run.slot / _SLOTS)

    def _is_due(self, problem: InitialValueProblem, run: _Run) -> Array:
        wanted = self._ends_slot(problem, run) | (run.slot > _SLOTS / 2)
        return (run.path.status == RUNNING) & (run.path.t > run.seen) & wanted

    def _look(self, problem: InitialValueProblem, run: _Run) -> _Run:
        path, ends_slot = run.path, self._ends_slot(problem, run)
        values = _summary(problem.model, self.integrator.chart(problem, path).state(path.u))
        probes, is_late = values[_STATISTICS:], run.slot > _SLOTS / 2
        low = jnp.where(is_late, jnp.minimum(run.low, probes), probes)
        high = jnp.where(is_late, jnp.maximum(run.high, probes), probes)
        moved = jnp.abs(probes - run.values[_STATISTICS:]) > _MOVED * (high - low).max(0)
        to_ring = moved.any() & ~ends_slot
        kept = ends_slot | to_ring
        row = jnp.where(ends_slot, run.slot, _SLOTS + 1 + run.in_ring % _RING)
        sizes = _sizes(values)
        is_gone = (sizes <= _sizes(run.values)) & (sizes <= np.exp(-_DIED_OUT) * run.reach)
        return _Run(
            path,
            seen=path.t,
            row=jnp.where(kept, row, run.row),
            values=jnp.where(kept, values, run.values),
            t=jnp.where(kept, path.t, run.t),
            slot=run.slot + ends_slot,
            in_ring=run.in_ring + to_ring,
            low=low,
            high=high,
            reach=jnp.maximum(run.reach, sizes),
            died_out=ends_slot & (run.slot % _GROUP == 0) & is_gone.all(),
        )


def _sizes(values: Array) -> Array:
    return jnp.maximum(-values[_LOW], values[_HIGH])


def _summary(model: Model, x: Array) -> Float[Array, "column state"]:
    """The statistics of `History` for a flat state, and then the probes."""
    rows, *_, types = state_shape(model)
    by_type = x.reshape(-1, types).T
    mean = by_type.mean(1)
    deviation = jnp.sqrt(((by_type - mean[:, None]) ** 2).mean(1))
    # A probe's weights are a product of signs for rows and for columns, which are few to store.
    count, columns = _probe_count(types), by_type.shape[1] // rows
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, rows + columns)).astype(x.dtype)
    each = (signs[:, :rows] @ x.reshape(rows, -1)).reshape(count, columns, types)
    probes = (each * signs[:, rows:, None]).sum(1) / (rows * columns) ** 0.5
    return jnp.concatenate([jnp.stack([mean, by_type.min(1), by_type.max(1), deviation]), probes])


def _probe_count(types: int) -> int:
    return int(np.clip(_PROBES // types, *_PROBES_OF_A_TYPE))


def table_bytes(types: int) -> int:
    """The size of one point's records."""
    return 8 * (_SLOTS + 1 + _RING) * (1 + types * (_STATISTICS + _probe_count(types)))


def history_of(table: np.ndarray, types: int) -> History:
    """From one point's table."""
    ring = table[_SLOTS + 1 :, 0]
    resolved_from = ring.min() if np.isfinite(ring).all() else np.nanmax(table[:, 0]) / 2
    table = table[np.isfinite(table[:, 0])]
    table = table[np.unique(table[:, 0], return_index=True)[1]]
    values = table[:, 1:].reshape(len(table), -1, types).swapaxes(0, 1)
    mean, low, high, deviation = values[:_STATISTICS]
    probes = np.moveaxis(values[_STATISTICS:], 0, -1)
    return History(table[:, 0], mean, low, high, deviation, probes, float(resolved_from))
