"""What `Patches` and `Spatial` share: one model in every cell, and movement between the cells."""

import abc
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._memory import require_memory
from jaxgame.common._types import Numbers, Scalar
from jaxgame.models._cells import Cells, Coupling
from jaxgame.models._checks import checked
from jaxgame.models._declarations import Aspect, Constraint, Traits, bound, declared
from jaxgame.models._model import Model, Wrapper, cells_of, field, space_of
from jaxgame.models._parameters import aliases, parameters, with_whole
from jaxgame.models._space import Kind, Space, blocks, repeated
from jaxgame.models._traits import events_of, is_discrete

# A run holds about this many arrays as large as the state: stages, weights and copies.
_ARRAYS_OF_A_RUN = 40


class Coupled(Wrapper):
    """A subclass gives the layout of the cells, and the exchange between them."""

    _alters: ClassVar[Aspect] = Aspect.EITHER
    _rate: ClassVar[str]
    """The name of the parameter that says how fast each type moves."""

    @property
    @abc.abstractmethod
    def _cells(self) -> Cells: ...

    @abc.abstractmethod
    def _exchange(self, x: Array, coefficient: Any) -> Array:
        """See `Coupling.exchange`."""

    @property
    def _within(self) -> Model:
        """The model in the first cell."""
        return self.model

    @property
    def _local_values(self) -> Mapping[str, Array]:
        return {}

    def __traits__(self) -> Traits:
        within, own = declared(self._within), type(self)
        return (
            within.passed_on(self._alters)
            .but(
                cells=self._cells,
                coupling=bound(own._coupling, self),
                lingers_when_full=within.lingers_when_full,
            )
            .constrained(bound(own._keeps_simplices, self))
        )

    def _keeps_simplices(self, leading_axes: int) -> list[Constraint]:
        rates = getattr(self, self._rate)
        if np.ndim(rates) == leading_axes:
            return []
        return [
            Constraint(
                (rates[..., part] == rates[..., part.start, None]).all(-1),
                f"Frequencies sum to 1 in every cell only if they have the same `{self._rate}`. "
                "Give one number, or use a model of densities, such as `jg.DensityGame`.",
            )
            for kind, part in blocks(self._space_within(leading_axes))
            if kind == Kind.SIMPLEX
        ]

    def _space_within(self, leading_axes: int) -> Space:
        """A model may count its states from its parameters, so these lose their leading axes."""
        within = self._within
        if leading_axes:
            whole = parameters(within).items()
            within = with_whole(within, {n: np.zeros(v.shape[leading_axes:]) for n, v in whole})
        return space_of(within)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self._within.states)

    @property
    def space(self) -> Space:
        return repeated(space_of(self._within), self._cells.count)

    @property
    def aliases(self) -> dict[str, str]:
        return aliases(self._within)

    def _coupling(self, t: Any) -> Coupling:
        coefficients = jnp.broadcast_to(getattr(self, self._rate), (len(self.states),))
        spacing = getattr(self, "spacing", None)
        return Coupling(self._within, self._local_values, coefficients, spacing, self._exchange)

    def vector_field(self, t: Scalar, x: Numbers) -> Float[Array, "*cell state"]:
        """The rate of change of the state `x`, as (*cells, state), at the time `t`."""
        x, parts, cells = jnp.asarray(x) * 1.0, self._coupling(t), self._cells
        shape = (*cells.shape, len(parts.coefficients))
        if x.shape not in (shape, (cells.count * shape[-1],)):
            raise InputError(f"`x` has shape {x.shape}, but the model's state has shape {shape}.")

        def within(x: Array, local: Mapping[str, Array]) -> Array:
            return field(with_whole(parts.model, local), t, x)

        rows = x.reshape(cells.count, -1)
        change = jax.vmap(within, (0, -1))(rows, dict(parts.local))
        types = rows.T.reshape(-1, *cells.shape)
        moved = jax.vmap(parts.exchange)(types, parts.coefficients.astype(x.dtype))
        return (change + moved.reshape(-1, cells.count).T).reshape(x.shape)


def model_within(wrapper: str, model: Any, own: Collection[str]) -> Model:
    """The model to put in each cell, checked. `own` are the names of the wrapper's parameters."""
    model = checked(model, chance=True)
    if cells_of(model):
        raise InputError(f"`{wrapper}` takes a well-mixed model, and this one has cells already.")
    if is_discrete(model):
        raise InputError(
            f"`{wrapper}` needs continuous time: in a map, the order of growth and movement is "
            "part of the model. Write both into the function of a `jg.Map`."
        )
    if events_of(model):
        raise InputError(
            f"Events cannot happen in each cell apart. Give them to the whole model, as in "
            f"`jg.Hybrid(jg.{wrapper}(...), events)`, whose functions get the state of all cells."
        )
    if refusal := declared(model).passed_on(Coupled._alters).refusal:
        raise InputError(refusal)
    for name in set(own) & {*parameters(model), *aliases(model)}:
        raise InputError(f"The model already has a parameter {name!r}. Use another name.")
    return model


def rates_of_movement(name: str, value: Any, model: Model) -> Array:
    """One number for all types, or one for each."""
    rates, states = floats(name, value), tuple(model.states)
    if rates.shape not in ((), (len(states),)):
        raise InputError(
            f"`{name}` has shape {rates.shape}; give one number, or one for each of the states "
            f"{states}."
        )
    return rates


def check_size(cells: Cells, model: Model) -> None:
    """Refuse cells that are too many for a run to fit in memory."""
    size = cells.count * len(model.states) * np.dtype(float).itemsize * _ARRAYS_OF_A_RUN
    require_memory(size, f"A model of {cells.count:,} cells", "a run needs", "Use fewer cells.")
