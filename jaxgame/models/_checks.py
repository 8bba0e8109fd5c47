"""The checks of a model and of a state with which every public function begins."""

import inspect
import warnings
from typing import Any

import numpy as np
from jax import Array

from jaxgame.common._arrays import floats, is_traced, require_float64
from jaxgame.common._chance import FROZEN, draws_at_random
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import written_indices
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._declarations import NO_DRIFT_WHEN_SWITCHING, declared
from jaxgame.models._model import Model, cells_of, in_shape, size_of, space_of, state_shape
from jaxgame.models._parameters import with_arrays
from jaxgame.models._space import check_state
from jaxgame.models._tracing import depends_on_time, is_built_in, traced_model
from jaxgame.models._traits import as_state, environment_of, noise_of


def _check_indices(model: Model) -> None:
    """JAX clamps an index that is out of range, so `x[2]` of two states would read `x[1]`."""
    for index, length in written_indices(traced_model(model)):
        if not -length <= index < length:
            raise InputError(
                f"The model reads index {index} of an array of length {length}. Indices start at 0."
            )


def _check_no_draws(model: Model) -> None:
    if not is_built_in(model) and draws_at_random(lambda: traced_model(model), thorough=True):
        raise InputError(
            f"The model {FROZEN} one draw would hold for all time. For chance in births and "
            "deaths, use `jg.sample` on `jg.Reactions` or `jg.Individuals`. For a noisy "
            "environment, use `jg.Noisy`, `jg.SDE` or `jg.Switching`; or draw a series first, and "
            "read it with `jnp.interp(t, times, noise)`. Draw random constants outside "
            "the function."
        )


def leave_chance_out(model: Model) -> None:
    """For a tool that knows no chance: say that it uses the drift, or refuse if there is none.

    A model of individuals passes, since its vector field is the limit of a large population.
    """
    if environment_of(model) is not None:
        raise InputError(NO_DRIFT_WHEN_SWITCHING)
    if noise_of(model) is None:
        return
    # Tools get here by ways of any length, and the warning belongs to the user's line.
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "jaxgame":
        frame, level = frame.f_back, level + 1
    warnings.warn(
        "This knows no chance, so it uses the drift of the model and leaves its noise out. For "
        "runs with noise, use `jg.sample` or `jg.Ensemble`. For no warning, pass its `.model`.",
        stacklevel=level,
    )


def checked(model: Any, *, chance: bool = False) -> Model:
    """The model ready for use: parameters as arrays, and its code known to trace.

    Every public function that takes a model calls this first. One that runs noise and random
    environments, or passes them on, says so with `chance`.
    """
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a model, such as `jg.DensityGame(...)`; got {model!r:.80}. "
            "Wrap a function f(t, x, p) in `jg.ODE`."
        )
    state_names(model.states)
    space_of(model)
    model = with_arrays(model)
    _check_indices(model)
    _check_no_draws(model)
    if not chance:
        leave_chance_out(model)
    return model


def shaped_state(model: Model, x: Any, name: str = "x0") -> Array:
    """One state as a flat array, whatever its values."""
    states = tuple(model.states)
    if x is None:
        raise InputError(f"Give `{name}`: one number for each of the states {states}.")
    array = floats(name, x)
    if array.shape == () and len(states) == 1:
        array = floats(name, [array])
    if cells_of(model):
        return _in_every_cell(state_shape(model), array, name)
    if array.shape != (len(states),) and (shape := declared(model).unflattened):
        return _in_every_cell(shape, array, name)
    if array.shape != (len(states),):
        raise InputError(
            f"`{name}` has shape {array.shape}; give one number for each of the states {states}."
        )
    return array


def _in_every_cell(shape: tuple[int, ...], x: Array, name: str) -> Array:
    values: Any = x if is_traced(x) else np.asarray(x)
    if shape[-1] == 1 and x.shape == shape[:-1]:  # A single state needs no axis.
        values = values[..., None]
    if values.shape not in (shape, shape[-1:]):
        raise InputError(
            f"`{name}` has shape {x.shape}; give shape {shape}, which is the cells and then the "
            "states, or one number for each state, to hold in every cell."
        )
    return floats(name, (values * np.ones(shape, x.dtype)).ravel())


def checked_state(model: Model, x: Any, name: str = "x0") -> Array:
    """One state as an array. Its values are checked against the space unless they are traced."""
    array = as_state(model, shaped_state(model, x, name))
    if not is_traced(array):
        check_state(space_of(model), tuple(model.states), name, in_shape(model, np.asarray(array)))
    return array


def as_starts(model: Model, x0: Any) -> np.ndarray:
    """No start, one, or several, as rows."""
    n, shape = size_of(model), declared(model).unflattened or state_shape(model)
    starts = np.zeros((0, n)) if x0 is None else np.asarray(floats("x0", x0))
    several = starts.ndim > 1 or (n == 1 and starts.ndim == 1)
    if len(shape) > 1 and starts.shape in (shape, shape[:-1]):
        several = False
    rows = [checked_state(model, x) for x in (starts if several else [starts])]
    return np.reshape(rows, (-1, n))


def require_autonomous(model: Model) -> None:
    """Refuse a model that has no equilibria to speak of, or too few digits to find them."""
    if depends_on_time(model):
        raise InputError(
            "The model depends on time, so it has no equilibria, and this cannot solve for its "
            "cycles. Follow it with `jg.simulate`, or sweep it with `jg.Attractor`, which finds "
            "a forced cycle and its period. Or put a parameter in the place of `t`."
        )
    require_float64("Finding equilibria")
