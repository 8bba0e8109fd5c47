"""The one compiled function of a fit: predictions and their derivatives, for many lanes at once.

A lane is one series at one set of parameters. A diffrax solver is stepped from each time to the
next, so that no step crosses a change in the schedule, and is differentiated in forward mode.
The loss, the tolerance, the horizon and the choice of parameters are all data, so the search,
the profiles and the bootstrap share one compilation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgame.dynamics._step_control import largest_step
from jaxgame.fitting.problem._system import System, compiled
from jaxgame.models._model import field, has_per_capita, rates, space_of
from jaxgame.models._parameters import in_range
from jaxgame.models._space import blocks, contains, kinds
from jaxgame.models._tracing import depends_on_time


class Lanes(NamedTuple):
    """The inputs, each with a leading axis of lanes."""

    vector: np.ndarray
    times: np.ndarray
    inputs: np.ndarray
    anchors: np.ndarray
    """States from which to go on after each time, or NaN: multiple shooting."""
    intervals: np.ndarray
    """How many intervals to solve."""
    allowance: np.ndarray
    """The steps allowed at first, and those added with each interval."""


class Predictor:
    """Runs any number of lanes, in chunks of one compiled size."""

    def __init__(self, system: System, times: int, directions: int, chunk: int):
        self.chunk = chunk
        self.length = -(-(times + 32) // 128) * 128
        """The most times in a lane. The spare ones let curves be drawn with the same code."""
        family = system.family
        shapes = (
            (len(family.names),),
            (self.length,),
            (self.length, len(system.scheduled)),
            (self.length, len(family.example.states)),
            (),
            (2,),
        )
        lanes = Lanes(*(np.zeros((chunk, *shape)) for shape in shapes))
        seeds = np.zeros((directions, len(family.names)))
        forced = depends_on_time(family.example)

        def run(lanes: Lanes, seeds: Array, tolerance: Array) -> tuple[Array, Array]:
            count = lanes.intervals.max().astype(int)

            def one(lane: Lanes) -> tuple[Array, Array]:
                def path(vector: Array) -> Array:
                    return _path(system, forced, lane._replace(vector=vector), count, tolerance)  # type: ignore[arg-type]

                along = functools.partial(jax.jvp, path, (lane.vector,))
                return jax.vmap(lambda seed: along((seed,)), out_axes=(None, -1))(seeds)

            return jax.vmap(one)(lanes)

        self._run = compiled(system.code(), run, lanes, seeds, np.float64(0))

    def __call__(
        self, lanes: Lanes, seeds: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Outputs (lane, time, output), NaN from a failure on, and derivatives along `seeds`."""
        count, times = lanes.times.shape
        results = []
        for at in range(0, count, self.chunk):
            rows = np.minimum(np.arange(at, at + self.chunk), count - 1)
            chunk = Lanes(*(np.asarray(array[rows], float) for array in lanes))
            chunk = chunk._replace(
                **{k: self._padded(getattr(chunk, k)) for k in ("times", "inputs", "anchors")}
            )
            results.append(
                [np.asarray(a)[:, :times] for a in self._run(chunk, seeds, np.float64(tolerance))]
            )
        values, slopes = (np.concatenate(part)[:count] for part in zip(*results, strict=True))
        return values, slopes

    def _padded(self, array: np.ndarray) -> np.ndarray:
        return array[:, np.minimum(np.arange(self.length), array.shape[1] - 1)]


