"""Any population model, seen as frequencies and total density."""

from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxgame.common._arguments import flag, one_of
from jaxgame.common._arrays import floats
from jaxgame.common._errors import InputError
from jaxgame.common._types import Numbers, Scalar, State
from jaxgame.models._declarations import NEEDS_WELL_MIXED, Aspect, Traits
from jaxgame.models._model import (
    Model,
    Timing,
    Wrapper,
    cells_of,
    field,
    has_per_capita,
    rates,
    space_of,
)
from jaxgame.models._space import Space

# A total at which terms of second order vanish in rounding, though its square does not underflow.
_NEARLY_EMPTY = 1e-60
_NEARLY_EMPTY_IN_FLOAT32 = 1e-15


@final
class Frequencies(Wrapper):
    """A population model in the coordinates q_i = x_i / T and T = Σx.

    The states are `q_<type>` for each type, then `total`. The parameters keep their names. An
    empty population is no longer one point: it has a composition, which goes on changing.

    Args:
        model: A model whose states are all abundances, or all shares of one whole.
        size: The last state: "total" for T, or for shares "free", the free space 1 - T.
        drop_last: Leave out the last frequency, which the others determine. So
            `Frequencies(PublicGoods(...), size="free", drop_last=True)` has the states (q, z).

    Examples:
        >>> view = jg.Frequencies(jg.DensityGame([[1, 2], [3, 4]], growth=1))
        >>> view.states
        ('q_x1', 'q_x2', 'total')
        >>> print(view.from_densities([1, 3]))
        [0.25 0.75 4.  ]
    """

    size: str = eqx.field(static=True)
    drop_last: bool = eqx.field(static=True)
    _alters: ClassVar[Aspect] = Aspect.STATE

    def __init__(self, model: Model, *, size: str = "total", drop_last: bool = False):
        if not isinstance(model, Model):
            raise InputError(f"`Frequencies` takes a model; got {model!r:.80}.")
        if cells_of(model):
            raise InputError(NEEDS_WELL_MIXED)
        n, space = len(model.states), space_of(model)
        if n < 2 or space not in (Space.nonnegative(n), Space.shares(n)):
            raise InputError(
                "`Frequencies` needs two or more states that are all abundances or all shares, "
                f"but the model's space is {space}. For a `jg.ODE`, pass `population=True`."
            )
        if one_of("size", size, ("total", "free")) == "free" and space != Space.shares(n):
            raise InputError("Only shares of a whole leave free space. Use `size='total'`.")
        self.model, self.size, self.drop_last = model, size, flag("drop_last", drop_last)

    def __traits__(self) -> Traits:
        return super().__traits__().but(per_capita=self._has_per_capita)

    def __getattr__(self, name: str) -> Any:
        # These are public attributes, and a store records those that a model has.
        if name in Timing._fields:
            return getattr(self.model, name)
        raise AttributeError(f"'Frequencies' object has no attribute {name!r}")

    @property
    def states(self) -> tuple[str, ...]:
        types = tuple(self.model.states)
        return (*(f"q_{name}" for name in types[: len(types) - self.drop_last]), self.size)

    @property
    def space(self) -> Space:
        n = len(self.model.states)
        fewer = Space.unit() if n == 2 else Space.shares(n - 1)
        size = Space.unit() if space_of(self.model) == Space.shares(n) else Space.nonnegative()
        return (fewer if self.drop_last else Space.simplex(n)) * size

    @property
    def _has_per_capita(self) -> bool:
        """Free space has no per-capita rate: it grows from zero."""
        return self.size == "total" and has_per_capita(self.model)

    def from_densities(self, x: Numbers) -> Float[Array, "*point state"]:
        """This view's state for the densities `x`, which may have leading axes."""
        x = self._states("x", x, len(self.model.states))
        total = jnp.sum(x, axis=-1, keepdims=True)
        q = x[..., : x.shape[-1] - self.drop_last] / total
        return jnp.concatenate([q, total if self.size == "total" else 1 - total], axis=-1)

    def to_densities(self, x: Numbers) -> Float[Array, "*point type"]:
        """The densities for this view's state `x`, which may have leading axes."""
        q, total = self._split(self._states("x", x, len(self.states)))
        return q * total

    def _states(self, name: str, x: Numbers, n: int) -> Array:
        array = floats(name, x)
        if array.shape[-1:] != (n,):
            raise InputError(f"`{name}` has shape {array.shape}; its last axis must have {n}.")
        return array

    def _split(self, x: Array) -> tuple[Array, Array]:
        q, last = x[..., :-1], x[..., -1:]
        if self.drop_last:
            q = jnp.concatenate([q, 1 - jnp.sum(q, axis=-1, keepdims=True)], axis=-1)
        return q, last if self.size == "total" else 1 - last

    def _relative(self, t: ArrayLike, x: Array) -> tuple[Array, Array]:
        """The kept types' growth rates less the mean, and the mean."""
        q, total = self._split(x)
        growth = rates(self.model, t, q * total)
        mean = q @ growth if self.drop_last else q @ growth / jnp.sum(q)
        if self.drop_last and len(q) == 2:  # This form keeps its accuracy as q nears 1.
            return q[1:] * (growth[0] - growth[1]), mean
        return (growth - mean)[: len(x) - 1], mean

    def per_capita(self, t: Scalar, x: Float[Array, " state"]) -> Float[Array, " state"]:
        if not self._has_per_capita:
            return super().per_capita(t, x)
        return jnp.append(*self._relative(t, jnp.asarray(x) * 1.0))

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        x = jnp.asarray(x) * 1.0
        q, total = self._split(x)
        if has_per_capita(self.model):
            relative, mean = self._relative(t, x)
            shift, change = x[:-1] * relative, total * mean
        else:
            # The frequencies of an empty population move as those of a nearly empty one.
            least = _NEARLY_EMPTY if x.dtype == jnp.float64 else _NEARLY_EMPTY_IN_FLOAT32
            some = total + (total == 0) * least
            flow = field(self.model, t, q * some) / some
            shift = (flow - q * jnp.sum(flow) / jnp.sum(q))[: len(x) - 1]
            change = jnp.sum(field(self.model, t, q * total))
        return jnp.append(shift, change if self.size == "total" else -change)
