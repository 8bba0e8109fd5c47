"""Text in the place of a user's function of a model: a start, or a measure's quantities."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._errors import InputError
from jaxgame.models._model import Model, cells_of
from jaxgame.models._parameters import parameters
from jaxgame.models.text._functions import entry_label, formula

RANDOM = "random"


@dataclasses.dataclass(frozen=True)
class TextStart:
    """`x0` as a formula for each state, in the model's parameters.

    On cells they also read each cell's indices, by the names of a result's dimensions, and
    `random`: a number for each cell from 0 to 1, which is the same in all its states.
    """

    formulas: tuple[Any, ...]
    seed: int

    def __call__(self, model: Model) -> Array:
        if len(self.formulas) != len(model.states) or list in map(type, self.formulas):
            raise InputError(f"Give `x0` one formula or number for each of {tuple(model.states)}.")
        known: dict[str, Any] = parameters(model)
        shape: tuple[int, ...] = ()
        if cells := cells_of(model):
            shape = cells.shape
            draws = np.random.default_rng(self.seed).random(shape)
            known = dict(zip(cells.dims, np.indices(shape), strict=True)) | {RANDOM: draws} | known

        def entry(index: int) -> Array:
            label = entry_label("`x0`", [index])
            value = jnp.asarray(formula(str(self.formulas[index]), label, known), float)
            if value.shape not in ((), shape):
                raise InputError(f"{label} has shape {value.shape}. Name one entry of each array.")
            return jnp.broadcast_to(value, shape)

        return jnp.stack(list(map(entry, range(len(self.formulas)))), axis=-1)


@dataclasses.dataclass(frozen=True)
class TextQuantities:
    """A function `(model, x) -> dict`, with a formula in the states and parameters for each key."""

    formulas: tuple[tuple[str, str], ...]

    def __call__(self, model: Model, x: Array) -> dict[str, Array]:
        known = parameters(model) | {name: x[..., i] for i, name in enumerate(model.states)}
        values = {name: formula(text, f"`{name:.80}`", known) for name, text in self.formulas}
        # A comparison stays one, since an event may be given so.
        return {k: jnp.asarray(float(v) if type(v) is int else v) for k, v in values.items()}
