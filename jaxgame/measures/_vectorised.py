"""Run a user's JAX function on any number of points with one compilation."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgame.common._cache import cached
from jaxgame.common._code import Code, code_of
from jaxgame.common._jaxpr import ClosedJaxpr, has_loops, jaxpr_as_fun
from jaxgame.common._user_code import user_code
from jaxgame.lanes._devices import Placement, block_size
from jaxgame.lanes._vmapped import in_blocks

# Enough points that the cost of a call into XLA does not show.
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
        self._trace = lambda: jax.make_jaxpr(flat)(arrays)
        self._closed, self._key = closed, code_of(closed, differentiated=False)
        self.code = self._key.digest
        self._outputs = closed.out_avals
        self._types = [aval.dtype for aval in closed.in_avals]
        width = sum(8 * aval.size for aval in (*closed.in_avals, *closed.out_avals))
        block = _LOOPING_BLOCK if has_loops(closed) else _BLOCK
        # The largest power of two whose inputs and results stay within `_BLOCK_BYTES`.
        block = min(block, 1 << max(0, (_BLOCK_BYTES // max(width, 1)).bit_length() - 1))
        block = block_size([*closed.in_avals, *closed.out_avals], block)
        self._placement = Placement(block, lambda: closed, is_light=not has_loops(closed))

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
        blocks = self._placement.blocks(count)

        def run(block: list[Any]) -> Any:
            code = (self._key, self._closed) if blocks.on_host else self._for_accelerators
            return _compiled(*code, blocks.size)(*block)

        return self._result(in_blocks(run, leaves, blocks))

    @functools.cached_property
    def _for_accelerators(self) -> tuple[Code, ClosedJaxpr]:
        """A trace made under that device's settings, since it fixes the precision of products."""
        closed = self._trace()
        return code_of(closed, differentiated=False), closed

    def _result(self, leaves: list[np.ndarray]) -> Any:
        return eqx.combine(jax.tree.unflatten(self._tree, leaves), self._static)


@cached(64, lambda code, closed, block: (code, block))
def _compiled(code: Code, closed: ClosedJaxpr, block: int) -> Callable[..., Any]:
    return jax.jit(jax.vmap(jaxpr_as_fun(closed), axis_size=block))
