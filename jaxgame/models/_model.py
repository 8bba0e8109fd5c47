"""The base class of every model."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.models._parameters import aliases, check_parameters, get, parameters, ranges, replace
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space, as_space


class Model(eqx.Module):
    """A dynamical system whose fields are its parameters.

    A subclass gives `states` (the names) and either `vector_field` or `per_capita`.
    As fields, class attributes or properties it may also give:

    - `space`: a `Space` or a kind's name. The default is real, or non-negative with `per_capita`.
    - `aliases`: short names for parameters, such as `{"r1": "growth[0]"}`.
    - `ranges`: a `Range` for each parameter that has limits.
    - `forcing_period`, `max_step` and `settle_after`, if it depends on time: see `ODE`.
    """

    if TYPE_CHECKING:
        # Not defined at run time, where they would become defaults of subclasses' fields.
        @property
        def states(self) -> tuple[str, ...]: ...
        @property
        def space(self) -> Space: ...

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        declared = any("space" in getattr(c, "__annotations__", ()) for c in cls.__mro__)
        if not declared and not hasattr(cls, "space"):
            cls.space = _DefaultSpace()  # type: ignore[assignment]

    def __check_init__(self) -> None:
        check_parameters(self)

    def _jointly_valid(self) -> Any:
        """Whether the limits that join several parameters hold. These may have leading axes."""
        return True

    def _check_jointly(self) -> None:
        """Raise `InputError` where `_jointly_valid` fails, for one point in NumPy."""

    def vector_field(self, t: ArrayLike, x: ArrayLike) -> Array:
        """The rate of change of the state `x` at time `t`."""
        x = jnp.asarray(x) * 1.0
        return x * jnp.asarray(self.per_capita(t, x))

    def per_capita(self, t: ArrayLike, x: Array) -> Array:
        """Each state's growth rate: the vector field over `x`, and its limit at zero."""
        raise InputError(
            f"{type(self).__name__} has no per-capita rates. "
            "A model must define `vector_field(t, x)` or `per_capita(t, x)`."
        )

    def parameter(self, name: str) -> Array:
        """The value of a parameter, given by its path or its alias."""
        return get(self, name)

    def with_parameters(self, values: Mapping[str, Any]) -> "Model":
        """A copy with new values, such as `{"r2": 3, "payoff[0,1]": 8}`. Works under `jit`."""
        model = replace(self, {name: floats(name, value) for name, value in values.items()})
        check_parameters(model)
        return model


class _DefaultSpace:
    def __get__(self, model: Model | None, owner: type) -> Space:
        if model is None:
            raise AttributeError("space")
        n = len(model.states)
        return Space.nonnegative(n) if has_per_capita(model) else Space.real(n)


class Wrapper(Model):
    """A model with the states, the parameters' names and the limits of another."""

    model: Model

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.model.states)

    @property
    def space(self) -> Space:
        return space_of(self.model)

    @property
    def aliases(self) -> dict[str, str]:
        return aliases(self.model)

    @property
    def ranges(self) -> dict[str, Range]:
        return ranges(self.model)

    def _jointly_valid(self) -> Any:
        return self.model._jointly_valid()

    def _check_jointly(self) -> None:
        self.model._check_jointly()


def has_per_capita(model: Model) -> bool:
    """Whether `per_capita` may be called. A class that has it only sometimes says so itself."""
    return getattr(model, "_has_per_capita", type(model).per_capita is not Model.per_capita)


def space_of(model: Model) -> Space:
    """The model's space, which a user's subclass may have given by name."""
    return as_space(model.space, len(model.states))


class Timing(NamedTuple):
    """What a model says of its dependence on time; see `ODE`."""

    forcing_period: Any
    max_step: Any
    settle_after: Any


def timing_of(model: Model) -> Timing:
    """The model's own settings, or else those of the model that it wraps."""
    inner = getattr(model, "model", None)
    defaults = timing_of(inner) if isinstance(inner, Model) else (None, None, None)
    own = [getattr(model, name, None) for name in Timing._fields]
    return Timing(*(d if v is None else v for v, d in zip(own, defaults, strict=True)))


def like_state(what: str, value: Any, x: Array) -> Array:
    """What a user's function returned, checked to hold one real number for each state."""
    array = jnp.asarray(value)
    if (array.shape or (1,)) != x.shape or jnp.iscomplexobj(array):
        raise InputError(
            f"{what} returns {array.dtype} values of shape {array.shape}, but there are "
            f"{len(x)} states. Return one real number for each."
        )
    return array.reshape(x.shape)


def field(model: Model, t: ArrayLike, x: Array) -> Array:
    """The vector field as an array like `x`, whatever sequence or number the model returns."""
    return jnp.asarray(model.vector_field(t, x), x.dtype).reshape(x.shape)


def rates(model: Model, t: ArrayLike, x: Array) -> Array:
    """The per-capita rates as an array like `x`."""
    return jnp.asarray(model.per_capita(t, x), x.dtype).reshape(x.shape)


def describe(model: Model) -> dict[str, Any]:
    """The model's class, states and parameter values, ready for JSON."""
    values = {name: jax.device_get(value).tolist() for name, value in parameters(model).items()}
    return {"name": type(model).__name__, "states": list(model.states), "parameters": values}
