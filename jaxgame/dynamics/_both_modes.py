"""Give a solve derivatives in both modes, though each way of solving has them in only one."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxgame.common._jaxpr import (
    ClosedJaxpr,
    jaxpr_as_fun,
    with_constants,
    with_traced_closure_as_inputs,
)
from jaxgame.common._linear import with_transpose

MANY_INPUTS = 64
"""Up to this many, a tangent for each costs less than compiling and running a solve backwards."""


class _Solve:
    """A traced solve, as a function of those values in its closure that have a tangent."""

    def __init__(self, closed: ClosedJaxpr, changes: list[Any]):
        self._closed = closed
        # Each moving input costs a tangent through the whole solve, so leave out the rest.
        self._moving = [i for i, t in enumerate(changes) if not isinstance(t, SymbolicZero)]

    def moving(self, values: list[Array]) -> list[Array]:
        return [values[i] for i in self._moving]

    def given(self, inputs: list[Array]) -> Callable[[list[Array]], list[Array]]:
        def outputs(values: list[Array]) -> list[Array]:
            new = dict(zip(self._moving, values, strict=True))
            return with_constants(self._closed, [new.get(*pair) for pair in enumerate(inputs)])

        return outputs


def both_modes(
    function: Callable[[], Any],
    careful: Callable[[], Any],
    reversible: Callable[[], Any] | None = None,
) -> Any:
    """Call `function`, with the derivative of `careful`, which computes the same in shorter steps.

    Only forward mode can differentiate that. With the whole Jacobian, reverse mode can too. Where
    the inputs are too many for that, it takes `reversible`, which is `careful` for reverse mode
    only. Where a solve failed its derivative is zero, so one failure among many cannot put NaN into
    a gradient that they share.
    """
    # Tracing brings out what each closes over. Those values, some of them traced by the caller's
    # `grad`, become the arguments that a `custom_jvp` rule needs.
    quick, shape = jax.make_jaxpr(function, return_shape=True)()
    solves = [jax.make_jaxpr(solve)() for solve in (careful, reversible) if solve is not None]

    @jax.custom_jvp
    def evaluate(own: list[Array], *inputs: list[Array]) -> list[Array]:
        outputs = with_constants(quick, own)
        if reversible is None:
            return outputs
        # Under `vmap` the function and its rule must batch the same outputs, and this batches all.
        return with_transpose(_same, _same, inputs, outputs, like=outputs)

    def derivative(primals: Any, changes: Any) -> Any:
        forward, *backward = map(_Solve, solves, changes[1:])
        if backward and sum(t.size for t in forward.moving(changes[1])) > MANY_INPUTS:
            return _by_either_mode(forward, *backward, primals[1:], changes[1:])  # type: ignore[call-arg]
        return _by_jacobian(forward, primals[1], forward.moving(changes[1]))

    evaluate.defjvp(derivative, symbolic_zeros=True)
    results = evaluate(quick.consts, *(solve.consts for solve in solves))
    return jax.tree.unflatten(jax.tree.structure(shape), results)


def _same(known: Any, values: list[Array]) -> list[Array]:
    return values


def _by_jacobian(solve: _Solve, inputs: list[Array], tangents: list[Array]) -> Any:
    def twice(values: list[Array]) -> Any:
        outputs = solve.given(inputs)(values)
        return outputs, outputs

    jacobians, outputs = jax.jacfwd(twice, has_aux=True)(solve.moving(inputs))
    results = []
    for output, blocks in zip(outputs, jacobians, strict=True):
        terms = []
        for tangent, block in zip(tangents, blocks, strict=True):
            lost = ~jnp.isfinite(output).reshape(output.shape + (1,) * tangent.ndim)
            terms.append(jnp.tensordot(jnp.where(lost, 0, block), tangent, tangent.ndim))
        results.append(sum(terms[1:], terms[0]))
    return outputs, results


def _by_either_mode(forward: _Solve, backward: _Solve, inputs: Any, changes: Any) -> Any:
    """Both solves' inputs come from the same values, so either's tangents say all."""
    outputs, pull_back = jax.vjp(backward.given(inputs[1]), backward.moving(inputs[1]))

    def unless_lost(outputs: list[Array], changes: list[Array]) -> list[Array]:
        return [jnp.where(jnp.isfinite(a), b, 0) for a, b in zip(outputs, changes, strict=True)]

    def push(known: Any, tangents: Any) -> list[Array]:
        own = known["inputs"]
        return unless_lost(*jax.jvp(forward.given(own), (forward.moving(own),), (tangents[0],)))

    def pull(known: Any, cotangents: list[Array]) -> Any:
        none = list(map(jnp.zeros_like, forward.moving(known["inputs"])))
        return none, known["pull_back"](unless_lost(known["outputs"], cotangents))[0]

    known = {"inputs": inputs[0], "outputs": outputs, "pull_back": pull_back}
    tangents = forward.moving(changes[0]), backward.moving(changes[1])
    return outputs, with_transpose(push, pull, known, tangents, like=outputs)


def ignored_if_unused(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` for reverse mode only, sending back zeros if all that it is sent is zero.

    A step that is rejected has no effect on the result. But if it overflowed, reverse mode would
    multiply that zero by infinity, and make NaN of the whole gradient.
    """

    def guarded(*args: Any) -> Any:
        traced, shape = jax.make_jaxpr(function, return_shape=True)(*args)
        closed, closure = with_traced_closure_as_inputs(traced)
        inputs = [*map(jnp.asarray, jax.tree.leaves(args)), *closure]
        outputs = _guarded_call(closed, inputs)
        return jax.tree.unflatten(jax.tree.structure(shape), outputs)

    return guarded


# Not equinox's version, which is told which inputs are perturbed. Inside a checkpointed loop on
# JAX 0.10, that one gave a parameter's derivative as zero.
@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _guarded_call(closed: ClosedJaxpr, inputs: list[Array]) -> list[Array]:
    return jaxpr_as_fun(closed)(*inputs)  # type: ignore[no-any-return]


def _guarded_forward(closed: ClosedJaxpr, inputs: list[Array]) -> Any:
    # By the declared types, since a scalar may arrive as a Python number.
    inexact = [jnp.issubdtype(kind.dtype, jnp.inexact) for kind in closed.in_avals]
    moving, fixed = eqx.partition(inputs, inexact)
    return jax.vjp(lambda moving: jaxpr_as_fun(closed)(*eqx.combine(moving, fixed)), moving)


def _guarded_backward(closed: ClosedJaxpr, pull_back: Any, sent: list[Array]) -> Any:
    used = jnp.stack([(a != 0).any() for a in sent]).any()
    return jax.tree.map(lambda a: jnp.where(used, a, 0), pull_back(sent))


_guarded_call.defvjp(_guarded_forward, _guarded_backward)
