"""The base class of every model."""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._arrays import floats
from jaxgame.common._display import as_html
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import FOR_A_KEY
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.models._cells import Cells
from jaxgame.models._declarations import (
    NO_FIELD_IN_DISCRETE_TIME,
    Aspect,
    Notation,
    Traits,
    declared,
)
from jaxgame.models._parameters import aliases, check_parameters, get, parameters, ranges, replace
from jaxgame.models._printing import as_call, model_blocks, parameter_dataset, parameter_table
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space, as_space

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Model(eqx.Module):
    """A dynamical system whose fields are its parameters.

    A subclass gives `states` (the names) and either `vector_field` or `per_capita`. A field that
    is annotated `int` is a size or an index, and no parameter. As fields, class attributes or
    properties it may also give:

    - `space`: a `Space` or a kind's name. The default is real, or non-negative with `per_capita`.
    - `aliases`: short names for parameters, such as `{"r1": "growth[0]"}`.
    - `ranges`: a `Range` for each parameter that has limits.
    - `forcing_period`, `max_step` and `settle_after`, if it depends on time: see `ODE`.

    Its method `__declare__` may return a dict that says more. The keys are:

    - `"constraints"`: a method with no arguments, for limits that join several parameters. It
      returns a dict from each rule, in words, to whether it holds.
    - `"next_state"`: a method of (t, x) that gives the next generation, in place of
      `vector_field` and `per_capita`. Time is then discrete, as for `Map`.
    - `"vital_rates"`: a method of (t, x) that gives the per-capita rates of birth and of death,
      so that `Individuals` takes the model.
    - `"one_root_per_face"` and `"lingers_when_full"`: see `ODE`.

    Examples:
        >>> class Logistic(jg.Model):
        ...     birth: float
        ...     death: float
        ...     states = ("n",)
        ...
        ...     def per_capita(self, t, x):
        ...         return self.birth - self.death - x
        ...
        ...     def viable(self):
        ...         return {"birth must exceed death": self.birth > self.death}
        ...
        ...     def __declare__(self):
        ...         return {"one_root_per_face": True, "constraints": self.viable}
        >>> print(Logistic(birth=3, death=1).vector_field(0, [0.5]))
        [0.75]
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

    # A user's parameters and methods share this namespace, so the hooks have names of the kind
    # that equinox gives its own, which no one takes by accident.

    __notation__: ClassVar[tuple[Notation, ...]] = ()

    def __declare__(self) -> Mapping[str, bool | Callable[..., object] | None]:
        """What a subclass says about itself. It must not depend on the parameters' values."""
        return {}

    def __traits__(self) -> Traits:
        """What a class of this package says about itself, which may be more than is public."""
        return Traits(per_capita=type(self).per_capita is not Model.per_capita)

    def __check_init__(self) -> None:
        # Instances are checked and not classes, since a base class may leave these to others.
        _check_complete(self)
        check_parameters(self)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        """The rate of change of the state `x` at time `t`."""
        x = jnp.asarray(x) * 1.0
        return x * jnp.asarray(self.per_capita(t, x))

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        """Each state's growth rate: the vector field over `x`, and its limit at zero."""
        if declared(self).next_state is not None:
            raise InputError(NO_FIELD_IN_DISCRETE_TIME)
        raise InputError(
            f"{type(self).__name__} has no per-capita rates. "
            "A model must define `vector_field(t, x)` or `per_capita(t, x)`."
        )

    def parameter(self, name: str) -> Float[Array, "..."]:
        """The value of a parameter, given by its path or its alias."""
        return get(self, name)

    def with_parameters(self, values: Mapping[str, Numbers]) -> Self:
        """A copy with new values, such as `{"r2": 3, "payoff[0,1]": 8}`. Works under `jit`."""
        model = replace(self, {name: floats(name, value) for name, value in values.items()})
        check_parameters(model)
        return model

    @staticmethod
    def from_recipe(recipe: str, values: Mapping[str, Numbers] | None = None) -> "Model":
        """A model with no Python in it, from a result's or a store's `attrs["recipe"]`.

        No code is run. `values` replaces some parameters, which may be those that a spec named.
        """
        from jaxgame.models.text._records import model_from_json  # It is built on this class.

        return model_from_json(recipe, values or {})

    def to_pandas(self) -> "pd.DataFrame":
        """Each entry of each parameter: its `value`, its `alias`, and any built-in `meaning`."""
        return parameter_table(self)

    def to_xarray(self) -> "xr.Dataset":
        """Each whole parameter as a variable."""
        return parameter_dataset(self)

    def __repr__(self) -> str:
        return eqx.tree_pformat(self) if FOR_A_KEY.get() else as_call(self)

    def _repr_html_(self) -> str:
        return as_html(model_blocks(self))


