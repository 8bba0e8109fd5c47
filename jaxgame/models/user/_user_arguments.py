"""The arguments that users' own models share: a function, parameters, a space and ranges."""

import functools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxgame.common._arguments import by_name, flag
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError, unknown
from jaxgame.common._types import Numbers, Scalar
from jaxgame.models._declarations import (
    checked_declarations,
)
from jaxgame.models._ranges import Range, as_ends
from jaxgame.models._space import Kind, Space, as_space

Parameters = Mapping[str, Float[Array, "..."]]
"""What a user's function gets as `p`."""
Function = Callable[[Scalar, Float[Array, " state"], Parameters], Numbers]
"""A user's function of (t, x, p)."""
ConstraintsFunction = Callable[[Parameters], Mapping[str, Bool[ArrayLike, "..."]]]
VitalRatesFunction = Callable[[Scalar, Float[Array, " state"], Parameters], tuple[Numbers, Numbers]]
Limits = Mapping[str, Range | tuple[float | None, float | None]]
"""What `ranges=` takes."""
Options = tuple[tuple[str, Any], ...]
"""The declarations among a model's arguments, in a form that can be hashed."""


class Params(dict[str, Array]):
    """What a user's function gets as `p`: a misspelt key is met with a suggestion."""

    def __missing__(self, key: str) -> Array:
        raise unknown("key in `params`", key, self)


def user_function(name: str, f: Any) -> Function:
    """Check that `f` can be called."""
    if not callable(f):
        raise InputError(f"`{name}` must be a function of (t, x, p); got {f!r:.80}.")
    return f


def user_params(params: Mapping[str, Any] | None) -> dict[str, Array]:
    """The user's parameters as float arrays."""
    params = {} if params is None else params
    if not isinstance(params, Mapping) or not all(isinstance(key, str) for key in params):
        raise InputError("`params` must map names to numbers, such as {'k': 1.0}.")
    if "x0" in params:
        raise InputError("`x0` names the start, so no parameter can have that name. Rename it.")
    return {name: floats(name, value) for name, value in params.items()}


def user_space(space: Space | str | Sequence[str] | None, population: bool, n: int) -> Space:
    """The space that `space=` or `population=` asks for."""
    if flag("population", population) and space is not None:
        raise InputError("Give `space` or `population=True`, not both.")
    if isinstance(space, str) and "(" in space:
        space = functools.reduce(operator.mul, (_factor(part, n) for part in space.split("*")))
    default = Kind.NONNEGATIVE if population else Kind.REAL
    return as_space(default if space is None else space, n)


def _factor(text: str, n: int) -> Space:
    """One factor of a space of `n` states that is written as "simplex(3) * unit(1)"."""
    match = re.fullmatch(r"(\w+)\(([0-9]{1,9})\)", text.strip())
    if not match or int(match[2]) > n:
        raise InputError(
            f'Write `space` as "simplex(3) * unit(1)", for {n} states in all; got {text!r:.80}.'
        )
    return as_space(match[1], int(match[2]))


def user_ranges(ranges: Limits | None, params: Mapping[str, Any]) -> tuple[tuple[str, Range], ...]:
    """The limits that `ranges=` asks for, in a form that can be hashed."""
    limits = []
    for name, limit in by_name("ranges", ranges).items():
        if name not in params:
            raise unknown("parameter in `ranges`", name, params)
        if not (ends := as_ends(limit)):
            raise InputError(
                f"The range of {name!r} must be a `jg.Range` or (low, high), with None for no "
                f"limit; got {limit!r:.80}."
            )
        limits.append((name, limit if isinstance(limit, Range) else Range(*ends)))
    return tuple(limits)


def user_options(**options: Any) -> Options:
    """The keyword arguments that are declarations, checked."""
    return tuple(checked_declarations(options).items())


def as_declarations(options: Options, params: Mapping[str, Array]) -> dict[str, Any]:
    """The options as `__declare__` returns them: each function gets `p` as its last argument."""

    def with_params(function: Callable[..., Any], *arguments: Any) -> Any:
        return function(*arguments, Params(params))

    return {
        name: functools.partial(with_params, value) if callable(value) else value
        for name, value in options
    }
