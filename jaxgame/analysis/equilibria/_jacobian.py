"""The Jacobian of a model's vector field."""

import jax
from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import scalar
from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, State
from jaxgame.lanes._forks import fork_guard
from jaxgame.models._checks import checked, checked_state
from jaxgame.models._model import Model, field
from jaxgame.models._tracing import depends_on_time, model_jit


@fork_guard
def jacobian(model: Model, x: State, *, t: Scalar | None = None) -> Float[Array, "state state"]:
    """The matrix of derivatives d x_i' / d x_j, by automatic differentiation.

    It has a row and a column for every state. On a simplex, or with a conserved total, one of
    its eigenvalues therefore points out of the space; `equilibria` leaves that one out. Works
    under `jit`, `vmap` and `grad`.

    Args:
        model: Any model with a vector field.
        x: The state.
        t: The time, which only a model that depends on time needs.

    Returns:
        The matrix, with row i holding the derivatives of state i's rate of change.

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
    return _jacobian(model, scalar("t", 0 if t is None else t), state)


@model_jit
def _jacobian(model: Model, t: Array, x: Array) -> Array:
    return jax.jacfwd(lambda y: field(model, t, y))(x)
