"""A `Spatial` model kept to its uniform states, which is all that linear theory needs of it."""

import dataclasses
from collections.abc import Callable
from typing import Any, final

from jax import Array
from jaxtyping import Float

from jaxgame.common._types import Scalar, State
from jaxgame.models._cells import Coupling
from jaxgame.models._checks import leave_chance_out
from jaxgame.models._declarations import Traits, bound, declared
from jaxgame.models._model import Model, Wrapper, cells_of, space_of
from jaxgame.models._space import Space
from jaxgame.models._traits import coupling_of


@final
class Uniform(Wrapper):
    """The state and equations of one cell, with the parameters and the diffusion of the whole."""

    def _parts(self, t: Any = 0.0) -> Coupling:
        coupling = coupling_of(self.model, t)
        assert coupling is not None, "ask `diffuses` first"
        return coupling

    def _diffusion(self) -> Array:
        return self._parts().coefficients

    def __traits__(self) -> Traits:
        return declared(self._parts().model).but(
            constraints=declared(self.model).constraints,
            notation=declared(self.model).notation,
            diffusion=bound(type(self)._diffusion, self),
        )

    @property
    def space(self) -> Space:
        return space_of(self._parts().model)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return self._parts(t).model.vector_field(t, x)

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        return self._parts(t).model.per_capita(t, x)


def diffuses(model: Any) -> bool:
    """Whether it is one model in every cell of a line or a plane, plus diffusion."""
    if not isinstance(model, Model) or (cells := cells_of(model)) is None:
        return False
    return cells.is_grid and declared(model).coupling is not None


def kept_uniform(model: Any) -> Any:
    """`Uniform` if the model diffuses, and anything else as it is."""
    if not diffuses(model):
        return model
    leave_chance_out(model)  # `Uniform` has none to tell of.
    return Uniform(model)


@dataclasses.dataclass(frozen=True)
class UniformBuilder:
    """A builder whose models are `kept_uniform`. It has the signature of the one that it holds."""

    __wrapped__: Callable[..., Any]

    def __call__(self, /, **values: Any) -> Any:
        return kept_uniform(self.__wrapped__(**values))
