"""Derivatives with respect to every parameter, by name, and their use under `jax.grad`."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgame.common._arrays import is_transformed
from jaxgame.common._errors import InputError
from jaxgame.models._flat import flatten, unflatten, with_vector
from jaxgame.models._model import Model
from jaxgame.models._parameters import aliases, parameters, resolve, shapes


class UnknownParameter(InputError, KeyError):
    """Both, so that `in` and `get` work on a `Gradient`."""

    __str__ = InputError.__str__


class Gradient(Mapping[str, Any]):
    """Derivatives by a parameter's name, path or alias. They are computed when first read."""

    def __init__(self, model: Model, compute: Callable[[], np.ndarray]):
        self._model, self._compute = model, compute

    @functools.cached_property
    def _flat(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._compute() + 0.0  # -0.0 becomes 0.0.

    def __getitem__(self, name: str) -> Any:
        try:
            ref = resolve(self._model, name)
        except InputError as error:
            raise UnknownParameter(str(error)) from None
        value = unflatten(shapes(self._model), self._flat)[ref.name][ref.index]
        return value.copy() if value.ndim else float(value)

    def __iter__(self) -> Iterator[str]:
        return iter(parameters(self._model) | aliases(self._model))

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __repr__(self) -> str:
        return repr(dict(self))

    def __reduce__(self) -> tuple[Any, ...]:
        # The closure that computes it cannot be pickled, so it travels as plain numbers.
        return dict, (dict(self),)


def without_own(gradient: np.ndarray, varied: list[int]) -> np.ndarray:
    """A threshold does not depend on the value that the model has for its own parameter."""
    gradient = gradient.copy()
    gradient[varied] = 0
    return gradient


def first_order(model: Model, solve: Callable[[Model], tuple[float, Gradient]], what: str) -> Any:
    """A number that is solved for on the host, made differentiable once in the parameters."""
    refusal = (
        f"{what} cannot run under jit or vmap, and has first derivatives only. "
        "Call it plainly or under `jax.grad`, or read its `.gradient`."
    )

    def run(theta: Any) -> tuple[float, Gradient]:
        if is_transformed(theta):
            raise InputError(refusal)
        return solve(with_vector(model, theta))

    @jax.custom_jvp
    def value(theta: Any) -> Any:
        return jnp.asarray(run(theta)[0])

    @value.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        number, gradient = run(primals[0])
        return jnp.asarray(number), jnp.asarray(gradient._flat) @ tangents[0]

    return value(flatten(parameters(model), jnp))
