"""The derivatives of an invasion fitness at one resident, and their rounding errors.

A selection gradient is a difference of costs and benefits, so its own size says nothing of its
error, and a user's constants are hidden in the code. So every operation of the traced derivatives
is given a small relative error, and autodiff carries those to the results.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.analysis.equilibria._newton_step import ROUNDING, uneven
from jaxgame.common._jaxpr import listing, trace

# Errors of one pattern may cancel by chance, and those of two hardly do.
_PATTERNS = 2


class Slopes(NamedTuple):
    """For a fitness f(resident, mutant). There may be a stack. NaN means that f has no value."""

    gradient: Float[Any, "*node"]
    """The selection gradient: the derivative of f in the mutant's trait."""
    slope: Float[Any, "*node"]
    """How the gradient changes as resident and mutant move together."""
    curvature: Float[Any, "*node"]
    """The second derivative of f in the mutant's trait."""
    gradient_error: Float[Any, "*node"]
    """Infinite where f has a value that could not be found."""
    slope_error: Float[Any, "*node"]
    curvature_error: Float[Any, "*node"]


def derivative(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """In forward mode, which passes through loops, and through a `where` that hides a NaN."""
    return lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def slopes_of(fitness: Callable[..., Array], resident: Array, mutant: Array, *rest: Any) -> Slopes:
    """Those of `fitness(resident, mutant, *rest)`, which must close over no traced value."""

    def exact(resident: Array, mutant: Array, *rest: Any) -> list[Array]:
        def gradient(x: Array, y: Array) -> Array:
            return derivative(lambda y: fitness(x, y, *rest))(y)

        curvature = derivative(lambda y: gradient(resident, y))(mutant)
        slope = jax.jvp(gradient, (resident, mutant), (jnp.ones(()),) * 2)[1]
        # The slope of a logarithm is finite where the logarithm has no value.
        void = jnp.where(jnp.isnan(fitness(resident, mutant, *rest)), jnp.nan, 0)
        return [gradient(resident, mutant) + void, slope, curvature]

    values, errors = _with_errors(exact, resident, mutant, *rest)
    return Slopes(*values, *errors)


def _with_errors(function: Callable[..., list[Array]], *args: Any) -> tuple[Array, Array]:
    """The numbers that a function returns, and how far rounding may have moved each."""
    code = listing(trace(function, *args), ())
    inputs = jax.tree.leaves(eqx.filter(args, eqx.is_array))

    def roughly(size: Array) -> tuple[Array, Array]:
        def rounded(number: int, value: Any) -> Any:
            if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
                return value
            pattern = uneven((*jnp.shape(value), _PATTERNS), _PATTERNS * number)
            return value * (1 + pattern @ size)

        # The two traits come first, and are exact.
        values = code.constants | {k: v if k < 2 else rounded(k, v) for k, v in enumerate(inputs)}
        for operation in code.operations:
            # A constant's own rounding shows where it is a term. As an exponent it must stay whole.
            terms = code.constants if operation.name in ("add", "sub") else ()
            given = (rounded(k, values[k]) if k in terms else values[k] for k in operation.inputs)
            results = operation.apply(*given)
            values |= {k: rounded(k, v) for k, v in zip(operation.outputs, results, strict=True)}
        return (jnp.stack([values[k] for k in code.outputs]),) * 2

    changes, values = jax.jacfwd(roughly, has_aux=True)(jnp.zeros(_PATTERNS))
    errors = ROUNDING * jnp.abs(changes).max(1)
    return values, jnp.where(errors < jnp.inf, errors, 0)
