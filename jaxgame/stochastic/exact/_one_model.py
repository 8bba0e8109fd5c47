"""Run a loop along a line for one model, in plain JAX: under `jit`, `vmap` and `grad` if need be.

A sweep compiles the same loops for many points.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxgame.common._arrays import is_transformed
from jaxgame.common._status import Status
from jaxgame.dynamics._both_modes import both_modes, ignored_if_unused
from jaxgame.lanes._loop import Loop, choose, conform
from jaxgame.models._jump import LARGEST_COUNT, JumpModel
from jaxgame.models._parameters import in_range
from jaxgame.models._tracing import closes_over_traced, model_jit
from jaxgame.models._traits import replacement_of

# A line can be halved this many times, and reverse mode keeps a state for each halving.
_MOST_HALVINGS = int(LARGEST_COUNT).bit_length()


def run_loop(
    loop: Loop, model: JumpModel, counts: Any = None, *, reversible: bool = False
) -> dict[str, Any]:
    """The loop's results at the point `model`, or `(model, counts)`: in NumPy unless traced.

    Derivatives come from the whole Jacobian, in forward mode. A loop that is `reversible` takes
    reverse mode instead where the parameters are many.
    """
    if is_transformed(model, counts) or closes_over_traced(model):
        return _with_derivatives(model, counts, loop, reversible)
    return jax.device_get(_plainly(model, counts, loop))


def known_status(found: dict[str, Any]) -> Status | None:
    """The status, which can be read under `grad` but not under `jit` or `vmap`."""
    try:
        return Status(int(found["status"]))
    except jax.errors.ConcretizationTypeError:
        return None


def _point(model: JumpModel, counts: Any) -> Any:
    return model if counts is None else (model, counts)


@model_jit
def _plainly(model: JumpModel, counts: Any, loop: Loop) -> dict[str, Array]:
    point = _point(model, counts)
    return loop.finish(point, _last_state(point, loop))


@model_jit
def _with_derivatives(
    model: JumpModel, counts: Any, loop: Loop, reversible: bool
) -> dict[str, Array]:
    # What is traced could not be checked before.
    valid = in_range(model) & (counts is None or ~jnp.isnan(counts).any())

    def run(last_state: Any = _last_state) -> dict[str, Array]:
        point = _point(model, counts)
        found = loop.finish(point, last_state(point, loop))
        status = jnp.where(valid, found.pop("status"), Status.INVALID)
        # `both_modes` takes floats alone.
        return choose(valid, found, dict.fromkeys(found, jnp.nan)) | {"status": status * 1.0}

    backward = ignored_if_unused(functools.partial(run, _reversible)) if reversible else None
    found = both_modes(run, run, backward)
    status, replacement = found.pop("status").astype(jnp.int8), replacement_of(model)
    zero = 0.0 if replacement is None else _without_derivative(replacement.size)
    # A loss of NaN sends NaN back as its cotangent; it stops here.
    found = {k: choose(jnp.isnan(v), jnp.nan, v + zero) for k, v in found.items()}
    return found | {"status": status}


@jax.custom_jvp
def _without_derivative(size: Array) -> Array:
    """Zero, with the derivative NaN: a size is a whole number."""
    return jnp.zeros_like(size)


_without_derivative.defjvps(lambda change, zero, size: change * jnp.nan)


def _first_state(point: Any, loop: Loop) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a, float), loop.start(point))


def _next_state(point: Any, state: Any, loop: Loop) -> Any:
    return conform(loop.step(point, state), state)


def _last_state(point: Any, loop: Loop) -> Any:
    return jax.lax.while_loop(
        lambda state: ~loop.done(point, state),
        lambda state: _next_state(point, state, loop),
        _first_state(point, loop),
    )


@eqx.filter_custom_vjp
def _reversible(point: Any, loop: Loop) -> Any:
    """`_last_state` for reverse mode, which JAX lacks for a loop whose length is traced.

    The loop's start must not depend on the point, and its state must count its `steps`.
    """
    return _last_state(point, loop)


@_reversible.def_fwd
def _forward(perturbed: Any, point: Any, loop: Loop) -> tuple[Any, Array]:
    last = _last_state(point, loop)
    return last, last.steps


@_reversible.def_bwd
def _backward(end: Array, sent: Any, perturbed: Any, point: Any, loop: Loop) -> Any:
    """Go back step by step. Each state is computed again, from one that was kept half way to it.

    For N steps that takes log N states of memory, and about (log N) / 2 further passes.
    """
    moving, fixed = eqx.partition(point, perturbed)
    first = _first_state(point, loop)

    def step(moving: Any, state: Any) -> Any:
        return _next_state(eqx.combine(moving, fixed), state, loop)

    def at(stack: Any, top: Array) -> Any:
        return jax.tree.map(lambda a: a[top], stack)

    def undo_step(carry: Any) -> Any:
        end, stack, top, sent, total = carry

        def halve(kept: Any) -> Any:
            stack, top = kept
            middle = (stack.steps[top] + end) // 2
            state = jax.lax.while_loop(
                lambda state: state.steps < middle, functools.partial(step, moving), at(stack, top)
            )
            return jax.tree.map(lambda a, new: a.at[top + 1].set(new), stack, state), top + 1

        stack, top = jax.lax.while_loop(lambda k: k[0].steps[k[1]] < end - 1, halve, (stack, top))
        change, sent = jax.vjp(step, moving, at(stack, top))[1](sent)
        return end - 1, stack, top - 1, sent, jax.tree.map(jnp.add, total, change)

    sent = jax.tree.map(lambda a, b: jnp.zeros_like(a) if b is None else b, first, sent)
    stack = jax.tree.map(lambda a: jnp.broadcast_to(a, (_MOST_HALVINGS, *a.shape)), first)
    carry = (end, stack, 0, sent, jax.tree.map(jnp.zeros_like, moving))
    return jax.lax.while_loop(lambda carry: carry[0] > first.steps, undo_step, carry)[-1]
