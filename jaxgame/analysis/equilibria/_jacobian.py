"""The Jacobian of a model's vector field."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import is_traced, scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, State
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked, checked_state
from jaxgame.models._model import Model, field
from jaxgame.models._switches import switches_of
from jaxgame.models._tracing import depends_on_time, model_jit

# A state is on a switch if its margin is within this part of the terms that make it up.
_ON_A_SWITCH = 1e-12
# The field jumps there if it changes by this part of its size, and of its terms.
_LEAST_JUMP = 1e-9


@fork_guard
def jacobian(model: Model, x: State, *, t: Scalar | None = None) -> Float[Array, "state state"]:
    """The matrix of derivatives d x_i' / d x_j, by automatic differentiation.

    It has a row and a column for every state. On a simplex, or with a conserved total, one of
    its eigenvalues therefore points out of the space; `equilibria` leaves that one out. Works
    under `jit`, `vmap` and `grad`. With patches or a grid, they are in the order of `x.ravel()`.

    Args:
        model: Any model with a vector field.
        x: The state.
        t: The time, which only a model that depends on time needs.

    Returns:
        The matrix, with row i holding the derivatives of state i's rate of change.

    Raises:
        InputError: If the field jumps at `x`, and so has no derivative. Under `jit` or `vmap`,
            the matrix is then NaN.

    Examples:
        Prey with x' = x (1 - y), and predators with y' = y (x - 1):

        >>> model = jg.LotkaVolterra([1, -1], [[0, 1], [-1, 0]])
        >>> jg.jacobian(model, [2, 3]).tolist()
        [[-2.0, -2.0], [3.0, 1.0]]
    """
    model = checked(model)
    state = checked_state(model, x, "x")
    if t is None and depends_on_time(model):
        raise InputError("The model depends on time, and so does its Jacobian. Give `t=`.")
    matrix, on_a_jump = _jacobian(model, scalar("t", 0 if t is None else t), state)
    if not is_traced(on_a_jump) and on_a_jump:
        raise InputError(
            "The model's field jumps at `x`, which lies on a switch, so it has no Jacobian there. "
            "`jg.equilibria` judges an equilibrium on a switch. For one side's Jacobian, move `x`."
        )
    return matrix


@model_jit
def _jacobian(model: Model, t: Array, x: Array) -> tuple[Array, Array]:
    """The matrix, and whether the field jumps at `x`."""
    matrix = jax.jacfwd(lambda y: field(model, t, y))(x)
    if (switches := switches_of(model, x.dtype)) is None:
        return matrix, jnp.array(False)
    sides = switches.sides(t, x)
    normals = jax.jacfwd(lambda y: switches.margins(t, y, sides))(x)
    met = jnp.abs(switches.margins(t, x, sides)) <= _ON_A_SWITCH * jnp.abs(normals) @ jnp.abs(x)
    met &= normals.any(1)  # A switch in time alone leaves the field smooth in the state.
    # One margin at a time and then all, since two switches may share a surface or hide each other.
    passed = jnp.vstack([jnp.diag(met), met])
    beyond = jax.vmap(lambda some: switches.field(t, x, switches.across(t, x, sides, some)))(passed)
    here = switches.field(t, x, sides)
    least = _LEAST_JUMP * (jnp.abs(here) + jnp.abs(matrix) @ jnp.abs(x))
    jumps = jnp.any(jnp.abs(beyond - here) > least)
    return jnp.where(jumps, jnp.nan, matrix), jumps
