"""Any model on a network of patches, with migration."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxgame.common._arguments import by_name
from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, Vector
from jaxgame.models._cells import Cells
from jaxgame.models._declarations import Constraint, Notation, Traits, bound
from jaxgame.models._model import Model, Timing
from jaxgame.models._parameters import (
    fault_of,
    meets_constraints,
    parameters,
    ranges,
    resolve,
    with_whole,
)
from jaxgame.models._ranges import NONNEGATIVE, Range
from jaxgame.models.wrappers._coupled import Coupled, check_size, model_within, rates_of_movement
from jaxgame.models.wrappers._network import Graph, Network, SparseMatrix, as_network

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# These set the steps of the whole run; "times" are those of `Scheduled`.
_SHARED_BY_ALL = (*Timing._fields, "times")


@final
class Patches(Coupled):
    """A model in each patch of a network: x_i' = f(x_i) + migration Σ_j network_ij (x_j - x_i).

    The state is (patch, state), and a start with one number for each state is the same in every
    patch. Migration keeps each type's total if the network is symmetric. The model's parameters
    keep their names.

    Args:
        model: A well-mixed model in continuous time. Of one that counts individuals, the
            deterministic limit is taken.
        network: The weights of the links: a square matrix, dense or from `scipy.sparse`, whose
            diagonal does not count. A NetworkX graph stands for its adjacency matrix, with the
            patches in the order of its nodes.
        migration: One number, or one for each state. Frequencies that sum to 1 must share one.
        local: Parameters that differ between patches: by path or alias, a value for each patch.
            Such a parameter gains the patch as its last index, so `"K[1]"` is K in patch 1.

    Examples:
        Two logistic patches, of which the second is richer.

        >>> logistic = jg.ODE(lambda t, x, p: x * (1 - x / p["K"]), "n", {"K": 1}, population=True)
        >>> pair = jg.Patches(logistic, [[0, 1], [1, 0]], migration=0.5, local={"K": [1, 4]})
        >>> print(pair.vector_field(0, [[1], [4]]))
        [[ 1.5]
         [-1.5]]
    """

    migration: Float[Array, "*state"]
    local: tuple[str, ...] = eqx.field(static=True)
    """The whole parameters that have an index for the patch."""
    _network: Network = eqx.field(static=True, repr=False)
    _rate: ClassVar[str] = "migration"

    __notation__ = (Notation("migration", "m", "migration rate"),)

    def __init__(
        self,
        model: Model,
        network: Numbers | SparseMatrix | Graph,
        migration: Scalar | Vector,
        local: Mapping[str, Numbers] | None = None,
    ):
        model = model_within("Patches", model, ("migration",))
        self._network = as_network(network)
        check_size(self._cells, model)
        self.migration = rates_of_movement("migration", migration, model)
        values = _by_patch(model, {} if local is None else local, self._network.size)
        self.model, self.local = with_whole(model, values), tuple(sorted(values))

    @property
    def network(self) -> "csr_array":
        """The weights of the links, as a sparse matrix."""
        from scipy.sparse import csr_array

        rows, columns, weights = self._network.links()
        return csr_array((weights, (rows, columns)), shape=(self._network.size,) * 2)

    @property
    def _cells(self) -> Cells:
        return Cells((self._network.size,), is_grid=False)

    @property
    def _local_values(self) -> Mapping[str, Array]:
        whole = parameters(self.model) if self.local else {}
        return {name: whole[name] for name in self.local}

    def _in_patch(self, patch: int) -> Model:
        values = self._local_values.items()
        # In NumPy if it can be, so that the values can still be checked under `jit`.
        own = {n: (v if is_traced(v) else np.asarray(v))[..., patch] for n, v in values}
        return with_whole(self.model, own) if own else self.model

    @property
    def _within(self) -> Model:
        return self._in_patch(0)

    @property
    def ranges(self) -> dict[str, Range]:
        return ranges(self._within) | {"migration": NONNEGATIVE}

    def __traits__(self) -> Traits:
        traits = super().__traits__()
        if not self.local:
            return traits
        return traits.constrained(bound(type(self)._valid_in_each_patch, self))

    def __arguments__(self) -> dict[str, Any]:
        local = {name: jnp.moveaxis(value, -1, 0) for name, value in self._local_values.items()}
        return {"model": self._within, "local": local or None}

    def _valid_in_each_patch(self, leading_axes: int) -> list[Constraint]:
        whole = parameters(self.model)
        xp: Any = jnp if is_traced(whole) else np

        def by_patch(name: str, value: Any) -> Any:
            if name in self.local:
                return xp.moveaxis(value, -1, leading_axes)
            shape = (*value.shape[:leading_axes], self._network.size, *value.shape[leading_axes:])
            return xp.broadcast_to(xp.expand_dims(value, leading_axes), shape)

        each = with_whole(self.model, {n: by_patch(n, xp.asarray(v)) for n, v in whole.items()})
        holds = meets_constraints(each, leading_axes + 1)

        def fault() -> str:
            patch = int(np.argmin(holds))
            return f"In patch {patch}: {fault_of(self._in_patch(patch))}"

        return [Constraint(holds.all(-1), fault)] if np.ndim(holds) else []

    def _exchange(self, x: Array, coefficient: Any) -> Array:
        return coefficient * self._network.exchange(x)


def _by_patch(model: Model, local: Any, patches: int) -> dict[str, Array]:
    """Each whole parameter that `local` touches, with the patch as its last axis."""
    whole, found = parameters(model), dict[str, Array]()
    for name, given in by_name("local", local).items():
        ref, values = resolve(model, name), floats(f"local[{name!r}]", given)
        if ref.name in _SHARED_BY_ALL:
            raise InputError(f"`{ref.name}` must be the same in all patches, so cannot be local.")
        if values.shape not in ((patches,), (patches, *ref.shape)):
            own = f", each of shape {ref.shape}" if ref.shape else ""
            raise InputError(
                f"`local[{name!r}]` has shape {values.shape}; give one value for each of the "
                f"{patches} patches{own}."
            )
        with jax.ensure_compile_time_eval():
            same = jnp.repeat(jnp.asarray(whole[ref.name])[..., None], patches, -1)
            old = found.get(ref.name, same)
            found[ref.name] = old.at[ref.index].set(jnp.moveaxis(values, 0, -1))
    return found
