"""Run a loop through `vmap` and `while_loop`, on any JAX device and with any operation."""

import functools
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._cache import cached
from jaxgame.common._jaxpr import ClosedJaxpr
from jaxgame.lanes._devices import Blocks, Placement, Queue, block_size, running_on
from jaxgame.lanes._loop import Loop, choose, conform
from jaxgame.lanes._points import split

# Every lane waits for the slowest until a burst ends and the host hands out new points.
BURST = 256
# On a CPU. More spread XLA's cost for each operation, and waste more on a small sweep.
_LANES = 128


@cached(128, lambda key: key)
def _executables(key: str) -> dict[Any, Any]:
    """What XLA made of the code with this hash, by device. A kernel holds on to its own."""
    return {}


def burst_function(loop: Loop, example: Any, lanes: int) -> tuple[Any, tuple[Any, ...]]:
    """The function that starts the `fresh` lanes and steps all, and its arguments' types."""
    leaves, rebuild = split(example)
    extras: Any = loop
    records, reviews = getattr(loop, "records", None), getattr(loop, "reviews", ())

    def start(point: Any) -> tuple[Any, Any]:
        state = jax.tree.map(jnp.asarray, loop.start(rebuild(point)))
        if records is None:
            return state, ()
        return state, jnp.full((records, len(extras.record(rebuild(point), state)[1])), jnp.nan)

    def is_done(point: Any, carried: Any) -> Any:
        return jnp.asarray(loop.done(rebuild(point), carried[0]))

    def apply(act: Any, points: Any, states: Any, where: Any) -> Any:
        def one(point: Any, state: Any, wanted: Any) -> Any:
            return choose(wanted, conform(act(rebuild(point), state), state), state)

        return jax.vmap(one)(points, states, where)

    def review(points: Any, states: Any, active: Any) -> Any:
        def wanted(states: Any) -> Any:
            def one(point: Any, state: Any) -> Any:
                return jnp.array([asks(rebuild(point), state) for asks, _ in reviews])

            return jax.vmap(one)(points, states).T & active

        def act(turn: Any) -> Any:
            states, flags = turn
            first = jnp.argmax(flags.any(1))
            acts = [functools.partial(apply, act) for _, act in reviews]
            states = jax.lax.switch(first, acts, points, states, flags[first])
            return states, wanted(states)

        return jax.lax.while_loop(lambda turn: turn[1].any(), act, (states, wanted(states)))[0]

    def record(point: Any, state: Any, table: Any, active: Any) -> Any:
        row, values = extras.record(rebuild(point), state)
        # A row past the end is dropped, which is how a lane writes nothing.
        row = jnp.where(active & (row >= 0) & (row < len(table)), row, len(table)).astype(int)
        return table.at[row].set(values.astype(table.dtype), mode="drop")

    def burst(points: Any, carried: Any, fresh: Any, alive: Any) -> Any:
        carried = jax.vmap(lambda p, c, new: choose(new, start(p), c))(points, carried, fresh)

        def body(turn: Any) -> Any:
            count, (states, tables), active = turn
            # A fresh lane takes no step in the first turn: its start is reviewed and tested first.
            states = apply(loop.step, points, states, active & ~(fresh & (count == 0)))
            states = review(points, states, active) if reviews else states
            tables = jax.vmap(record)(points, states, tables, active) if records else tables
            carried = (states, tables)
            return count + 1, carried, active & ~jax.vmap(is_done)(points, carried)

        _, carried, active = jax.lax.while_loop(
            lambda turn: (turn[0] < BURST) & turn[2].any(), body, (0, carried, alive)
        )
        results = jax.vmap(lambda p, c: loop.finish(rebuild(p), c[0]))(points, carried)
        return carried, active, results

    points = [jax.ShapeDtypeStruct((lanes, *a.shape), jnp.result_type(a)) for a in leaves]
    flags = jax.ShapeDtypeStruct((lanes,), bool)
    carried = jax.eval_shape(jax.vmap(start), points)
    carried = jax.tree.map(lambda t: jax.ShapeDtypeStruct(t.shape, t.dtype), carried)
    return burst, (points, carried, flags, flags)


