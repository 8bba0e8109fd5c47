"""Users' own models in discrete time."""

from collections.abc import Mapping, Sequence
from typing import Any, final

import equinox as eqx
from jax import Array

from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._types import Numbers, Scalar
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._declarations import (
    Traits,
    bound,
)
from jaxgame.models._model import Model
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space
from jaxgame.models.user._user_arguments import (
    ConstraintsFunction,
    Function,
    Limits,
    Options,
    Params,
    as_declarations,
    user_function,
    user_options,
    user_params,
    user_ranges,
    user_space,
)


@final
class Map(Model):
    """Discrete generations: x(t + 1) = f(t, x(t), p), written with `jax.numpy`.

    It runs in `simulate`, `FinalState`, `Attractor`, `Basins`, `Orbit` and `Lyapunov`, where time
    counts generations.

    Args:
        f: Takes the generation, the state and the parameters by name, and returns the next state.
        states: The states' names.
        params: The parameters' names and values.
        space: As for `ODE`.
        population: Short for `space="nonnegative"`.
        ranges: As for `ODE`.
        constraints: As for `ODE`.

    Examples:
        >>> doubling = jg.Map(lambda t, x, p: p["factor"] * x, ["n"], {"factor": 2})
        >>> print(jg.simulate(doubling, [1], 3).x[:, 0])
        [1. 2. 4. 8.]
    """

    f: Function = eqx.field(static=True, metadata=IN_FINGERPRINT)
    states: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, Array]
    space: Space = eqx.field(static=True)
    _ranges: tuple[tuple[str, Range], ...] = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        f: Function,
        states: Sequence[str],
        params: Mapping[str, Numbers] | None = None,
        *,
        space: Space | str | Sequence[str] | None = None,
        population: bool = False,
        ranges: Limits | None = None,
        constraints: ConstraintsFunction | None = None,
    ):
        self.f = user_function("f", f)
        self.states = state_names(states)
        self.params = user_params(params)
        self.space = user_space(space, population, len(self.states))
        self._ranges = user_ranges(ranges, self.params)
        self._options = user_options(constraints=constraints)

    def __traits__(self) -> Traits:
        return Traits(next_state=bound(type(self)._next_state, self))

    def __declare__(self) -> dict[str, Any]:
        return as_declarations(self._options, self.params)

    def __arguments__(self) -> dict[str, Any]:
        return dict(self._options)

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    def _next_state(self, t: Scalar, x: Array) -> Numbers:
        return self.f(t, x, Params(self.params))
