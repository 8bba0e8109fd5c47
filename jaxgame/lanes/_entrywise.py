"""A small function at many places at once, with each entry of its arrays as an array of its own.

`vmap` gives the same numbers, but it stacks and slices whole arrays as the function does, often
with the short axis last. Entry by entry, the function is one pass over the places, in full vectors.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._cache import cached
from jaxgame.common._code import code_of
from jaxgame.common._jaxpr import ClosedJaxpr, equations
from jaxgame.lanes._formulas import Formulas, is_rewritten, rule_for
from jaxgame.lanes._graph import Node, needed
from jaxgame.lanes._loop import Unsupported

# The code grows with the operations. Beyond this many, products of matrices pay better.
_MOST_OPERATIONS = 400
_REMEMBERED = 64

Entry = Callable[[tuple[int, ...]], Any]
"""From an index into one of the function's arguments, its value: a number, or one at each place."""


def entry_by_entry(closed: ClosedJaxpr, arguments: Sequence[Entry]) -> list[Array] | None:
    """The entries of the function's one result, or None if it has no short formulas.

    The values at the places must all have one shape. A result may be one number for all.
    """
    if (found := _formulas(closed)) is None:
        return None
    inputs, outputs, nodes = found
    values: dict[Node, Array] = {}
    for node in nodes:
        if node in inputs:
            argument, index = inputs[node]
            values[node] = jnp.asarray(arguments[argument](index), node.dtype)
        elif node.op == "const":
            values[node] = jnp.asarray(node.value, node.dtype)
        else:
            given = [values[argument] for argument in node.args]
            values[node] = rule_for(node)(*jnp.broadcast_arrays(*given))
    return [values[node] for node in outputs]


@cached(_REMEMBERED, code_of)
def _formulas(closed: ClosedJaxpr) -> tuple[dict[Node, Any], list[Node], list[Node]] | None:
    """Where each input node lies, the output nodes, and all nodes in the order to compute them."""
    sizes = (var.aval.size for eqn in equations(closed) for var in eqn.outvars)
    if max(sizes, default=0) > _MOST_OPERATIONS:
        return None
    try:
        formulas = Formulas(closed)
    except Unsupported:
        return None
    outputs = list(formulas.outputs[0].flat)
    nodes = needed(outputs)
    inexact = any(map(is_rewritten, formulas.listing.operations))
    if inexact or len(nodes) > _MOST_OPERATIONS or any(node.op == "opaque" for node in nodes):
        return None
    inputs = {
        node: (argument, index)
        for argument, array in enumerate(formulas.inputs)
        for index, node in np.ndenumerate(array)
    }
    return inputs, outputs, nodes
