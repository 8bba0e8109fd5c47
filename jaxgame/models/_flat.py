"""Parameters as one flat vector, in the order of their names."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgame.models._model import Model
from jaxgame.models._parameters import Ref, resolve, shapes, with_whole

Shapes = Mapping[str, tuple[int, ...]]


def flatten(values: Mapping[str, Any], xp: Any = np) -> Any:
    """Whole parameters as one vector, in NumPy or, with `xp=jnp`, in JAX."""
    return xp.concatenate([xp.zeros(0), *map(xp.ravel, values.values())])


def unflatten(layout: Shapes, vector: Any) -> dict[str, Any]:
    """The whole parameters in a vector, which may have leading axes."""
    values, start = {}, 0
    for name, shape in layout.items():
        end = start + math.prod(shape)
        values[name], start = vector[..., start:end].reshape(vector.shape[:-1] + shape), end
    return values


def places(layout: Shapes, ref: Ref) -> np.ndarray:
    """Where a parameter, or a part of one, lies in the vector."""
    every = np.arange(sum(map(math.prod, layout.values())))
    return np.ravel(unflatten(layout, every)[ref.name][ref.index])


def entry_names(layout: Shapes) -> list[str]:
    """The name of each place in the vector, such as `payoff[0,1]`."""
    return [
        f"{name}[{','.join(map(str, index))}]" if index else name
        for name, shape in layout.items()
        for index in np.ndindex(shape)
    ]


def position(model: Model, name: str) -> int:
    """Where the scalar parameter `name` lies in the model's vector."""
    return places(shapes(model), resolve(model, name)).item()


def with_vector(model: Model, vector: Any) -> Model:
    """The model with all its parameters from a vector, unchecked."""
    return with_whole(model, unflatten(shapes(model), vector))