class PortableKernel:
    """A `Kernel` that leaves the compiling to XLA. `lanes` is their number on a CPU."""

    def __init__(self, loop: Loop, example: Any, lanes: int | None = None):
        self._loop, self._example = loop, example
        self._has_table = getattr(loop, "records", None) is not None
        lanes = lanes or block_size(split(example)[0], _LANES)
        self._placement = Placement(lanes, self._one_lane)
        self._bursts: dict[tuple[Any, ...], _Burst] = {}
        self._burst(Blocks(lanes))  # What the loop cannot do is raised now.

    def _one_lane(self) -> ClosedJaxpr:
        burst, types = burst_function(self._loop, self._example, 1)
        return jax.make_jaxpr(burst)(*types)

    def _burst(self, blocks: Blocks) -> "_Burst":
        if (key := (blocks.size, *blocks.devices)) not in self._bursts:
            self._bursts[key] = _Burst(self._loop, self._example, blocks.size, blocks.devices)
        return self._bursts[key]

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        leaves = [np.asarray(a) for a in split(points)[0]]
        n = len(leaves[0])
        blocks = self._placement.blocks(n)
        types = self._burst(blocks).found_types
        found = jax.tree.map(lambda t: np.empty((n, *t.shape[1:]), t.dtype), types)

        def work(device: Any, queue: Queue) -> None:
            self._burst(blocks).run(device, leaves, queue, jax.tree.leaves(found))

        blocks.run(n, work)
        return found if self._has_table else found[0]


class _Burst:
    """The burst for one number of lanes. A device compiles it when it first gets points."""

    def __init__(self, loop: Loop, example: Any, lanes: int, devices: Any):
        self._lanes, self._lowered = lanes, {}
        with running_on(devices[0]):
            burst, self._types = burst_function(loop, example, lanes)
            for device in devices:
                placed = jax.device_put(np.zeros(()), device).sharding
                function = jax.jit(burst, in_shardings=placed, keep_unused=True)
                self._lowered[device] = lowered = function.lower(*self._types)
        self.found_types = (lowered.out_info[2], self._types[1][1])
        text = lowered.as_text()
        key = hashlib.sha256(f"{lowered.in_tree}{lowered.out_tree}{text}".encode()).hexdigest()
        # The text does not say which Python function a callback calls.
        self._compiled = {} if "callback" in text else _executables(key)

    def run(self, device: Any, leaves: list[Any], queue: Queue, found: list[Any]) -> None:
        """Keep one device's lanes full from the queue, and put the results into `found`."""
        if device not in self._compiled:
            self._compiled[device] = self._lowered[device].compile()
        point_types, carried_types, _, _ = self._types
        carried = jax.tree.map(lambda t: np.zeros(t.shape, t.dtype), carried_types)
        index, alive = np.zeros(self._lanes, int), np.zeros(self._lanes, bool)
        while queue.open:
            taken = queue.take(self._lanes - int(alive.sum()))
            # The first free lanes get the new points. Any others repeat an old one, unheeded.
            fresh = ~alive & (np.cumsum(~alive) <= len(taken))
            index[fresh], alive = np.arange(taken.start, taken.start + len(taken)), alive | fresh
            if not alive.any():
                return
            if taken:  # Otherwise the device has these points already.
                lanes = [a[index].astype(t.dtype) for a, t in zip(leaves, point_types, strict=True)]
                lanes = lanes if device.platform == "cpu" else jax.device_put(lanes, device)
            carried, active, results = self._compiled[device](lanes, carried, fresh, alive)
            finished, alive = alive & ~np.asarray(active), np.asarray(active)
            if finished.any():
                for whole, part in zip(found, jax.tree.leaves((results, carried[1])), strict=True):
                    whole[index[finished]] = np.asarray(part)[finished]
