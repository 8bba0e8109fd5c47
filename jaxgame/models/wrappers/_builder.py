"""A function in a model's place, whose arguments are the parameters."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeGuard, final

import equinox as eqx
from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import floats
from jaxgame.common._chance import warn_of_draws
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Scalar, State
from jaxgame.common._user_code import user_code
from jaxgame.models._checks import checked, leave_chance_out
from jaxgame.models._declarations import Aspect, Traits, declared
from jaxgame.models._model import Model, space_of
from jaxgame.models._space import Space
from jaxgame.models._tracing import traced_model


def is_builder(model: Any) -> TypeGuard[Callable[..., Model]]:
    """Whether what was given as the model is a function that makes one."""
    return callable(model) and not isinstance(model, Model)


def check_arguments(builder: Callable[..., Any], varied: Collection[str]) -> None:
    """Raise `InputError` unless the builder can be called with just the names that vary."""
    try:
        arguments = list(inspect.signature(builder).parameters.values())
    except (TypeError, ValueError):
        return
    named = {a.name: a for a in arguments if a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}
    if not any(a.kind == a.VAR_KEYWORD for a in arguments):
        for name in varied:
            if name not in named:
                raise unknown("argument of the builder function", name, named)
    for name, argument in named.items():
        if argument.default is argument.empty and name not in varied:
            raise InputError(
                f"The builder function needs {name!r}. Vary it, or give it a default. "
                "(Wrap a function f(t, x, p) in `jg.ODE`.)"
            )


def built(builder: Callable[..., Any], values: Mapping[str, Any]) -> Model:
    """The builder's model at these values, checked."""
    with user_code("The builder function"):
        model = builder(**values)
    if not isinstance(model, Model):
        raise InputError(
            f"The function in the model's place must return a model; got {model!r:.80}."
        )
    model = checked(model, chance=True)

    def again() -> Any:
        return (other := checked(builder(**values), chance=True)), traced_model(other)

    warn_of_draws("The builder function", again)
    return model


@final
class Tied(Model):
    """The model that a user's function builds. Its parameters are the function's arguments."""

    build: Callable[..., Model] = eqx.field(static=True)
    params: dict[str, Array]
    states: tuple[str, ...] = eqx.field(static=True)
    space: Space = eqx.field(static=True)
    _plain_traits: Traits = eqx.field(static=True)
    _bound_traits: tuple[str, ...] = eqx.field(static=True)
    """The traits that are functions. Each is bound to one model, so is looked up when called."""

    def __init__(self, build: Callable[..., Model], starts: Mapping[str, Any]):
        check_arguments(build, starts)
        arguments = inspect.signature(build).parameters
        numbers = {k: a.default for k, a in arguments.items() if type(a.default) in (int, float)}
        self.build = build
        self.params = {name: floats(name, v) for name, v in (numbers | dict(starts)).items()}
        model = built(build, self.params)
        leave_chance_out(model)
        self.states, self.space = tuple(model.states), space_of(model)
        # Only the vector field is passed through, so this counts as a change of equations. The
        # built model checks its own constraints.
        inner = declared(model).but(noise=None)
        traits = inner.passed_on(Aspect.EQUATIONS).but(
            one_root_per_face=inner.one_root_per_face,
            rest_conditions=inner.rest_conditions,
            constraints=(),
            notation=(),
        )
        bound = tuple(name for name, value in vars(traits).items() if callable(value))
        self._plain_traits, self._bound_traits = traits.but(**dict.fromkeys(bound)), bound

    def __traits__(self) -> Traits:
        bound = {
            name: functools.partial(Tied._call_trait, self, name) for name in self._bound_traits
        }
        return self._plain_traits.but(**bound)

    def _call_trait(self, name: str, *arguments: Any) -> Any:
        return getattr(declared(self.build(**self.params)), name)(*arguments)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return self.build(**self.params).vector_field(t, x)

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self.build(**self.params).per_capita(t, x)
