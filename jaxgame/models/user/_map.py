"""Users' own models in discrete time."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common._errors import InputError
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._model import Model, like_state
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space
from jaxgame.models.user._user_arguments import (
    Function,
    Params,
    user_function,
    user_params,
    user_ranges,
    user_space,
)


@final
class Map(Model):
    """Discrete generations: x(t + 1) = f(t, x(t), p), written with `jax.numpy`.

    It runs in `simulate`, `FinalState`, `Attractor` and `Lyapunov`, where time counts generations.

    Args:
        f: Takes the generation, the state and the parameters by name, and returns the next state.
        states: The states' names.
        params: The parameters' names and values.
        space: As for `ODE`.
        population: Short for `space="nonnegative"`.
        ranges: As for `ODE`.
    """

    f: Function = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, Array]
    space: Space = eqx.field(static=True)
    _ranges: tuple[tuple[str, Range], ...] = eqx.field(static=True)

    def __init__(
        self,
        f: Function,
        states: Sequence[str],
        params: Mapping[str, Any] | None = None,
        *,
        space: Space | str | Sequence[str] | None = None,
        population: bool = False,
        ranges: Mapping[str, Range | tuple[float, float]] | None = None,
    ):
        self.f = user_function("f", f)
        self.states = state_names(states)
        self.params = user_params(params)
        self.space = user_space(space, population, len(self.states))
        self._ranges = user_ranges(ranges, self.params)

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    def _dynamics(self, t: ArrayLike, x: Array) -> Array:
        return like_state("The map", self.f(t, x, Params(self.params)), x).astype(x.dtype)

    def vector_field(self, t: ArrayLike, x: ArrayLike) -> Array:
        raise InputError(
            "A `Map` has no vector field, which this needs. It works with `simulate`, "
            "`FinalState`, `Attractor` and `Lyapunov`."
        )
