"""A loop's parts as jaxprs, from which either fused back end starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxgame.lanes._loop import Loop, conform
from jaxgame.lanes._points import split


class TracedLoop(NamedTuple):
    """`start` takes the arrays of the point, and every other jaxpr those and the state's."""

    start: Any
    step: Any
    reviews: list[tuple[Any, Any]]
    done: Any
    finish: Any
    records: int | None
    record: Any
    point_types: list[jax.ShapeDtypeStruct]
    state_types: list[jax.ShapeDtypeStruct]
    result_types: Any
    """The result's pytree, with a `ShapeDtypeStruct` for each array."""


def trace_loop(loop: Loop, example: Any) -> TracedLoop:
    """Trace a loop for points shaped like `example`."""
    leaves, rebuild = split(example)
    point_types = [jax.ShapeDtypeStruct(a.shape, jnp.result_type(a)) for a in leaves]

    def trace(function: Callable[..., Any], *types: Any) -> tuple[Any, Any]:
        def traced(arrays: Any, *state: Any) -> Any:
            return jax.tree.map(jnp.asarray, function(rebuild(arrays), *state))

        jaxpr, shapes = jax.make_jaxpr(traced, return_shape=True)(point_types, *types)
        return jaxpr, jax.tree.map(lambda s: jax.ShapeDtypeStruct(s.shape, s.dtype), shapes)

    start, state = trace(loop.start)
    finish, result_types = trace(loop.finish, state)

    def transition(function: Callable[[Any, Any], Any]) -> Any:
        return trace(lambda p, s: conform(function(p, s), s), state)[0]

    records = getattr(loop, "records", None)
    return TracedLoop(
        start=start,
        step=transition(loop.step),
        reviews=[
            (trace(wanted, state)[0], transition(act))
            for wanted, act in getattr(loop, "reviews", ())
        ],
        done=trace(loop.done, state)[0],
        finish=finish,
        records=records,
        record=None if records is None else trace(loop.record, state)[0],  # type: ignore[attr-defined]
        point_types=point_types,
        state_types=jax.tree.leaves(state),
        result_types=result_types,
    )
