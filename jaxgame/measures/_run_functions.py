"""A user's functions of a run's state, `(model, x) -> dict`, made ready for `Ensemble`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._chance import warn_of_draws
from jaxgame.common._code import Code, code_of
from jaxgame.common._errors import InputError
from jaxgame.common._jaxpr import trace
from jaxgame.common._user_code import user_code
from jaxgame.measures._function import named_arrays, variable_like
from jaxgame.measures._vectorised import Vectorised
from jaxgame.models._model import Model, in_shape
from jaxgame.stochastic.runs._environment import model_now
from jaxgame.stochastic.runs._run import Run

StateFunction = Callable[[Any, Any], Mapping[str, Any]]


def _needed(run: Run) -> Run:
    """The parts of a run that a user's function can see."""
    blank = Run._make([None] * len(Run._fields))
    return blank._replace(model=run.model, x=run.x, environment=run.environment)


class Observer:
    """`observe`, for any number of runs at once."""

    def __init__(self, function: StateFunction, example: Run):
        names: list[str] = []  # JAX sorts a dict's keys; the user's order is kept here.

        def observe(run: Run) -> list[Array]:
            model = model_now(run, run.environment)
            values = named_arrays(function(model, in_shape(model, run.x)), "`observe`")
            if any(map(jnp.iscomplexobj, values.values())):
                raise InputError("`observe` must give real numbers. Give each part its own name.")
            names[:] = values
            return [value.astype(float) for value in values.values()]

        self._compiled = Vectorised("`observe`", observe, _needed(example))
        warn_of_draws("`observe`", lambda: trace(observe, _needed(example)))
        self.code = f"{names}{self._compiled.code}"
        self.variables = {
            name: variable_like(name, value, len(example.model.states))
            for name, value in zip(names, self._compiled.example, strict=True)
        }

    def __call__(self, runs: Run) -> dict[str, np.ndarray]:
        return dict(zip(self.variables, self._compiled(_needed(runs), len(runs.t)), strict=True))


@dataclasses.dataclass(frozen=True)
class Level:
    """One entry of `first`, as the `Event` of a loop. Two are equal if their traces are."""

    name: str
    code: Code
    function: StateFunction = dataclasses.field(compare=False)

    def __call__(self, t: Array, x: Array, model: Model) -> Array:
        value = jnp.asarray(self.function(model, in_shape(model, x))[self.name]).reshape(())
        return (~value if value.dtype == bool else value).astype(float)


def levels_of(function: StateFunction, example: Run, *, exact: bool) -> list[Level]:
    """The events of `first`, checked. Only `exact` runs can do without a distance to each."""
    found: dict[str, Any] = {}

    def levels(run: Run) -> list[Array]:
        model = model_now(run, run.environment)
        values = named_arrays(function(model, in_shape(model, run.x)), "`first`")
        found.update({name: jax.typeof(value) for name, value in values.items()})
        return list(values.values())

    with user_code("`first`"):
        closed = trace(levels, _needed(example))
    warn_of_draws("`first`", lambda: closed)
    for name, value in found.items():
        if value.size != 1 or value.dtype.kind == "c":
            raise InputError(
                f"The event {name!r} of `first` must be one real number; got {value.dtype} values "
                f"of shape {value.shape}. For the first of several, give their `.min()`."
            )
        if value.dtype.kind != "f" and not exact:
            raise InputError(
                f"The event {name!r} of `first` must be a number that falls smoothly to zero, such "
                "as `x[0] - 0.5`. A comparison would hide the crossings between two steps."
            )
    code = code_of(closed)
    code = dataclasses.replace(code, digest=f"{list(found)}{code.digest}")
    return [Level(name, code, function) for name in found]
