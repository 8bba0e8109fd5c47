"""Users' own stochastic models, given as reactions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxgame.common._arrays import floats, is_traced
from jaxgame.common._code import IN_FINGERPRINT
from jaxgame.common._errors import InputError
from jaxgame.common._types import Matrix, Numbers, Scalar, State, Vector
from jaxgame.models._constructor_arguments import state_names
from jaxgame.models._jump import JumpModel
from jaxgame.models._ranges import Range
from jaxgame.models._space import Space
from jaxgame.models.user._user_arguments import (
    ConstraintsFunction,
    Function,
    Limits,
    Options,
    Parameters,
    Params,
    as_declarations,
    user_function,
    user_options,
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
        constraints: As for `ODE`.
        one_root_per_face: As for `ODE`, of the vector field.

    Examples:
        Immigration and death:

        >>> def rates(t, x, p):
        ...     return [p["arrival"], p["death"] * x[0]]
        >>> model = jg.Reactions(rates, [[1], [-1]], ["n"], {"arrival": 5, "death": 0.5})
        >>> print(model.rates(0, [4]), model.vector_field(0, [4]))
        [5. 2.] [3.]
    """

    f: Function = eqx.field(static=True, metadata=IN_FINGERPRINT)
    states: tuple[str, ...] = eqx.field(static=True)
    params: dict[str, Array]
    bound: Callable[[Float[Array, " state"], Parameters], Scalar] | None = eqx.field(static=True)
    _changes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _ranges: tuple[tuple[str, Range], ...] = eqx.field(static=True)
    _options: Options = eqx.field(static=True)

    def __init__(
        self,
        rates: Function,
        changes: Matrix | Vector,
        states: Sequence[str],
        params: Mapping[str, Numbers] | None = None,
        *,
        ranges: Limits | None = None,
        bound: Callable[[Float[Array, " state"], Parameters], Scalar] | None = None,
        constraints: ConstraintsFunction | None = None,
        one_root_per_face: bool = False,
    ):
        self.f = user_function("rates", rates)
        self.states = state_names(states)
        self.params = user_params(params)
        self._changes = _whole_changes(changes, self.states)
        self._ranges = user_ranges(ranges, self.params)
        if bound is not None and not callable(bound):
            raise InputError(f"`bound` must be a function of (x, p); got {bound!r:.80}.")
        self.bound = bound
        self._options = user_options(constraints=constraints, one_root_per_face=one_root_per_face)

    def __declare__(self) -> dict[str, Any]:
        return as_declarations(self._options, self.params)

    def __arguments__(self) -> dict[str, Any]:
        return dict(self._options, rates=self.f)

    @property
    def _rates_always_valid(self) -> bool:
        return False

    @property
    def _has_bound(self) -> bool:
        return self.bound is not None

    @property
    def space(self) -> Space:
        return Space.nonnegative(len(self.states))

    @property
    def ranges(self) -> dict[str, Range]:
        return dict(self._ranges)

    @property
    def changes(self) -> Int[np.ndarray, "reaction state"]:
        return np.array(self._changes)

    def rates(self, t: Scalar, x: State) -> Float[Array, " reaction"]:
        x = jnp.asarray(x) * 1.0
        rates = jnp.atleast_1d(jnp.asarray(self.f(t, x, Params(self.params))))
        if rates.shape != (len(self._changes),) or jnp.iscomplexobj(rates):
            raise InputError(
                f"`rates` returns {rates.dtype} values of shape {rates.shape}, but `changes` has "
                f"{len(self._changes)} reactions. Return one real number for each."
            )
        return rates.astype(x.dtype)

    def vector_field(self, t: Scalar, x: State) -> Float[Array, " state"]:
        return self.rates(t, x) @ self.changes

    def _bound(self, x: Array) -> Array | None:
        if self.bound is None:
            return None
        return jnp.asarray(self.bound(x, Params(self.params)), x.dtype).reshape(())

    def _equations(self, t: Array, x: Array) -> Any:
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
