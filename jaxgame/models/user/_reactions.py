"""Users' own stochastic models, given as reactions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._errors import InputError
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._jump import JumpModel
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space
from jaxgame.models.user._user_arguments import (
    Function,
    Params,
    user_function,
    user_params,
    user_ranges,
)


@final
class Reactions(JumpModel):
    """A user's stochastic model: reaction `r` adds `changes[r]` to the counts, at `rates(...)[r]`.

    The vector field is the sum of the changes weighted by their rates.

    Args:
        rates: Takes the time, the counts as a float array and the parameters by name (`p["k"]`),
            and returns one rate for each reaction. Write it with `jax.numpy`. A rate must be zero
            where its reaction would take a count below zero.
        changes: Whole numbers, with a row for each reaction and a column for each state.
        states: The states' names.
        params: The parameters' names and values: numbers or arrays.
        ranges: Limits for parameters, each a `Range` or `(low, high)`.
        bound: For rates that depend on time, a function `bound(x, p)` that their sum never
            exceeds while the counts are `x`. Exact runs need it.
    """

    f: Function = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, Array]
    bound: Callable[[Array, Mapping[str, Array]], Any] | None = eqx.field(static=True)
    _changes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _ranges: tuple[tuple[str, Range], ...] = eqx.field(static=True)

    _safe: ClassVar[bool] = False

    def __init__(
        self,
        rates: Function,
        changes: Any,
        states: Sequence[str],
        params: Mapping[str, Any] | None = None,
        *,
        ranges: Mapping[str, Range | tuple[float, float]] | None = None,
        bound: Callable[[Array, Mapping[str, Array]], Any] | None = None,
    ):
        self.f = user_function("rates", rates)
        self.states = state_names(states)
        self.params = user_params(params)
        self._changes = _whole_changes(changes, self.states)
        self._ranges = user_ranges(ranges, self.params)
        if bound is not None and not callable(bound):
            raise InputError(f"`bound` must be a function of (x, p); got {bound!r:.80}.")
        self.bound = bound

    @property
    def space(self) -> Space:
        return Space.nonnegative(len(self.states))

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    @property
    def changes(self) -> np.ndarray:
        return np.array(self._changes)

    def rates(self, t: ArrayLike, x: ArrayLike) -> Array:
        x = jnp.asarray(x) * 1.0
        rates = jnp.atleast_1d(jnp.asarray(self.f(t, x, Params(self.params))))
        if rates.shape != (len(self._changes),) or jnp.iscomplexobj(rates):
            raise InputError(
                f"`rates` returns {rates.dtype} values of shape {rates.shape}, but `changes` has "
                f"{len(self._changes)} reactions. Return one real number for each."
            )
        return rates.astype(x.dtype)

    def vector_field(self, t: ArrayLike, x: ArrayLike) -> Array:
        return self.rates(t, x) @ self.changes

    def _bound(self, x: Array) -> Array | None:
        if self.bound is None:
            return None
        return jnp.asarray(self.bound(x, Params(self.params)), x.dtype).reshape(())

    def _dynamics(self, t: Array, x: Array) -> Any:
        return self.diffusion(t, x), self._bound(x)


def _whole_changes(changes: Any, states: tuple[str, ...]) -> tuple[tuple[int, ...], ...]:
    if is_traced(changes):
        raise InputError("`changes` must be plain numbers, which a sweep or a fit cannot vary.")
    array = np.asarray(floats("changes", changes))
    if array.ndim == 1 and len(states) == 1:
        array = array[:, None]
    if array.ndim != 2 or array.shape[1] != len(states) or not len(array):
        raise InputError(
            f"`changes` has shape {array.shape}; give a row for each reaction, "
            f"with one number for each of the states {states}."
        )
    if not ((array == array.round()) & (abs(array) < 2**31)).all():
        raise InputError("`changes` must be whole numbers below 2**31, since they change counts.")
    return tuple(map(tuple, array.astype(int).tolist()))
