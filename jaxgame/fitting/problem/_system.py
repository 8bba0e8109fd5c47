"""What a fit solves: a family of models with its start, its schedule and its observation."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgame.common._code import code_of
from jaxgame.common._jaxpr import trace
from jaxgame.common._user_code import user_code
from jaxgame.dynamics._step_control import largest_step
from jaxgame.fitting.problem._family import Family
from jaxgame.fitting.problem._observe import Observer
from jaxgame.fitting.problem._origins import REST
from jaxgame.lanes._kernel import remembered
from jaxgame.models._flat import flatten
from jaxgame.models._model import Model, has_per_capita, space_of
from jaxgame.models._parameters import in_range
from jaxgame.models._space import Kind, blocks
from jaxgame.models._tracing import depends_on_time, dynamics
from jaxgame.models._traits import is_discrete, lingers_when_full
from jaxgame.models.wrappers._events import flow_of


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """A family of models, with its start, its schedule and what is seen of it."""

    family: Family
    x0: Callable[[Model], Any] | None
    """The user's function for the start, if there is one."""
    observe: Observer
    scheduled: tuple[int, ...]
    """The slots that follow a column of the data."""
    solver: diffrax.AbstractSolver | None
    """The user's choice. None is an explicit method that gives way to an implicit one."""

    def with_schedule(self, vector: Any, inputs: Any) -> Any:
        """The vector with the scheduled values put in."""
        return vector.at[np.array(self.scheduled)].set(inputs) if self.scheduled else vector

    def parts(self, vector: Any) -> dict[str, Any]:
        """The whole parameters and the start's slots. Only those that move are differentiated."""
        return self.family.split(vector) | {"x0": vector[..., self.family.size :]}

    def assembled(self, parts: dict[str, Any]) -> tuple[Model, Array]:
        """The model and the start, from `parts`."""
        model = self.family.assembled({k: v for k, v in parts.items() if k != "x0"})
        return model, self.start(model, flatten(parts, jnp))

    def start(self, model: Model, vector: Any) -> Array:
        """The state at the first time."""
        x0 = jnp.asarray(vector[self.family.size :])
        if self.x0 is not None:  # The slots then hold 1, or 0 for a type that the series lacks.
            return x0 * jnp.asarray(self.x0(model), float)
        for kind, part in blocks(space_of(model)):
            if kind == Kind.SIMPLEX:
                rest = x0[part] == REST
                x0 = x0.at[part].set(jnp.where(rest, 1 - x0[part].sum(where=~rest), x0[part]))
        return x0

    @functools.cached_property
    def timed(self) -> bool:
        """Whether the equations read the time."""
        return remembered((self.code, "timed"), lambda: depends_on_time(self.family.example))

    @functools.cached_property
    def code(self) -> Hashable:
        """A key that changes with the code, but not with the parameters' values.

        The model's own fingerprint would not do: it covers neither a builder nor the functions for
        the start and the observation.
        """

        def pieces(t: Array, x: Array, vector: Array, inputs: Array) -> Any:
            model = self.family.traced(self.with_schedule(vector, inputs))
            seen = self.observe(model, x), self.start(model, vector), in_range(model)
            return dynamics(t, x, model), seen, largest_step(model, True, t)

        example = self.family.example
        sizes: Any = (), len(example.states), len(self.family.names), len(self.scheduled)
        with user_code("The model"):
            code = code_of(trace(pieces, *map(np.zeros, sizes)))
        flow = flow_of(example)
        chart = space_of(example), has_per_capita(flow), lingers_when_full(flow)
        return code, chart, is_discrete(example)