def _check_complete(model: Model) -> None:
    """Refuse a model that lacks states or equations, or has equations of two kinds."""
    name = type(model).__name__
    # An equation may be a method, or a function that is held in a field.
    flows = (
        type(model).vector_field is not Model.vector_field
        or type(model).per_capita is not Model.per_capita
        or "vector_field" in vars(model)
        or "per_capita" in vars(model)
    )
    discrete = declared(model).next_state is not None
    if not flows and not discrete:
        raise InputError(
            f"{name} has no equations. Give it a method `vector_field(self, t, x)` or "
            '`per_capita(self, t, x)`; or for discrete time, declare its "next_state".'
        )
    if flows and discrete:
        raise InputError(
            f'{name} declares "next_state", so its time is discrete, but it also has '
            "`vector_field` or `per_capita`. Keep one, or rename the other."
        )
    if not hasattr(model, "states"):
        raise InputError(f'{name} has no states. Name them in the class: `states = ("x", "y")`.')


class _DefaultSpace:
    """`space` for a class that gives none. Unlike a property, a subclass's field can replace it."""

    def __get__(self, model: Model | None, owner: type) -> Space:
        if model is None:
            raise AttributeError("space")
        n = len(model.states)
        return Space.nonnegative(n) if has_per_capita(model) else Space.real(n)


class Wrapper(Model):
    """A model made from another, whose states, parameters and declarations it passes on.

    A subclass says in `_alters` what it changes. Declarations about that are not passed on, and
    it restates in `__traits__` those of them that it keeps true.
    """

    model: Model
    _alters: ClassVar[Aspect] = Aspect.EITHER

    def __traits__(self) -> Traits:
        return declared(self.model).passed_on(self._alters)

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


def has_per_capita(model: Model) -> bool:
    """Whether `per_capita` may be called."""
    return declared(model).per_capita


def cells_of(model: Model) -> Cells | None:
    """The patches or the grid, or None for a well-mixed model."""
    return declared(model).cells


def cell_dims(model: Model) -> tuple[str, ...]:
    """What a dataset calls the axes of the cells, if there are any."""
    cells = cells_of(model)
    return cells.dims if cells else ()


def state_shape(model: Model) -> tuple[int, ...]:
    """The shape in which users see a state: (*cells, state)."""
    cells = cells_of(model)
    return (*(cells.shape if cells else ()), len(model.states))


def size_of(model: Model) -> int:
    """The length of a state inside the package, where it is flat."""
    return math.prod(state_shape(model))


def in_shape(model: Model, x: Any) -> Any:
    """Flat states, along the last axis of a NumPy or JAX array, as users see them."""
    if x is None or cells_of(model) is None:
        return x
    return x.reshape(*x.shape[:-1], *state_shape(model))


def space_of(model: Model) -> Space:
    """The model's space, which a user's subclass may have given by name."""
    space = model.space
    if isinstance(space, Space) and len(space) == len(model.states):
        return space
    return as_space(space, size_of(model))


class Timing(NamedTuple):
    """What a model says of its dependence on time; see `ODE`."""

    forcing_period: Any
    max_step: Any
    settle_after: Any


def timing_of(model: Model) -> Timing:
    """The model's own settings, or else those of the model that it wraps."""
    # These names are public, so a user's own class that holds a `model` gets the same.
    inner = getattr(model, "model", None)
    defaults = timing_of(inner) if isinstance(inner, Model) else (None, None, None)
    own = [getattr(model, name, None) for name in Timing._fields]
    return Timing(*(d if v is None else v for v, d in zip(own, defaults, strict=True)))


def like_state(what: str, value: Any, x: Array) -> Array:
    """What a user's function returned, checked to hold one real number for each state."""
    array = jnp.asarray(value)
    if (array.shape or (1,)) != x.shape or jnp.iscomplexobj(array):
        count = f"{len(x)} states" if x.ndim == 1 else f"states of shape {x.shape}"
        raise InputError(
            f"{what} returns {array.dtype} values of shape {array.shape}, but there are "
            f"{count}. Return one real number for each."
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
