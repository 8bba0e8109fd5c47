"""Give a function that has only forward derivatives reverse ones too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxgame.common._jaxpr import with_constants


def both_modes(function: Callable[[], Any], careful: Callable[[], Any]) -> Any:
    """Call `function`, with the derivative of `careful`, which computes the same in shorter steps.

    Only forward mode can differentiate a solve. With the whole Jacobian, reverse mode can too.
    Where a solve failed that is set to zero, so one failure among many cannot put NaN into a
    gradient that they share.
    """
    # Tracing brings out what each closes over. Those values, some of them traced by the caller's
    # `grad`, become the arguments that a `custom_jvp` rule needs.
    quick, shape = jax.make_jaxpr(function, return_shape=True)()
    closed = jax.make_jaxpr(careful)()

    @jax.custom_jvp
    def evaluate(own: list[Array], inputs: list[Array]) -> list[Array]:
        return with_constants(quick, own)

    def derivative(primals: Any, changes: Any) -> Any:
        inputs, tangents = primals[1], changes[1]
        # Each moving input costs a tangent through the whole solve, so leave out the rest.
        moving = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def partial(values: list[Array]) -> Any:
            new = dict(zip(moving, values, strict=True))
            outputs = with_constants(closed, [new.get(*p) for p in enumerate(inputs)])
            return outputs, outputs

        jacobians, outputs = jax.jacfwd(partial, has_aux=True)([inputs[i] for i in moving])
        results = []
        for output, blocks in zip(outputs, jacobians, strict=True):
            terms = []
            for i, block in zip(moving, blocks, strict=True):
                lost = ~jnp.isfinite(output).reshape(output.shape + (1,) * tangents[i].ndim)
                terms.append(
                    jnp.tensordot(jnp.where(lost, 0, block), tangents[i], tangents[i].ndim)
                )
            results.append(sum(terms[1:], terms[0]))
        return outputs, results

    evaluate.defjvp(derivative, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shape), evaluate(quick.consts, closed.consts))
