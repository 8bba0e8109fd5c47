"""The shape of every per-point algorithm, and of a back end that runs one."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol


class Loop(Protocol):
    """An algorithm for one point, in plain JAX.

    `point` is a pytree of small arrays that does not change; `state` is a pytree of small arrays
    whose shapes and types `step` keeps. What depends on `point` alone is computed once, so there
    is no need to carry it in the state. `step` may be evaluated on a state that is done, and
    that result is thrown away.
    """

    def start(self, point: Any) -> Any: ...

    def step(self, point: Any, state: Any) -> Any: ...

    def done(self, point: Any, state: Any) -> Any: ...

    def finish(self, point: Any, state: Any) -> Any: ...


@dataclasses.dataclass(frozen=True)
class Direct:
    """A plain function of the point, as a loop of no steps."""

    function: Callable[[Any], Any]

    def start(self, point: Any) -> tuple[()]:
        return ()

    def step(self, point: Any, state: Any) -> tuple[()]:
        return ()

    def done(self, point: Any, state: Any) -> bool:
        return True

    def finish(self, point: Any, state: Any) -> Any:
        return self.function(point)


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
