"""Run a user's JAX function on any number of points with one compilation."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun, jaxprs_in_params

from jaxgame.lanes._chunked import in_blocks
from jaxgame.lanes._devices import Blocks, block_size
from jaxgame.models._tracing import digest, user_code

_BLOCK = 4096
# Under `vmap` every point waits for the slowest in its block, and a few points pay for a whole one.
_LOOPING_BLOCK = 256
_BLOCK_BYTES = 2**22


class Vectorised:
    """`jit(vmap(function))` on blocks of one fixed size, with NumPy in and out.

    The function is traced afresh for each instance and compiled code is found by the trace's
    hash, so a changed closure is never served stale and an unchanged one never recompiles.
    """

    def __init__(self, what: str, function: Callable[[Any], Any], example: Any):
        arrays, rest = eqx.partition(example, eqx.is_array)

        def flat(leaves: Any) -> list[Any]:
            result = function(eqx.combine(leaves, rest))
            outputs, self._static = eqx.partition(result, eqx.is_array)
            leaves, self._tree = jax.tree.flatten(outputs)
            return leaves

        with user_code(what):
            closed = jax.make_jaxpr(flat)(arrays)
        self.code = digest(closed)
        self._outputs = closed.out_avals
        self._types = [aval.dtype for aval in closed.in_avals]
        width = sum(8 * aval.size for aval in (*closed.in_avals, *closed.out_avals))
        equations = list(_equations(closed.jaxpr))
        loops = any(e.primitive.name in ("while", "scan") for e in equations)
        block = _LOOPING_BLOCK if loops else _BLOCK
        block = min(block, 1 << max(0, (_BLOCK_BYTES // max(width, 1)).bit_length() - 1))
        self._blocks = Blocks(block_size([*closed.in_avals, *closed.out_avals], block))
        self._traced = _Traced(self.code, _callbacks(equations), closed)

    @property
    def example(self) -> Any:
        """The function's result for one point, filled with zeros."""
        return self._result([np.zeros(aval.shape, aval.dtype) for aval in self._outputs])

    def __call__(self, points: Any, count: int) -> Any:
        """The results for `count` points, which lead every array in `points`."""
        if not count:
            return self._result([np.empty((0, *aval.shape), aval.dtype) for aval in self._outputs])
        given = [leaf for leaf in jax.tree.leaves(points) if eqx.is_array(leaf)]
        leaves = [np.asarray(a, t) for a, t in zip(given, self._types, strict=True)]

        def run(block: list[Any]) -> Any:
            return _compiled(self._traced, self._blocks.size)(*block)

        return self._result(in_blocks(run, leaves, count, self._blocks))

    def _result(self, leaves: list[np.ndarray]) -> Any:
        return eqx.combine(jax.tree.unflatten(self._tree, leaves), self._static)


@dataclasses.dataclass(frozen=True)
class _Traced:
    """A jaxpr as a key: its hash, and its Python callbacks, which the hash cannot see into."""

    code: str
    callbacks: tuple[int, ...]
    closed: ClosedJaxpr = dataclasses.field(compare=False)


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def _callbacks(equations: list[Any]) -> tuple[int, ...]:
    """The Python functions called, less those of `eqx.error_if`, which are new in each trace."""
    found = [e.params["callback"] for e in equations if "callback" in e.params]
    functions = [getattr(callback, "callback_func", callback) for callback in found]
    return tuple(id(f) for f in functions if getattr(f, "__module__", "") != "equinox._errors")


@functools.lru_cache(maxsize=64)
def _compiled(traced: _Traced, block: int) -> Callable[..., Any]:
    return jax.jit(jax.vmap(jaxpr_as_fun(traced.closed), axis_size=block))