def _path(system: System, forced: bool, lane: Any, count: Array, tolerance: Array) -> Array:
    """One lane's outputs at its times. A type with a per-capita rate moves in its logarithm."""
    first = system.model(lane.vector, lane.inputs[0])
    space, per_capita = space_of(first), has_per_capita(first)
    logged = per_capita & (kinds(space) != "real")
    x0 = system.start(first, lane.vector)
    empty = logged & (x0 == 0)
    # Other states are measured in units of their start, so that tolerances have no unit.
    size = lax.stop_gradient(jnp.abs(x0))
    unit = jnp.where(size > 0, size, jnp.where(size.max() > 0, size.max(), 1e-3))
    times = lane.times - lane.times[0]
    longest = largest_step(first, forced, times[-1] / 1000)
    longest = np.inf if longest is None else lax.stop_gradient(longest)

    def to_chart(x: Array) -> Array:
        return jnp.where(logged, jnp.log(jnp.where(logged & ~empty, x, 1)), x / unit)

    def to_state(u: Array) -> Array:
        x = jnp.where(empty, 0, jnp.exp(u)) if logged.any() else u
        x = x if logged.all() else jnp.where(logged, x, u * unit)
        for kind, part in blocks(space):
            if kind == "simplex":
                x = x.at[part].divide(x[part].sum())
        return x

    def interval(k: Array, carry: Any) -> Any:
        u, dt, left, good, outputs = carry
        model = system.model(lane.vector, lane.inputs[k])

        def change(t: Any, u: Array, _: Any) -> Array:
            if not per_capita:
                return field(model, lane.times[0] + t, to_state(u)) / unit
            rate = jnp.where(empty, 0, rates(model, lane.times[0] + t, to_state(u)))
            return rate if logged.all() else jnp.where(logged, rate, u * rate)

        def error_size(error: Array, u: Array, after: Array) -> Array:
            scale = jnp.where(logged, 1, jnp.maximum(jnp.abs(u), jnp.abs(after)) + 1e-3)
            return jnp.max(jnp.abs(error) / scale) / tolerance

        good &= (k < lane.intervals) & (in_range(model) if system.scheduled else True)
        end = jnp.where(good, times[k + 1], times[k])
        left += lane.allowance[1] + (end - times[k]) / longest
        t, u, dt, left = _advance(
            system.solver, change, error_size, times[k], end, u, dt, longest, left
        )
        good &= t >= end
        seen = system.observe(system.model(lane.vector, lane.inputs[k + 1]), to_state(u))
        outputs = lax.dynamic_update_index_in_dim(outputs, jnp.where(good, seen, np.nan), k + 1, 0)
        anchor = to_chart(lane.anchors[k + 1])
        return jnp.where(jnp.isfinite(anchor) & ~empty, anchor, u), dt, left, good, outputs

    good = jnp.asarray(in_range(first) & contains(space, x0))
    seen = jnp.where(good, system.observe(first, x0), np.nan)
    outputs = jnp.full((len(times), len(seen)), np.nan).at[0].set(seen)
    first_step = jnp.where(times > 0, times, np.inf).min()
    carry = to_chart(x0), first_step, lane.allowance[0], good, outputs
    return lax.fori_loop(0, count, interval, carry)[-1]


def _advance(
    solver: Any,
    change: Callable[..., Array],
    error_size: Callable[..., Array],
    t: Array,
    end: Array,
    u: Array,
    dt: Array,
    longest: Any,
    left: Array,
) -> tuple[Array, Array, Array, Array]:
    """Step from `t` until `end`, or until the `left` steps are spent or they shrink to nothing."""
    term: Any = diffrax.ODETerm(change)
    power = -1 / solver.error_order(term)

    def unfinished(carry: Any) -> Array:
        t, _, dt, left, _ = carry
        return (t < end) & (left > 0) & (dt > 1e-13 * t)

    def step(carry: Any) -> Any:
        t, u, dt, left, state = carry
        until = jnp.minimum(t + jnp.minimum(dt, longest), end)
        after, error, _, new_state, _ = solver.step(term, t, until, u, None, state, False)
        size = lax.stop_gradient(error_size(error, u, after))
        keep = size <= 1
        factor = jnp.clip(0.9 * jnp.nan_to_num(size, nan=np.inf) ** power, 0.1, 5)
        # A step that was cut short by the interval's end says nothing against a longer one.
        dt = jnp.maximum((until - t) * factor, jnp.where(factor == 5, dt, 0))
        t, u, state = jax.tree.map(
            lambda new, old: jnp.where(keep, new, old), (until, after, new_state), (t, u, state)
        )
        return t, u, dt, left - 1, state

    state = solver.init(term, t, end, u, None)
    return lax.while_loop(unfinished, step, (t, u, dt, left, state))[:4]
