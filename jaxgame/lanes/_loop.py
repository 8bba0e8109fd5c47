"""The shape of every per-point algorithm, and of a back end that runs one."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax
import jax.numpy as jnp


class Loop(Protocol):
    """An algorithm for one point, in plain JAX.

    `point` is a pytree of arrays that does not change; `state` is a pytree of arrays
    whose shapes and types `step` keeps. What depends on `point` alone is computed once, so there
    is no need to carry it in the state. `step` may be evaluated on a state that is done, and
    that result is thrown away.

    A loop may also have reviews and records. They act on the start state and after each step, in
    this order, before `done` is read.

    - `reviews`, a sequence of pairs `(wanted(point, state) -> bool, act(point, state) -> state)`,
      for work that few steps need. The first one wanted is applied, again and again until none
      is, so each must bring that about. A review costs nothing where it is not wanted.
    - `records` (a number of rows) and `record(point, state) -> (row, values)`: the 1-d float
      `values` go to that row of the point's table if `0 <= row < records`. The kernel then
      returns `(result, table)`, with NaN in rows never written.
    """

    def start(self, point: Any) -> Any: ...

    def step(self, point: Any, state: Any) -> Any: ...

    def done(self, point: Any, state: Any) -> Any: ...

    def finish(self, point: Any, state: Any) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Direct:
    """A plain function of the point, as a loop of no steps: `function(*fixed, point)`.

    `fixed` does the work of a closure, and leaves the loop equal to another made the same way.
    """

    function: Callable[..., Any]
    fixed: tuple[Hashable, ...] = ()

    def start(self, point: Any) -> tuple[()]:
        return ()

    def step(self, point: Any, state: Any) -> tuple[()]:
        return ()

    def done(self, point: Any, state: Any) -> bool:
        return True

    def finish(self, point: Any, state: Any) -> Any:
        return self.function(*self.fixed, point)


def unpacked(function: Callable[..., Any], point: tuple[Any, ...]) -> Any:
    """`Direct(unpacked, (function,))` is the loop of a function that takes a point's parts."""
    return function(*point)


class Kernel(Protocol):
    """A loop compiled for many points."""

    def __call__(self, points: Any, *, threads: int | None = None) -> Any:
        """Run every point, and return `finish`'s pytree with a leading axis, in NumPy.

        `points` is the point's pytree with a leading axis on every array. A view from
        `np.broadcast_to` costs no copy. Ctrl-C stops the call promptly.
        """
        ...


class Unsupported(Exception):
    """The loop holds something that the fused engine cannot compile; the message names it."""


class Oversized(Unsupported):
    """The loop is too large for lanes, which would compile it for a smaller model."""


def conform(new: Any, old: Any) -> Any:
    """`new` with the types and shapes of `old`, so that a step may return plain numbers."""

    def like(a: Any, b: Any) -> Any:
        return a if a is b else jnp.broadcast_to(jnp.asarray(a, b.dtype), b.shape)

    return jax.tree.map(like, new, old)


def choose(condition: Any, yes: Any, no: Any) -> Any:
    """`where` over two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes, no)
