"""A model with cells as a plain one, for the tools that name and treat each state on its own."""

from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._errors import InputError
from jaxgame.common._types import Scalar, State
from jaxgame.models._declarations import Aspect, Traits, declared
from jaxgame.models._model import Model, Wrapper, cells_of, field, size_of, state_shape

# At this size a dense Jacobian takes 32 MB, and each product of two about a second.
_MOST_ENTRIES = 2048


@final
class Entries(Wrapper):
    """Each type in each cell is a state, named as `x1[0]` is the type x1 in the cell 0."""

    _alters: ClassVar[Aspect] = Aspect.EQUATIONS

    def __traits__(self) -> Traits:
        drift = declared(self.model).but(cells=None, noise=None).passed_on(self._alters)
        return drift.but(unflattened=state_shape(self.model))

    @property
    def states(self) -> tuple[str, ...]:
        types, shape = self.model.states, declared(self.model).cells.shape  # type: ignore[union-attr]
        cells = (",".join(map(str, cell)) for cell in np.ndindex(shape))
        return tuple(f"{name}[{cell}]" for cell in cells for name in types)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return field(self.model, t, jnp.asarray(x) * 1.0)


def by_entry(model: Model) -> Model:
    """The model's `Entries` if it has cells, and else itself."""
    if cells_of(model) is None:
        return model
    require_few_entries("This tool", model)
    return Entries(model)


def require_few_entries(tool: str, model: Model) -> None:
    """Refuse a model whose cells are too many for a tool that holds its whole Jacobian."""
    if (size := size_of(model)) > _MOST_ENTRIES:
        raise InputError(
            f"{tool} needs the whole Jacobian, so takes at most {_MOST_ENTRIES:,} numbers in a "
            f"state, and this model has {size:,}. `simulate`, `FinalState` and, on a grid, "
            "`Pattern` and `dispersion` have no such limit."
        )
