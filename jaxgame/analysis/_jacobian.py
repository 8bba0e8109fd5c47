"""The Jacobian of a model's vector field."""

from typing import Any

import jax
from jax import Array

from jaxgame.common._arrays import require_float64, scalar
from jaxgame.common._errors import InputError
from jaxgame.models._model import Model, field
from jaxgame.models._tracing import checked, checked_state, depends_on_time, model_jit


def jacobian(model: Model, x: Any, *, t: Any = None) -> Array:
    """The matrix of derivatives d x_i' / d x_j, by automatic differentiation.

    It has a row and a column for every state. On a simplex, or with a conserved total, one of
    its eigenvalues therefore points out of the space; `equilibria` leaves that one out. Works
    under `jit`, `vmap` and `grad`.

    Args:
        model: Any model with a vector field.
        x: The state.
        t: The time, which only a model that depends on time needs.
    """
    model = checked(model)
    x = checked_state(model, x, "x")
    if t is None and depends_on_time(model):
        raise InputError("The model depends on time, and so does its Jacobian. Give `t=`.")
    return _jacobian(model, scalar("t", 0 if t is None else t), x)


@model_jit
def _jacobian(model: Model, t: Array, x: Array) -> Array:
    return jax.jacfwd(lambda y: field(model, t, y))(x)


def require_autonomous(model: Model) -> None:
    """Refuse a model that has no equilibria to speak of, or too few digits to find them."""
    if depends_on_time(model):
        raise InputError(
            "The model depends on time, so it has no equilibria. Follow it with `jg.simulate` "
            "or `jg.Attractor`, or put a parameter in the place of `t`."
        )
    require_float64("Finding equilibria")
