"""Whether a model is of Lotka-Volterra form, x' = x (r - A x), and if so its r and A.

The form is read from the operations of the equations, and never from their values: no sample
could rule out an Allee effect at a density that it missed, or a trickle of immigrants. An operation
that is not known here counts against the model, which then only loses a shortcut.

`analysis/equilibria/_uniqueness.py` asks the same of exact polynomials, entry by entry. That finds
more, but cannot hold a thousand species. This looks at whole arrays.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._jaxpr import Operation, listing, trace
from jaxgame.models._model import Model, field, has_per_capita, rates, size_of

# Operations that are linear in all of their inputs together.
_SUMS = {"add", "add_any", "sub", "neg", "copy", "convert_element_type"}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "slice", "pad", "tile"}
_MOVES |= {"concatenate", "stack", "split", "unstack", "reduce_sum", "cumsum"}
# Those that are so while some of the inputs are constants: a divisor, a condition or indices.
_FIXED_INPUTS = {
    "div": slice(1, 2),
    "select_n": slice(0, 1),
    "gather": slice(1, 2),
    "dynamic_slice": slice(1, None),
    "scatter-add": slice(1, 2),
}
# A density beside which r is lost in rounding, while its inverse is lost beside r. As a power of
# two it adds no rounding of its own.
VAST = 2.0**200


class _Polynomial(NamedTuple):
    """What is known of an array as a function of the state x."""

    degree: float
    """At most this. It is infinite for what may be no polynomial."""
    has_own_factor: bool = False
    """Whether it has the shape of x, and each entry i is a multiple of x[i]."""


def _equations(x: Array, model: Model) -> Array:
    """The per-capita rates if the model gives those, or else its field. It must not read time."""
    return (rates if has_per_capita(model) else field)(model, jnp.zeros(()), x)


def has_affine_rates(model: Model) -> bool:
    """Whether the per-capita rates are affine in the state, whatever the parameters' values."""
    x = np.zeros(size_of(model))
    code = listing(trace(_equations, x, model), ())
    known, constant = {0: _Polynomial(1, has_own_factor=True)}, _Polynomial(0)
    for operation in code.operations:
        result = _result(operation, [known.get(i, constant) for i in operation.inputs])
        for i in operation.outputs:
            if result.degree > 0 and code.types[i].dtype != code.types[0].dtype:
                return False  # The state is compared with something, or rounded.
            keeps_factor = result.has_own_factor and code.types[i].shape == x.shape
            known[i] = _Polynomial(result.degree, keeps_factor)
    found = known.get(code.outputs[0], constant)
    if has_per_capita(model):
        return found.degree <= 1
    return found.degree <= 2 and found.has_own_factor


def _result(operation: Operation, inputs: list[_Polynomial]) -> _Polynomial:
    name, other = operation.name, _Polynomial(math.inf)
    if all(each.degree == 0 for each in inputs):
        return _Polynomial(0)
    if name == "square" or (name == "integer_pow" and operation.params["y"] == 2):
        name, inputs = "mul", inputs * 2
    if name in ("mul", "dot_general"):
        own = name == "mul" and any(each.has_own_factor for each in inputs)
        return _Polynomial(sum(each.degree for each in inputs), own)
    if name in _FIXED_INPUTS:
        if any(each.degree > 0 for each in inputs[_FIXED_INPUTS[name]]):
            return other
        del inputs[_FIXED_INPUTS[name]]
    elif name not in _SUMS | _MOVES:
        return other
    in_place = name in _SUMS or name in ("div", "select_n")
    own = in_place and all(each.has_own_factor for each in inputs)
    return _Polynomial(max(each.degree for each in inputs), own)


def coefficients(model: Model) -> tuple[Array, Array]:
    """r and A, of a model that `has_affine_rates`.

    Any secant of an affine function is its slope. One from next to nothing to `VAST` cancels no
    digits, as the derivative of a field divided by a rare type would.
    """

    def per_capita(x: Array) -> Array:
        value = _equations(x, model)
        return value if has_per_capita(model) else value / x

    n = size_of(model)
    growth = per_capita(jnp.full(n, 1 / VAST))
    crowds = jnp.where(jnp.eye(n, dtype=bool), VAST, 1 / VAST)
    return growth, (growth[:, None] - jax.vmap(per_capita, out_axes=1)(crowds)) * (1 / VAST)
